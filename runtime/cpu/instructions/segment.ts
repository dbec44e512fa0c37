/** The instructions that load, store or examine segment registers and selectors. */

import { RPL_MASK } from "../descriptor.ts";
import { type Emitter, hostFunction } from "../emitter.ts";
import { segmentField } from "../layout.ts";
import { op, type Opcode, type OpcodeTraits } from "../opcode.ts";
import { farCall, farJump, farReturn } from "../system/far.ts";
import { loadSegment, probeSelector, Question, shadowStackLoad } from "../system/segments.ts";
import { type I32, select } from "../wasm/value.ts";
import { Flag, Seg, Vector } from "../x86.ts";
import { loadQuickly } from "./quick-segment.ts";
import { push } from "./stack.ts";

const load = hostFunction(["i32", "i32"], undefined, loadSegment);
const shadow = hostFunction([], undefined, shadowStackLoad);
const jump = hostFunction(["i32", "i32"], undefined, farJump);
const call = hostFunction(["i32", "i32", "i32"], undefined, farCall);
const ret = hostFunction(["i32", "i32"], undefined, farReturn);

/** The answer in the low word, and in the high word whether there is one. */
const probe = hostFunction(["i32", "i32"], "i64", (core, selector, question) => {
  const answer = probeSelector(core, selector, question);
  return answer === undefined ? 0n : 1n << 32n | BigInt(answer >>> 0);
});

const SYSTEM = { flow: "system" } as const;

function selectorIn(m: Emitter, segment: number): I32 {
  return m.f.load("i32", segmentField(segment, "selector"));
}

/** Memory takes two bytes, whatever the operand size. */
export function storeSelector(m: Emitter, segment: number): void {
  m.rm(m.isMemory ? 2 : m.size).set(selectorIn(m, segment));
}

export function requireProtectedMode(m: Emitter): void {
  m.faultIf(m.state("eflags").and(Flag.VM), Vector.UD);
}

/** Does `then` once the load has succeeded. */
function loadAnd(m: Emitter, segment: number, selector: I32, then?: () => void): void {
  if (segment === Seg.SS) {
    m.f.call(load, segment, selector);
    // The stack pointer is loaded next, and nothing must come between the two.
    m.f.call(shadow);
  } else {
    loadQuickly(m, segment, selector, () => {
      m.f.call(load, segment, selector);
      then?.();
    });
  }
  then?.();
}

function loadTraits(segment: number): OpcodeTraits {
  return segment === Seg.SS ? SYSTEM : {};
}

function pushAndPop(segment: number, pushEncoding: string, popEncoding?: string): Opcode[] {
  const opcodes = [op(pushEncoding, "push", (m) => push(m, selectorIn(m, segment)))];
  if (!popEncoding) return opcodes;
  return opcodes.concat(op(popEncoding, "pop", (m) => {
    const stack = m.stack();
    const selector = m.memory(2, stack.address).get();
    stack.move(m.size);
    loadAnd(m, segment, selector, () => stack.commit());
  }, loadTraits(segment)));
}

function farPointer(m: Emitter): [selector: I32, offset: I32] {
  const offset = m.rm().get();
  return [m.memory(2, m.beyond(m.size)).get(), offset];
}

function loadFarPointer(encoding: string, name: string, segment: number): Opcode {
  return op(`${encoding} /r:m`, name, (m) => {
    const [selector, offset] = farPointer(m);
    m.f.call(load, segment, selector);
    m.reg().set(offset);
  }, SYSTEM);
}

function ask(m: Emitter, question: number): void {
  requireProtectedMode(m);
  const answer = m.f.call(probe, m.rm(2).get(), question);
  if (question === Question.rights || question === Question.limit) {
    m.reg().set(select(answer.high(), answer.low(), m.reg().get()));
  }
  m.flags.setZero(answer.high());
}

function adjustRpl(m: Emitter): void {
  requireProtectedMode(m);
  const selector = m.rm(2).get();
  const floor = m.reg(2).get().and(RPL_MASK);
  const raises = m.f.let(selector.and(RPL_MASK).lt(floor));
  m.when(raises, () => m.rm(2).set(selector.and(~RPL_MASK).or(floor)));
  m.flags.setZero(raises);
}

const LOADABLE = [Seg.ES, Seg.SS, Seg.DS, Seg.FS, Seg.GS];

export const segmentOpcodes: Opcode[] = [
  ...[Seg.CS, ...LOADABLE].map((seg) => op(`8C /${seg}`, "mov", (m) => storeSelector(m, seg))),
  ...LOADABLE.map((segment) =>
    op(`8E /${segment}`, "mov", (m) => loadAnd(m, segment, m.rm(2).get()), loadTraits(segment))
  ),
  ...pushAndPop(Seg.ES, "06", "07"),
  ...pushAndPop(Seg.CS, "0E"),
  ...pushAndPop(Seg.SS, "16", "17"),
  ...pushAndPop(Seg.DS, "1E", "1F"),
  ...pushAndPop(Seg.FS, "0F A0", "0F A1"),
  ...pushAndPop(Seg.GS, "0F A8", "0F A9"),
  loadFarPointer("C4", "les", Seg.ES),
  loadFarPointer("C5", "lds", Seg.DS),
  loadFarPointer("0F B2", "lss", Seg.SS),
  loadFarPointer("0F B4", "lfs", Seg.FS),
  loadFarPointer("0F B5", "lgs", Seg.GS),

  op("EA iz iw", "jmp", (m) => m.f.call(jump, m.field("secondImmediate"), m.immediate), SYSTEM),
  op("FF /5:m", "jmp", (m) => m.f.call(jump, ...farPointer(m)), SYSTEM),
  op("9A iz iw", "call", (m) => {
    m.f.call(call, m.field("secondImmediate"), m.immediate, m.size);
  }, SYSTEM),
  op("FF /3:m", "call", (m) => m.f.call(call, ...farPointer(m), m.size), SYSTEM),
  op("CB", "retf", (m) => m.f.call(ret, m.size, 0), SYSTEM),
  op("CA iw", "retf", (m) => m.f.call(ret, m.size, m.immediate), SYSTEM),

  op("0F 02 /r", "lar", (m) => ask(m, Question.rights), SYSTEM),
  op("0F 03 /r", "lsl", (m) => ask(m, Question.limit), SYSTEM),
  op("0F 00 /4", "verr", (m) => ask(m, Question.readable), SYSTEM),
  op("0F 00 /5", "verw", (m) => ask(m, Question.writable), SYSTEM),
  op("63 /r", "arpl", adjustRpl, SYSTEM),
];
