/** Fetching: from CS:EIP to a decoded block, with every fault that can come on the way. */

import type { CodePage, Fences, Translation } from "../code-pages.ts";
import type { Core } from "../core.ts";
import { decode, Draft, type Instruction } from "../decoder.ts";
import { MAX_INSTRUCTION_LENGTH, PAGE_MASK, PAGE_SHIFT, PAGE_SIZE, Seg, Vector } from "../x86.ts";
import { type Blocks, MAX_BLOCK_INSTRUCTIONS } from "./blocks.ts";
import { keyOf } from "./calling.ts";

const NO_STOPS: readonly number[] = [];
/** A new process decodes very many instructions, and none of them need outlive its record. */
const passing = new Draft();

/** Decodes within one page and its fences. */
export function decodeAt(
  { state, memory }: Core,
  page: CodePage,
  offset: number,
  draft: Draft,
): Instruction | undefined {
  if (page.stops.length > 0 && page.stops.includes(offset)) return undefined;
  const start = memory.placeOf(page.address);
  return decode(state.bytes, start + offset, start + page.end, page.mode, draft);
}

/** Decodes an instruction that spills from one page onto the next. */
export function decodeAcross(
  { state, memory }: Core,
  page: CodePage,
  offset: number,
  second: CodePage,
): Instruction | undefined {
  if (page.stops.includes(offset) || page.end < PAGE_SIZE) return undefined;
  const bytes = Uint8Array.from({ length: MAX_INSTRUCTION_LENGTH }, (_, i) => {
    const { address } = offset + i < PAGE_SIZE ? page : second;
    return state.bytes[memory.placeOf(address) + (offset + i & PAGE_MASK)];
  });
  return decode(bytes, 0, Math.min(bytes.length, PAGE_SIZE - offset + second.end), page.mode);
}

/** Ties a translation to `length` bytes that start on `page` and may end on `second`. */
export function dependOn(
  { code }: Core,
  translation: Translation,
  { page, offset, second }: { page: CodePage; offset: number; second?: CodePage },
  length: number,
): void {
  const here = Math.min(length, PAGE_SIZE - offset);
  code.depend(translation, page, offset, here);
  if (second) code.depend(translation, second, 0, length - here);
}

function fencesAt({ state, debug, hooks }: Core, eip: number): Fences {
  const linear = state.linearOf(eip);
  const { limit } = state.segment(Seg.CS);
  const room = limit === 0xffffffff ? PAGE_SIZE : limit + 1 - eip + (linear & PAGE_MASK);
  const end = Math.min(room, PAGE_SIZE);
  if (!debug.active && !hooks.onCode) return { stops: NO_STOPS, end };
  const stops = [...debug.addresses, ...hooks.addresses]
    .filter((at) => (at ^ linear) >>> PAGE_SHIFT === 0).map((at) => at & PAGE_MASK);
  return { stops, end };
}

/** The page at `eip`, or undefined if that is not RAM within the code segment. */
function codePageAt(core: Core, eip: number): CodePage | undefined {
  const { state, tlb, code, memory } = core;
  const linear = core.state.linearOf(eip);
  const known = code.pageWithMap(tlb.entryMap(linear, state.isUser));
  if (known) return known;
  if (eip > state.segment(Seg.CS).limit) return undefined;
  const mapping = memory.map(linear, "execute", state.isUser);
  if (!memory.isRam(mapping.page)) return undefined;
  const page = code.pageAt(
    mapping.page,
    eip - (linear & PAGE_MASK) | 0,
    core.mode,
    fencesAt(core, eip),
  );
  tlb.allowFetch(linear, state.isUser, page.entryMap);
  return page;
}

/** Fetches one instruction byte by byte, so that no byte past its end can fault. */
function fetchSlowly(core: Core): Instruction {
  const { state, debug } = core;
  const hits = debug.hits("execute", core.state.linearOf(state.eip), 1);
  if (hits && state.retired !== core.resumedAt && state.retired !== core.stackShadow) {
    debug.report(hits);
    core.raise(Vector.DB);
  }
  const bytes = new Uint8Array(MAX_INSTRUCTION_LENGTH);
  for (let length = 1;; length++) {
    const eip = (state.eip + length - 1) >>> 0;
    if (eip > state.segment(Seg.CS).limit) core.raise(Vector.GP);
    const linear = core.state.linearOf(eip);
    const physical = core.memory.map(linear, "execute", state.isUser).page + (linear & PAGE_MASK);
    bytes[length - 1] = core.vm.bus.read(physical, 1);
    const instruction = decode(bytes, 0, length, core.mode);
    if (instruction) return instruction;
  }
}

/** Begins a block with what lies wholly on this page, and gives the length of that. */
function decodeBlock(core: Core, blocks: Blocks, page: CodePage, start: number): number {
  let offset = start;
  blocks.begin();
  for (let count = 0; offset < PAGE_SIZE && count < MAX_BLOCK_INSTRUCTIONS; count++) {
    const instruction = decodeAt(core, page, offset, passing);
    if (!instruction) break;
    blocks.append(instruction);
    offset += instruction.length;
    if (instruction.opcode.flow) break;
  }
  return offset - start;
}

/** A block that is not kept: one instruction, or none if the run loop must call a hook first. */
function fetchOnce(core: Core, blocks: Blocks): number {
  if (!core.hooks.onCode || core.state.retired === core.dispatchedAt) {
    return blocks.scratch(fetchSlowly(core));
  }
  core.state.requestAttention();
  return blocks.scratch();
}

/** An instruction that spills onto the next page makes a block of its own. */
function fetchSpilling(core: Core, blocks: Blocks, page: CodePage, offset: number): number {
  const key = keyOf(page.entryMap, offset);
  const second = codePageAt(core, (core.state.eip - offset + PAGE_SIZE) >>> 0);
  const known = blocks.find(key);
  if (known && blocks.get(known, "secondPage") === second?.entryMap) return known;
  const instruction = second && decodeAcross(core, page, offset, second);
  if (!instruction) return fetchOnce(core, blocks);
  blocks.begin();
  blocks.append(instruction);
  const block = blocks.keep(key, instruction.length, second.entryMap);
  dependOn(core, blocks.translationOf(block), { page, offset, second }, instruction.length);
  return block;
}

/** The address of the block at CS:EIP, decoded now if need be. */
export function fetchBlock(core: Core, blocks: Blocks): number {
  const { eip } = core.state;
  const page = codePageAt(core, eip);
  const offset = core.state.linearOf(eip) & PAGE_MASK;
  if (!page || page.stops.length > 0 && page.stops.includes(offset)) return fetchOnce(core, blocks);
  const key = keyOf(page.entryMap, offset);
  const known = blocks.find(key);
  if (known && !blocks.get(known, "secondPage")) return known;
  const length = known ? 0 : decodeBlock(core, blocks, page, offset);
  if (length === 0) return fetchSpilling(core, blocks, page, offset);
  core.code.depend(blocks.translationOfAll(page), page, offset, length);
  return blocks.keep(key, length, 0);
}
