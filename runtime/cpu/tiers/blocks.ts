/** Decoded blocks: runs of instructions up to a transfer of control, kept in WebAssembly memory. */

import type { Translation } from "../code-pages.ts";
import type { Core } from "../core.ts";
import type { Instruction } from "../decoder.ts";
import { BLOCK_BUCKET_BITS, BLOCK_BUCKETS, BLOCKS, CPU_AREA_END } from "../layout.ts";
import type { CpuState } from "../state.ts";
import { type I32, i32 } from "../wasm/value.ts";
import { NO_REGION } from "./calling.ts";
import { END_OF_BLOCK, HandlerTable, RECORD_BYTES, RECORD_FIELDS } from "./handlers.ts";

export const REMEMBERED_RUNS = 8;

/** The words that come before a block's records. */
export const BlockField = {
  /** The next block in its hash chain, or 0. */
  chain: 0,
  key: 4,
  /** For an instruction that spills onto another page, the entry map which that page must have. */
  secondPage: 8,
  runs: 12,
  /** The value of `runs` at which the hot tier next wants to hear of it. */
  promoteAt: 16,
  /** The slot of the region to use when one straddles here. */
  unshared: 20,
  /** How far the latest runs each got from the block's start: where an indirect jump tends to go. */
  distances: 24,
  records: 24 + 4 * REMEMBERED_RUNS,
} as const;

export const MAX_BLOCK_INSTRUCTIONS = 64;
const MAX_BLOCK_BYTES = BlockField.records + (MAX_BLOCK_INSTRUCTIONS + 1) * RECORD_BYTES;
/** The first block is for instructions that cannot be kept. */
const SCRATCH = BLOCKS;
const FIRST_KEPT = SCRATCH + MAX_BLOCK_BYTES;
/** The count of runs wraps here, so that it never reaches `NEVER`. */
export const MAX_RUNS = 0x7fffffff;
const NEVER = -1;
const GOLDEN_RATIO = 0x9e3779b1;
const FIELDS = Object.entries(RECORD_FIELDS) as [keyof typeof RECORD_FIELDS, [number, number]][];

/** The address of the word that heads a key's chain. */
export function bucketOf(key: I32): I32 {
  return key.mul(GOLDEN_RATIO).shr(32 - BLOCK_BUCKET_BITS).shl(2).add(BLOCK_BUCKETS);
}

export class Blocks {
  readonly #state: CpuState;
  readonly #handlers: HandlerTable;
  #free = FIRST_KEPT;

  /** A new block is promoted once it has run `threshold` times. */
  constructor(core: Core, readonly threshold: number) {
    this.#state = core.state;
    this.#handlers = new HandlerTable(core);
  }

  get full(): boolean {
    return this.#free + MAX_BLOCK_BYTES > CPU_AREA_END;
  }

  /** Reuses the space, once every block has been discarded. */
  reset(): void {
    this.#free = FIRST_KEPT;
  }

  /** The address of the block with this key, or 0. */
  find(key: number): number {
    return this.#state.get(this.#linkTo(key));
  }

  get(block: number, field: keyof typeof BlockField): number {
    return this.#state.get(block + BlockField[field]);
  }

  /** The distances that the latest runs covered, the most common first. */
  distances(block: number): number[] {
    const length = Math.min(this.get(block, "runs"), REMEMBERED_RUNS);
    const first = (block + BlockField.distances) >> 2;
    const latest = Map.groupBy(this.#state.words.subarray(first, first + length), (it) => it);
    return [...latest.values()].sort((a, b) => b.length - a.length).map(([distance]) => distance);
  }

  /** Puts a block's promotion off for `runs` more runs, or for good. */
  postpone(block: number, runs: number): void {
    const at = Number.isFinite(runs) ? this.get(block, "runs") + runs & MAX_RUNS : NEVER;
    this.#state.set(block + BlockField.promoteAt, at);
  }

  /** Takes the place of any block with the same key. */
  add(
    key: number,
    instructions: readonly Instruction[],
    secondPage: number,
  ): [number, Translation] {
    const state = this.#state;
    const block = this.#free;
    this.#free = this.#write(block, instructions);
    state.set(block + BlockField.key, key);
    state.set(block + BlockField.secondPage, secondPage);
    this.postpone(block, this.threshold);
    const link = this.#linkTo(key);
    const replaced = state.get(link);
    state.set(block + BlockField.chain, replaced && this.get(replaced, "chain"));
    state.set(link, block);
    return [block, { discard: () => this.#unlink(block, key) }];
  }

  /** A block that is good until the next one is made this way. */
  scratch(instructions: readonly Instruction[]): number {
    this.#write(SCRATCH, instructions);
    this.postpone(SCRATCH, Infinity);
    return SCRATCH;
  }

  #unlink(block: number, key: number): void {
    const link = this.#linkTo(key);
    if (this.#state.get(link) === block) this.#state.set(link, this.get(block, "chain"));
  }

  /** The word that points to the block with this key, or else the one that ends its chain. */
  #linkTo(key: number): number {
    let link = bucketOf(i32(key)).constant!;
    for (let block; (block = this.#state.get(link)) && this.get(block, "key") !== key;) {
      link = block + BlockField.chain;
    }
    return link;
  }

  /** Gives the address after the block. */
  #write(block: number, instructions: readonly Instruction[]): number {
    const { view } = this.#state;
    this.#state.set(block + BlockField.runs, 0);
    this.#state.set(block + BlockField.unshared, NO_REGION);
    let record = block + BlockField.records;
    for (const instruction of instructions) {
      view.setUint32(record, this.#handlers.slotFor(instruction), true);
      for (const [name, [offset, size]] of FIELDS) {
        if (size === 1) view.setUint8(record + offset, instruction[name]);
        else if (size === 2) view.setUint16(record + offset, instruction[name], true);
        else view.setUint32(record + offset, instruction[name], true);
      }
      record += RECORD_BYTES;
    }
    view.setUint32(record, END_OF_BLOCK, true);
    return record + Uint32Array.BYTES_PER_ELEMENT;
  }
}
