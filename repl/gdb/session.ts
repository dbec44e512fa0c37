/** Answers one gdb (see "Remote Protocol" in gdb's manual). An empty answer means "not known". */

import type { Vm } from "../../mod.ts";
import { errorMessage, printable } from "../text.ts";
import { Execution } from "./execution.ts";
import { readReadable } from "./memory.ts";
import { bytesOf, consoleOutput, PACKET_SIZE } from "./packets.ts";
import { type Register, REGISTERS, TARGET_DESCRIPTION } from "./registers.ts";

/** Runs one of Ringside's own commands, and returns what it printed. */
export type Monitor = (line: string) => string | Promise<string>;

/** Undefined is no answer at all. */
type Answer = string | undefined;
type Handler = (...fields: string[]) => Answer | Promise<Answer>;

const OK = "OK", FAILED = "E01";
const FEATURES = [
  `PacketSize=${PACKET_SIZE.toString(16)}`,
  ...["QStartNoAckMode", "qXfer:features:read", "swbreak", "hwbreak", "vContSupported"],
  ...["ReverseStep", "ReverseContinue"],
].map((feature) => feature.includes("=") ? feature : `${feature}+`).join(";");

/** A number in a packet. */
const N = "([\\da-fA-F]{1,8})";
const number = (digits: string): number => parseInt(digits, 16);

export class Session implements Disposable {
  /** Whether each packet is acknowledged, as it is until gdb asks for that to end. */
  acknowledges = true;
  readonly execution: Execution;
  readonly #vm: Vm;
  readonly #monitor: Monitor | undefined;
  readonly #send: (packet: string) => void;
  readonly #handlers = Object.entries<Handler>({
    "qSupported.*": () => FEATURES,
    "QStartNoAckMode": () => (this.acknowledges = false, OK),
    [`qXfer:features:read:target\\.xml:${N},${N}`]: (offset, length) => {
      const end = number(offset) + number(length);
      return (end < TARGET_DESCRIPTION.length ? "m" : "l") +
        TARGET_DESCRIPTION.slice(number(offset), end);
    },
    "qRcmd,(.*)": (digits) =>
      this.#runMonitor(new TextDecoder().decode(Uint8Array.fromHex(digits))),
    // There is one CPU, and it was there before gdb, which so detaches when it quits.
    "qAttached.*": () => "1",
    "qC": () => "QC1",
    "qfThreadInfo": () => "m1",
    "qsThreadInfo": () => "l",
    "[HT].*": () => OK,

    "g": () => REGISTERS.map((register) => register.read(this.#vm).toHex()).join(""),
    "G(.*)": (digits) => this.#writeRegisters(REGISTERS, digits),
    [`p${N}`]: (index) => REGISTERS[number(index)].read(this.#vm).toHex(),
    [`P${N}=(.*)`]: (index, digits) => this.#writeRegisters([REGISTERS[number(index)]], digits),
    [`m${N},${N}`]: (address, length) => {
      const count = Math.min(number(length), PACKET_SIZE / 2);
      return readReadable(this.#vm, number(address), count).toHex() || FAILED;
    },
    [`M${N},${N}:(.*)`]: (address, length, digits) =>
      this.#writeMemory(address, length, Uint8Array.fromHex(digits)),
    [`X${N},${N}:(.*)`]: (address, length, text) =>
      this.#writeMemory(address, length, bytesOf(text)),
    [`Z(\\d),${N},${N}`]: (kind, address, length) =>
      this.execution.insert(number(kind), number(address), number(length)) ? OK : "",
    [`z(\\d),${N},${N}`]: (kind, address, length) => {
      this.execution.remove(number(kind), number(address), number(length));
      return OK;
    },

    "\\?": async () => (await this.#vm.pause(), this.execution.state()),
    "vCont\\?": () => "vCont;c;C;s;S",
    // A machine has no signals, so one that gdb passes on is dropped.
    "c|C..|vCont;[cC].*": () => this.#forwards("continue"),
    "s|S..|vCont;[sS].*": () => this.#forwards("step"),
    "bc": () => this.execution.backwards("continue"),
    "bs": () => this.execution.backwards("step"),
    "D.*": () => (this.execution[Symbol.dispose](), this.#vm.resume(), OK),
    "vKill;.*": () => (this.#kill(), OK),
    "k": () => void this.#kill(),
  }).map(([pattern, handler]) => [new RegExp(`^(?:${pattern})$`, "s"), handler] as const);

  /** `send` sends a packet ahead of an answer. */
  constructor(vm: Vm, monitor: Monitor | undefined, send: (packet: string) => void) {
    this.#vm = vm;
    this.#monitor = monitor;
    this.#send = send;
    this.execution = new Execution(vm, (text) => this.#say(text));
  }

  async answer(packet: string): Promise<Answer> {
    for (const [pattern, handler] of this.#handlers) {
      const match = pattern.exec(packet);
      // Whatever the machine refuses, such as an unmapped address, is an error for gdb to show.
      if (match) return await Promise.try(handler, ...match.slice(1)).catch(() => FAILED);
    }
    return "";
  }

  [Symbol.dispose](): void {
    this.execution[Symbol.dispose]();
  }

  #say(text: string): void {
    consoleOutput(printable(text)).forEach(this.#send);
  }

  async #forwards(how: "step" | "continue"): Promise<string> {
    const earlier = this.#vm.crash;
    const reply = await this.execution.forwards(how);
    const { crash } = this.#vm;
    if (crash && !earlier) this.#say(`The guest crashed: ${crash.message}\n`);
    return reply;
  }

  #kill(): void {
    this.#vm.stop("killed", "gdb killed the guest");
  }

  /** Writing a selector loads its descriptor, so registers that do not change are left alone. */
  #writeRegisters(registers: readonly Register[], digits: string): string {
    let bytes = Uint8Array.fromHex(digits);
    if (bytes.length !== registers.reduce((sum, { size }) => sum + size, 0)) return FAILED;
    for (const register of registers) {
      const value = bytes.slice(0, register.size);
      if (value.toHex() !== register.read(this.#vm).toHex()) register.write(this.#vm, value);
      bytes = bytes.subarray(register.size);
    }
    return OK;
  }

  #writeMemory(address: string, length: string, bytes: Uint8Array): string {
    if (bytes.length !== number(length)) return FAILED;
    this.#vm.mmu.write(number(address), bytes);
    return OK;
  }

  async #runMonitor(line: string): Promise<string> {
    const output = await Promise.try(() => this.#monitorOutput(line.trim())).catch(errorMessage);
    if (output) this.#say(`${output.trimEnd()}\n`);
    return OK;
  }

  #monitorOutput(line: string): string | Promise<string> {
    const [, choice] = /^step-interrupts\b\s*(.*)/.exec(line) ?? [];
    if (choice === undefined) {
      return this.#monitor?.(line) ?? "the only command here is step-interrupts on|off";
    }
    if (choice !== "on" && choice !== "off") return "usage: step-interrupts on|off";
    this.execution.stepsTakeInterrupts = choice === "on";
    return `a step now ${choice === "on" ? "takes" : "holds"} interrupts`;
  }
}
