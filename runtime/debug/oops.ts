/**
 * Emits `oops` once Linux has reported a fault of its own and then carried on.
 *
 * Any program can print such a report, so it counts only if the kernel has just taken an exception
 * at the place that the report names.
 */

import { Flag, USER_RING } from "../cpu/x86.ts";
import { hex } from "../format.ts";
import type { Machine } from "../machine.ts";
import type { Trap } from "../roles.ts";
import { LogLines } from "./log-lines.ts";
import { printedTrace } from "./printed-trace.ts";
import type { Recent } from "./recent.ts";
import type { GuestSymbols } from "./symbols/symbols.ts";

/** As in `Oops: 0002 [#1] SMP`. A line that says more may come a little before it. */
const HEADING = /: [\da-f]{4} \[#\d+\]/;
const CAUSE = /^(BUG: |kernel BUG at |Unable to handle )/;
const END = "---[ end trace";
const LINES_BEFORE_HEADING = 8;
const MAX_LINES = 300;

export class OopsWatch {
  readonly #vm: Machine;
  readonly #recent: Recent;
  readonly #symbols: GuestSymbols;
  #log = new LogLines();
  #lines: string[] = [];
  #complete = false;

  constructor(vm: Machine, recent: Recent, symbols: GuestSymbols) {
    this.#vm = vm;
    this.#recent = recent;
    this.#symbols = symbols;
    vm.on("output", ({ bytes }) => {
      for (const line of this.#log.take(bytes)) this.#hear(line);
    });
    vm.on("trap", () => {
      if (recent.oops && vm.regs.cpl === USER_RING) this.#survived(recent.oops);
    });
    vm.on("idle", () => {
      if (recent.oops && vm.regs.eflags & Flag.IF) this.#survived(recent.oops);
    });
  }

  /** After a restore, no report is under way. */
  forget(): void {
    this.#log = new LogLines();
    this.#lines = [];
    this.#complete = false;
  }

  #hear(line: string): void {
    const recent = this.#recent;
    if (this.#complete) return;
    if (this.#lines.length < MAX_LINES) this.#lines.push(line);
    if (recent.oops) this.#complete = line.includes(END);
    else if (recent.kernelFault && HEADING.test(line)) {
      recent.oops = recent.kernelFault;
      this.#lines = this.#lines.slice(this.#lines.findLastIndex((line) => CAUSE.test(line)));
    } else if (this.#lines.length > LINES_BEFORE_HEADING) this.#lines.shift();
  }

  #survived(trap: Trap): void {
    const lines = this.#lines;
    this.#recent.oops = undefined;
    this.#lines = [];
    this.#complete = false;
    const report = lines.join("\n");
    const backtrace = printedTrace(report, this.#symbols);
    const isReal = (backtrace[0]?.address ?? trap.eip) === trap.eip ||
      [`EIP: ${hex(trap.eip)}`, `[<${hex(trap.eip, 8).slice(2)}>]`].some((it) =>
        report.includes(it)
      );
    if (isReal && report.includes("EIP")) {
      this.#vm.emit("oops", { message: lines[0], trap, backtrace, report });
    }
  }
}
