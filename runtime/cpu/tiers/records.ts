/**
 * A decoded instruction in WebAssembly memory. Cold code seldom stays in the host's caches, so a
 * record is as small as it can be.
 */

import type { Instruction } from "../decoder.ts";
import type { Field } from "../emitter.ts";
import { type FunctionBuilder, peek } from "../wasm/function.ts";
import type { I32 } from "../wasm/value.ts";

const At = {
  handler: 0,
  length: 2,
  modrm: 3,
  /** Or the second immediate: no instruction has both. */
  displacement: 4,
  immediate: 8,
  segment: 12,
  base: 13,
  index: 14,
  scale: 15,
} as const;
export const RECORD_BYTES = 16;

/** After an indirect jump's record come a count of its jumps, and how far the latest ones went. */
const REMEMBERED_JUMPS = 8;
const WORD = 4;
export const JUMP_LOG_BYTES = WORD * (1 + REMEMBERED_JUMPS);

/** Whole words are quicker to write than fields, and a new process writes very many. */
export function writeRecord(
  words: Int32Array,
  record: number,
  handler: number,
  from: Instruction,
): void {
  words[record + At.handler >> 2] = handler | from.length << 16 | from.modrm << 24;
  words[record + At.displacement >> 2] = from.displacement | from.secondImmediate;
  words[record + At.immediate >> 2] = from.immediate;
  words[record + At.segment >> 2] = from.segment | from.base << 8 | from.index << 16 |
    from.scale << 24;
}

export function handlerOf(record: I32): I32 {
  return peek("u16", record, At.handler);
}

export function readField(record: I32, name: Field): I32 {
  switch (name) {
    case "reg":
      return readField(record, "modrm").shr(3).and(7);
    case "rm":
      return readField(record, "modrm").and(7);
    case "displacement":
    case "secondImmediate":
      return peek("i32", record, At.displacement);
    case "immediate":
      return peek("i32", record, At.immediate);
    default:
      return peek("u8", record, At[name]);
  }
}

export function noteJump(f: FunctionBuilder, record: I32, distance: I32): void {
  const count = f.load("i32", record, RECORD_BYTES);
  f.store("i32", record, count.add(1), RECORD_BYTES);
  f.store(
    "i32",
    record.add(count.and(REMEMBERED_JUMPS - 1).mul(WORD)),
    distance,
    RECORD_BYTES + WORD,
  );
}

/** The distances in the log at an address, the most common first. */
export function readJumpLog(words: Int32Array, log: number): number[] {
  const first = log / WORD + 1;
  const count = Math.min(words[log / WORD] >>> 0, REMEMBERED_JUMPS);
  const latest = Map.groupBy(words.subarray(first, first + count), (distance) => distance);
  return [...latest.values()].sort((a, b) => b.length - a.length).map(([distance]) => distance);
}
