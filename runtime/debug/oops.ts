/**
 * Emits `oops` once Linux has reported a fault of its own and then carried on.
 *
 * Any program can print such a report, so it counts only if the kernel has just taken an exception
 * at the place that the report names.
 */

import { Flag, PAGE_SIZE, USER_RING } from "../cpu/x86.ts";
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
const MAX_UNREPORTED = 256;

export class OopsWatch {
  readonly #vm: Machine;
  readonly #recent: Recent;
  readonly #symbols: GuestSymbols;
  readonly #log = new LogLines();
  /** By address space, since a task may be put aside between its fault and its report. */
  readonly #unreported = new Map<number, Trap>();
  /** The report that is under way, and the last lines that belong to none. */
  #lines: string[] = [];
  #before: string[] = [];
  #complete = false;

  constructor(vm: Machine, recent: Recent, symbols: GuestSymbols) {
    this.#vm = vm;
    this.#recent = recent;
    this.#symbols = symbols;
    vm.on("output", ({ bytes }) => {
      for (const line of this.#log.take(bytes)) this.#hear(line);
    });
    vm.on("trap", (trap) => {
      this.#note(trap);
      // A report may follow, and a prompt that has been left on the line is no part of it.
      if (trap === recent.kernelFault && !recent.oops) this.#log.dropLine();
      if (recent.oops && vm.regs.cpl === USER_RING) this.#survived(recent.oops);
    });
    vm.on("idle", () => {
      if (recent.oops && vm.regs.eflags & Flag.IF) this.#survived(recent.oops);
    });
  }

  /** After a restore, no report is under way. */
  forget(): void {
    this.#unreported.clear();
    this.#log.dropLine();
    this.#lines = [];
    this.#before = [];
    this.#complete = false;
  }

  /** With page table isolation, a process has two page directories side by side. */
  get #addressSpace(): number {
    return this.#vm.regs.cr3 & ~PAGE_SIZE;
  }

  #note(trap: Trap): void {
    const unreported = this.#unreported;
    if (trap === this.#recent.kernelFault) {
      if (unreported.size === MAX_UNREPORTED) unreported.clear();
      unreported.set(this.#addressSpace, trap);
    } else if (unreported.size > 0 && this.#vm.regs.cpl === USER_RING) {
      unreported.delete(this.#addressSpace);
    }
  }

  #hear(line: string): void {
    const recent = this.#recent;
    if (recent.oops && !this.#complete) {
      if (this.#lines.length < MAX_LINES) this.#lines.push(line);
      this.#complete = line.includes(END);
      return;
    }
    const before = this.#before = [...this.#before.slice(-LINES_BEFORE_HEADING), line];
    if (!HEADING.test(line)) return;
    const fault = this.#unreported.get(this.#addressSpace) ?? recent.kernelFault;
    if (!fault) return;
    this.#unreported.delete(this.#addressSpace);
    // One task may fault straight after another.
    if (recent.oops) this.#survived(recent.oops);
    recent.oops = fault;
    this.#lines = before.slice(before.findLastIndex((line) => CAUSE.test(line)));
    this.#before = [];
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
