/** The instructions by which a kernel runs the processor, and those that enter and leave one. */

import type { Core } from "../core.ts";
import { type Emitter, hostFunction } from "../emitter.ts";
import { op, type Opcode } from "../opcode.ts";
import {
  CONTROL_REGISTERS,
  readControl,
  readDebug,
  writeControl,
  writeDebug,
} from "../system/control.ts";
import { cpuid } from "../system/cpuid.ts";
import { interruptReturn, trapAfter } from "../system/interrupts.ts";
import { readMsr, readTimeStamp, writeMsr } from "../system/msr.ts";
import { loadLdt, loadTaskRegister } from "../system/segments.ts";

import { type I32, i32, select } from "../wasm/value.ts";
import { Cr0, Cr4, Flag, Reg, Seg, Vector } from "../x86.ts";
import { requireProtectedMode, storeSelector } from "./segment.ts";

const TABLES = ["gdtr", "idtr"] as const;
const TABLE_OPERAND_BYTES = 6;
const BASE_AFTER_LIMIT = 2;
const BASE_OF_286 = 0xffffff;
const STATUS_WORD_BITS = Cr0.PE | Cr0.MP | Cr0.EM | Cr0.TS;

const tableBase = hostFunction(["i32"], "i32", (core, table) => core.state[TABLES[table]].base);
const tableLimit = hostFunction(["i32"], "i32", (core, table) => core.state[TABLES[table]].limit);
const setTable = hostFunction(["i32", "i32", "i32"], undefined, (core, table, base, limit) => {
  core.state[TABLES[table]] = { base: base >>> 0, limit };
});
const getControl = hostFunction(["i32"], "i32", readControl);
const setControl = hostFunction(["i32", "i32"], undefined, writeControl);
const getDebug = hostFunction(["i32"], "i32", readDebug);
const setDebug = hostFunction(["i32", "i32"], undefined, writeDebug);
const setLdt = hostFunction(["i32"], undefined, loadLdt);
const setTask = hostFunction(["i32"], undefined, loadTaskRegister);
const timeStamp = hostFunction([], "i32", readTimeStamp);
const iret = hostFunction(["i32"], undefined, interruptReturn);
const invalidate = hostFunction(["i32"], undefined, (core, offset) => {
  core.tlb.translations.flushPage(offset >>> 0);
});
const software = hostFunction(["i32"], undefined, (core, vector) => {
  trapAfter(core, "software", vector);
});

function system(encoding: string, name: string, emit: (m: Emitter) => void): Opcode {
  return op(encoding, name, emit, { flow: "system" });
}

function requireRingZero(m: Emitter): void {
  m.faultIf(m.state("cpl"), Vector.GP);
}

function privileged(encoding: string, name: string, emit: (m: Emitter) => void): Opcode {
  return system(encoding, name, (m) => {
    requireRingZero(m);
    emit(m);
  });
}

/** For an instruction with no operands, which is TypeScript through and through. */
function host(run: (core: Core) => void): (m: Emitter) => void {
  const routine = hostFunction([], undefined, run);
  return (m) => m.f.call(routine);
}

function storeTable(m: Emitter, table: number): void {
  const { pointer, commit } = m.reach("write", TABLE_OPERAND_BYTES);
  m.f.store("u16", pointer, m.f.call(tableLimit, table));
  m.f.store("i32", pointer, m.f.call(tableBase, table), BASE_AFTER_LIMIT);
  commit();
}

function loadTable(m: Emitter, table: number): void {
  const { pointer } = m.reach("read", TABLE_OPERAND_BYTES);
  const base = m.f.load("i32", pointer, BASE_AFTER_LIMIT);
  m.f.call(setTable, table, m.size === 2 ? base.and(BASE_OF_286) : base, m.f.load("u16", pointer));
}

function storeSystemSelector(m: Emitter, segment: number): void {
  requireProtectedMode(m);
  storeSelector(m, segment);
}

function systemSelector(m: Emitter): I32 {
  requireProtectedMode(m);
  requireRingZero(m);
  return m.rm(2).get();
}

/** It can set PE, but not clear it. */
function loadStatusWord(m: Emitter): void {
  const kept = m.state("cr0").and(~STATUS_WORD_BITS | Cr0.PE);
  m.f.call(setControl, 0, kept.or(m.rm(2).get().and(STATUS_WORD_BITS)));
}

function interrupt(m: Emitter): void {
  const mode = m.state("eflags").and(Flag.VM | Flag.IOPL);
  m.faultIf(mode.ge(Flag.VM).and(mode.ne(Flag.VM | Flag.IOPL)), Vector.GP);
  m.f.call(software, m.immediate);
}

function loadTimeStamp(m: Emitter): void {
  m.faultIf(select(m.state("cpl"), m.state("cr4").and(Cr4.TSD), 0), Vector.GP);
  m.publishCount();
  m.register(Reg.EAX, 4).set(m.f.call(timeStamp));
  m.register(Reg.EDX, 4).set(m.state("timeStampHigh"));
}

const halt = host((core) => {
  core.halted = true;
  core.state.requestAttention();
});

const hypercall = host((core) => {
  if (core.state.cpl !== 0) core.raise(Vector.UD);
  core.exitWith({ reason: "hypercall" });
});

export const systemOpcodes: Opcode[] = [
  system("0F 01 /0:m", "sgdt", (m) => storeTable(m, TABLES.indexOf("gdtr"))),
  system("0F 01 /1:m", "sidt", (m) => storeTable(m, TABLES.indexOf("idtr"))),
  privileged("0F 01 /2:m", "lgdt", (m) => loadTable(m, TABLES.indexOf("gdtr"))),
  privileged("0F 01 /3:m", "lidt", (m) => loadTable(m, TABLES.indexOf("idtr"))),
  op("0F 00 /0", "sldt", (m) => storeSystemSelector(m, Seg.LDTR)),
  op("0F 00 /1", "str", (m) => storeSystemSelector(m, Seg.TR)),
  system("0F 00 /2", "lldt", (m) => m.f.call(setLdt, systemSelector(m))),
  system("0F 00 /3", "ltr", (m) => m.f.call(setTask, systemSelector(m))),

  ...CONTROL_REGISTERS.flatMap((index) => [
    privileged(`0F 20 /${index}:R`, "mov", (m) => m.rm(4).set(m.f.call(getControl, index))),
    privileged(`0F 22 /${index}:R`, "mov", (m) => m.f.call(setControl, index, m.rm(4).get())),
  ]),
  privileged("0F 21 /r:R", "mov", (m) => m.rm(4).set(m.f.call(getDebug, m.regIndex))),
  privileged("0F 23 /r:R", "mov", (m) => m.f.call(setDebug, m.regIndex, m.rm(4).get())),
  op("0F 01 /4", "smsw", (m) => m.rm(m.isMemory ? 2 : m.size).set(m.state("cr0"))),
  privileged("0F 01 /6", "lmsw", loadStatusWord),
  privileged("0F 06", "clts", (m) => m.f.call(setControl, 0, m.state("cr0").and(~Cr0.TS))),
  privileged("0F 01 /7:m", "invlpg", (m) => {
    m.f.call(invalidate, m.offset().add(m.segmentBase(m.field("segment"))));
  }),
  // There is no cache to write back, and no performance counter to read.
  privileged("0F 08", "invd", () => {}),
  privileged("0F 09", "wbinvd", () => {}),
  system("0F 33", "rdpmc", (m) => m.faultIf(i32(1), Vector.GP)),

  privileged("0F 30", "wrmsr", host(writeMsr)),
  privileged("0F 32", "rdmsr", host(readMsr)),
  op("0F 31", "rdtsc", loadTimeStamp),
  system("0F A2", "cpuid", host(cpuid)),
  privileged("F4", "hlt", halt),
  system("0F 01 C1", "vmcall", hypercall),
  system("0F 01 D9", "vmmcall", hypercall),

  system("CD ib", "int", interrupt),
  system("CC", "int3", (m) => m.f.call(software, Vector.BP)),
  system("CE", "into", (m) => m.f.if(m.flags.get("OF"), () => m.f.call(software, Vector.OF))),
  system("F1", "int1", host((core) => trapAfter(core, "exception", Vector.DB))),
  system("CF", "iretd", (m) => m.f.call(iret, m.size)),
];
