/**
 * The Switcher: into the Guest, and back to see what it wanted.
 *
 * The original was a page of assembly that swapped the CPU from one world to the other, since the
 * Host needed the same CPU to run on. Our Host is not x86 code. The CPU is the Guest's for good,
 * and the way back to the Host is that `cpu.run` returns.
 */

import { Cr0, Cr4, Flag } from "../../cpu/x86.ts";
import { serveHypercall } from "../../hypercalls/lguest/entry.ts";
import { GUEST_RING, HYPERCALL_VECTOR } from "../../lguest/abi.ts";
import { unlessKilled } from "../../lguest/guest.ts";
import { HOST, type Host, hostOf } from "../../lguest/host.ts";
import type { Machine } from "../../machine.ts";
import { defineModule, type Module } from "../../module.ts";
import type { Registers, Trap } from "../../roles.ts";
import { emulate } from "./emulate.ts";
import { KERNEL_CS, KERNEL_DS, TSS_SELECTOR } from "./segments.ts";

/** The last that ring 0 sees of the CPU. Nothing in these tables leads back there. */
function dropToGuestRing({ vm: { cpu }, page }: Host): void {
  const { regs } = cpu;
  regs.cr0 = Cr0.PE | Cr0.MP | Cr0.NE | Cr0.WP | Cr0.AM | Cr0.PG;
  regs.cr4 = Cr4.OSFXSR | Cr4.OSXMMEXCPT;
  regs.gdtr = page.gdt.register;
  regs.idtr = page.idt.register;
  regs.tr = TSS_SELECTOR;
  // That load wrote to the GDT, so the TLB now holds the right to do it again.
  cpu.flushTlb();
  Object.assign(regs, { cs: KERNEL_CS, ss: KERNEL_DS, ds: KERNEL_DS, es: KERNEL_DS, fs: 0, gs: 0 });
  // With an I/O privilege level of 0, the Guest can neither clear this flag nor use a port.
  regs.eflags = Flag.IF;
}

export function isHypercall({ kind, vector }: Trap, { cpl }: Registers): boolean {
  return kind === "software" && vector === HYPERCALL_VECTOR && cpl === GUEST_RING;
}

/** A trap is a request to the Host, or something to do on the quiet, or the Guest's own affair. */
function handleTrap(host: Host, trap: Trap): void {
  const { regs } = host.vm.cpu;
  host.guest.counters.exits++;
  host.interrupts.lookAgain();
  if (isHypercall(trap, regs)) {
    regs.eip = trap.returnEip;
    serveHypercall(host);
    host.segments.reload();
  } else if (!emulate(host.guest, trap)) host.traps.deliver(trap);
}

function run(host: Host, budget: number): "busy" | "idle" {
  const { vm, interrupts } = host;
  if (interrupts.maybeDeliver()) return "busy";
  if (interrupts.isHalted) return "idle";
  const exit = vm.cpu.run(interrupts.allowance(budget));
  // A Guest that died over a page table entry left by way of a page fault.
  if (exit.reason === "trap" && !vm.exit) handleTrap(host, exit.trap);
  else if (exit.reason === "unsupported") vm.stop("crash", exit.message);
  return exit.reason === "halt" ? "idle" : "busy";
}

export function lguestSwitcher(): Module {
  return defineModule({
    name: "switcher",
    provides: ["switcher"],
    needs: [HOST],
    setup(vm: Machine): void {
      const host = hostOf(vm);
      vm.provide("switcher", { run: (budget) => unlessKilled(() => run(host, budget)) ?? "busy" });
    },
  });
}

/** It is apart from the Switcher, so that a script can replace that and still find the CPU ready. */
export function guestRing(): Module {
  return defineModule({
    name: "lguest-ring",
    needs: [HOST, "cpu", "mmu"],
    setup: (vm) => dropToGuestRing(hostOf(vm)),
  });
}
