/** Decoded blocks: runs of instructions up to a transfer of control, kept in WebAssembly memory. */

import type { CodePage, Translation } from "../code-pages.ts";
import type { Core } from "../core.ts";
import type { Instruction } from "../decoder.ts";
import { BLOCK_BUCKETS, BLOCKS, CPU_AREA_END, ENTRY_MAP_BYTES } from "../layout.ts";
import type { CpuState } from "../state.ts";
import type { I32 } from "../wasm/value.ts";
import { bitIndex } from "../x86.ts";
import { keyOf, NO_REGION } from "./calling.ts";
import { HandlerTable } from "./handlers.ts";
import { JUMP_LOG_BYTES, readJumpLog, RECORD_BYTES, writeRecord } from "./records.ts";

/** The words that come before a block's records. */
export const BlockField = {
  /** The next block in its chain, or 0. */
  chain: 0,
  key: 4,
  /** For an instruction that spills onto another page, the entry map which that page must have. */
  secondPage: 8,
  runs: 12,
  /** The value of `runs` at which the hot tier next wants to hear of it. */
  promoteAt: 16,
  /** Sixteen bits each: the slot of the careful region here, and whether there may be a usual one. */
  careful: 20,
  promoted: 22,
  /** If it ends in an indirect jump, the address of that jump's log. */
  jumpLog: 24,
  /** The key of the byte after it. */
  onwardKey: 28,
  /** Two words: the blocks that last came after it, by a jump and otherwise. They may be stale. */
  successors: 32,
  records: 40,
} as const;

export const MAX_BLOCK_INSTRUCTIONS = 64;
const MAX_BLOCK_BYTES = BlockField.records + MAX_BLOCK_INSTRUCTIONS * RECORD_BYTES + JUMP_LOG_BYTES;
/** The first block is for instructions that cannot be kept. */
export const SCRATCH = BLOCKS;
/** The key of that block, and of those that have been discarded. */
const NO_KEY = -1;
const FIRST_KEPT = SCRATCH + MAX_BLOCK_BYTES;
/** The count of runs wraps here, so that it never reaches `NEVER`. */
export const MAX_RUNS = 0x7fffffff;
const NEVER = -1;
const KEYS_PER_BUCKET = 32;
const WORD = 4;

/** The address of the word that heads a key's chain. Neighbours in code are neighbours here too. */
export function bucketOf(key: I32): I32 {
  return key.shr(bitIndex(KEYS_PER_BUCKET)).shl(2).add(BLOCK_BUCKETS);
}

function bucketAt(key: number): number {
  return BLOCK_BUCKETS + WORD * Math.floor(key / KEYS_PER_BUCKET);
}

export class Blocks {
  /** How many have been kept, discarded ones included. */
  decoded = 0;
  readonly #state: CpuState;
  readonly #handlers: HandlerTable;
  readonly #wholePages = new Map<number, Translation>();
  #free = FIRST_KEPT;
  /** Where the next record of the block that is being made goes, and whether the last one logs. */
  #record = 0;
  #logsJumps = false;

  /** A new block is promoted once it has run `threshold` times. */
  constructor(core: Core, readonly threshold: number) {
    this.#state = core.state;
    this.#handlers = new HandlerTable(core);
    this.reset();
  }

  get full(): boolean {
    return this.#free + MAX_BLOCK_BYTES > CPU_AREA_END;
  }

  /** Reuses the space, once every block has been discarded. */
  reset(): void {
    this.#free = FIRST_KEPT;
    this.scratch();
  }

  /** The address of the block with this key, or 0. */
  find(key: number): number {
    return this.#state.get(this.#linkTo(key));
  }

  get(block: number, field: keyof typeof BlockField): number {
    return this.#state.get(block + BlockField[field]);
  }

  /** How far the indirect jump that ends a block has lately gone, the most common distance first. */
  jumpDistances(block: number): number[] {
    const log = this.get(block, "jumpLog");
    return log ? readJumpLog(this.#state.words, log) : [];
  }

  markPromoted(block: number): void {
    this.#state.view.setUint16(block + BlockField.promoted, 1, true);
  }

  /** Puts a block's promotion off for `runs` more runs, or for good. */
  postpone(block: number, runs: number): void {
    const at = Number.isFinite(runs) ? this.get(block, "runs") + runs & MAX_RUNS : NEVER;
    this.#state.set(block + BlockField.promoteAt, at);
  }

  /** Starts a block, which `append` fills and `keep` ends. */
  begin(): void {
    this.#record = this.#free + BlockField.records;
  }

  append(instruction: Instruction): void {
    writeRecord(this.#state.words, this.#record, this.#handlers.slotFor(instruction), instruction);
    this.#record += RECORD_BYTES;
    this.#logsJumps = instruction.opcode.flow === "indirect jump";
  }

  /** Gives the new block, which takes the place of any with the same key. */
  keep(key: number, length: number, secondPage: number): number {
    const state = this.#state;
    const block = this.#free;
    this.#free = this.#end(block, key);
    this.decoded++;
    state.set(block + BlockField.onwardKey, keyOf(key, length));
    state.set(block + BlockField.secondPage, secondPage);
    this.postpone(block, this.threshold);
    const link = this.#linkTo(key);
    const replaced = state.get(link);
    state.set(block + BlockField.chain, replaced && this.get(replaced, "chain"));
    state.set(link, block);
    return block;
  }

  /** What discards a block that spills onto another page, and so may go before its neighbours. */
  translationOf(block: number): Translation {
    return { discard: () => this.#unlink(block) };
  }

  /** What discards all the blocks of a page. There are too many for each to have its own. */
  translationOfAll({ entryMap }: CodePage): Translation {
    return this.#wholePages.getOrInsertComputed(entryMap, () => ({
      discard: () => this.#discardPage(entryMap),
    }));
  }

  /** A block that is good until the next one is made this way. */
  scratch(instruction?: Instruction): number {
    this.#record = SCRATCH + BlockField.records;
    this.#logsJumps = false;
    if (instruction) this.append(instruction);
    this.#end(SCRATCH, NO_KEY);
    this.postpone(SCRATCH, Infinity);
    return SCRATCH;
  }

  #discardPage(entryMap: number): void {
    const state = this.#state;
    const end = bucketAt(entryMap + ENTRY_MAP_BYTES);
    for (let bucket = bucketAt(entryMap); bucket < end; bucket += WORD) {
      for (let block = state.get(bucket); block; block = this.get(block, "chain")) {
        state.set(block + BlockField.key, NO_KEY);
        state.set(bucket, 0);
      }
    }
  }

  #unlink(block: number): void {
    const key = this.get(block, "key");
    if (key === NO_KEY) return;
    const link = this.#linkTo(key);
    if (this.#state.get(link) === block) this.#state.set(link, this.get(block, "chain"));
  }

  /** The word that points to the block with this key, or else the one that ends its chain. */
  #linkTo(key: number): number {
    let link = bucketAt(key);
    for (let block; (block = this.#state.get(link)) && this.get(block, "key") !== key;) {
      link = block + BlockField.chain;
    }
    return link;
  }

  /** Gives the address after the block. */
  #end(block: number, key: number): number {
    const state = this.#state;
    const record = this.#record;
    const logsJumps = this.#logsJumps;
    // This zero is the handler that ends the block, or else the count that starts the log.
    state.set(record, 0);
    state.set(block + BlockField.jumpLog, logsJumps ? record : 0);
    state.set(block + BlockField.key, key);

    state.set(block + BlockField.successors, SCRATCH);
    state.set(block + BlockField.successors + WORD, SCRATCH);
    state.set(block + BlockField.runs, 0);
    state.view.setUint16(block + BlockField.careful, NO_REGION, true);
    state.view.setUint16(block + BlockField.promoted, 0, true);
    return record + (logsJumps ? JUMP_LOG_BYTES : WORD);
  }
}
