/** Port input and output. */

import { type Emitter, hostFunction } from "../emitter.ts";
import { bothSizes, type Opcode } from "../opcode.ts";
import { checkPortAccess } from "../system/tss.ts";
import type { I32 } from "../wasm/value.ts";
import { Cr4, Reg, type Size } from "../x86.ts";

const check = hostFunction(["i32", "i32"], undefined, (core, port, size) => {
  checkPortAccess(core, port, size);
  if (core.debug.active && core.state.cr4 & Cr4.DE) core.memory.watch("port", port, size);
});

const read = hostFunction(
  ["i32", "i32"],
  "i32",
  (core, port, size) => core.vm.bus.in(port, size as Size),
);

const write = hostFunction(["i32", "i32", "i32"], undefined, (core, port, size, value) => {
  core.vm.bus.out(port, size as Size, value >>> 0);
});

/** Raises #GP unless the port may be used, and gives it back. */
export function checkPort(m: Emitter, port: I32): I32 {
  m.f.call(check, port, m.size);
  return port;
}

export function portInDx(m: Emitter): I32 {
  return m.register(Reg.EDX, 2).get();
}

export function portIn(m: Emitter, port: I32): I32 {
  return m.f.call(read, port, m.size);
}

export function portOut(m: Emitter, port: I32, value: I32): void {
  m.f.call(write, port, m.size, value);
}

function input(m: Emitter, port: I32): void {
  m.register(Reg.EAX).set(portIn(m, checkPort(m, port)));
}

function output(m: Emitter, port: I32): void {
  portOut(m, checkPort(m, port), m.register(Reg.EAX).get());
}

const SYSTEM = { flow: "system" } as const;

export const portOpcodes: Opcode[] = [
  ...bothSizes("E4 ib", "in", (m) => input(m, m.immediate), SYSTEM),
  ...bothSizes("E6 ib", "out", (m) => output(m, m.immediate), SYSTEM),
  ...bothSizes("EC", "in", (m) => input(m, portInDx(m)), SYSTEM),
  ...bothSizes("EE", "out", (m) => output(m, portInDx(m)), SYSTEM),
];
