/** The switcher of the `pc` board: the guest owns the machine, so every trap goes to its IDT. */

import { Vector } from "../cpu/x86.ts";
import { describeTrap } from "../debug/describe-trap.ts";
import { hex } from "../format.ts";
import type { Machine } from "../machine.ts";
import { defineModule, type Module } from "../module.ts";
import type { InterruptController, Switcher, Trap } from "../roles.ts";

const CONTRIBUTORY: readonly number[] = [Vector.DE, Vector.TS, Vector.NP, Vector.SS, Vector.GP];
/** Delivery can fault for ever with #AC alone, which hangs a real processor. */
const LONGEST_CHAIN = 8;

/** Whether a fault in delivering `first` is too much (Intel SDM volume 3, table 6-5). */
function isDoubleFault(first: Trap, second: Trap): boolean {
  if (first.kind !== "exception") return false;
  if (first.vector === Vector.PF && second.vector === Vector.PF) return true;
  return (first.vector === Vector.PF || CONTRIBUTORY.includes(first.vector)) &&
    CONTRIBUTORY.includes(second.vector);
}

/** Delivers a trap, or what comes of trying to, down to a triple fault. */
function deliver(vm: Machine, first: Trap): void {
  const chain: Trap[] = [];
  for (let trap = first; chain.length < LONGEST_CHAIN;) {
    chain.push(trap);
    vm.emit("trap", trap);
    const fault = vm.cpu.deliver(trap);
    if (!fault) return;
    const wasDouble = trap.kind === "exception" && trap.vector === Vector.DF;
    if (!wasDouble && !isDoubleFault(trap, fault)) {
      trap = fault;
      continue;
    }
    chain.push(fault);
    if (wasDouble) break;
    trap = { ...fault, vector: Vector.DF, errorCode: 0, address: undefined };
  }
  const causes = chain.map(describeTrap).join(", then ");
  vm.stop("crash", `triple fault at ${hex(first.eip, 8)}: ${causes}`, chain);
}

function takeInterrupt(vm: Machine): void {
  const vector = vm.service<InterruptController>("interrupts").acknowledge();
  const { eip } = vm.regs;
  deliver(vm, { kind: "interrupt", vector, eip, returnEip: eip });
}

/** The convention is KVM's: the number and the result in EAX, and four arguments. */
function serveHypercall({ regs, hypercalls }: Machine): void {
  const result = hypercalls.dispatch(regs.eax, [regs.ebx, regs.ecx, regs.edx, regs.esi]);
  if (result !== undefined) regs.eax = result >>> 0;
}

function createSwitcher(vm: Machine): Switcher {
  return {
    run(budget) {
      const exit = vm.cpu.run(budget);
      if (exit.reason === "trap") deliver(vm, exit.trap);
      else if (exit.reason === "interrupt") takeInterrupt(vm);
      else if (exit.reason === "hypercall") serveHypercall(vm);
      else if (exit.reason === "unsupported") vm.stop("crash", exit.message);
      return exit.reason === "halt" ? "idle" : "busy";
    },
  };
}

export function nativeSwitcher(): Module {
  return defineModule({
    name: "switcher",
    provides: ["switcher"],
    setup: (vm) => vm.provide("switcher", createSwitcher(vm)),
  });
}
