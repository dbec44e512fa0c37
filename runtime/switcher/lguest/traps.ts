/**
 * Getting a trap to the Guest's handler.
 *
 * On hardware there were two ways. A *direct* trap went through the real IDT straight to ring 1,
 * and the Host never knew; that is what made system calls fast. A *reflected* one went to the Host,
 * which then forged on the Guest's stack the frame that the CPU would have pushed.
 *
 * Our CPU stops at every trap, and pushes either kind of frame for us. What is left of the
 * difference is what the Host must do besides, and the counters show what each would have cost.
 */

import { Attribute, type Descriptor, DESCRIPTOR_BYTES, rplOf } from "../../cpu/descriptor.ts";
import { Flag, Vector } from "../../cpu/x86.ts";
import { hex } from "../../format.ts";
import {
  FIRST_IRQ_VECTOR,
  GUEST_RING,
  HYPERCALL_VECTOR,
  SYSCALL_VECTOR,
} from "../../lguest/abi.ts";
import type { Guest } from "../../lguest/guest.ts";
import type { Trap } from "../../roles.ts";
import type { HostPage } from "./host-page.ts";
import { KERNEL_CS, killInSwitcher } from "./segments.ts";

const SPURIOUS_VECTOR = 15;
/** A Guest sets these along with the rest, but they are never its business. */
const HOSTS_OWN: readonly number[] = [Vector.NMI, Vector.DF, SPURIOUS_VECTOR, HYPERCALL_VECTOR];
/** The Host has a part in lazy FPU switching, port emulation and shadow paging. */
const SEEN_BY_HOST: readonly number[] = [Vector.NM, Vector.GP, Vector.PF];

const INTERRUPT_GATE = 0xe, TRAP_GATE = 0xf;
/** Of a gate's high word: the top of the handler's address, the privilege level and the type. */
const KEPT_OF_GATE = 0xffff0000 | 0xff00 & ~Attribute.SEGMENT;
/** In an error code: the index is into the IDT. */
const IN_IDT = 2;

/** An interrupt gate must clear the Guest's interrupt flag, which only the Host knows how to do. */
export function goesDirect(vector: number, gate: Descriptor): boolean {
  const isTrap = vector < FIRST_IRQ_VECTOR || vector === SYSCALL_VECTOR;
  return isTrap && !SEEN_BY_HOST.includes(vector) && gate.systemType === "trap-gate";
}

export class Traps {
  constructor(private readonly guest: Guest, private readonly page: HostPage) {}

  /** Whatever segment the Guest names, its handlers run in its kernel's, at ring 1. */
  loadGate(vector: number, low: number, high: number): void {
    const { guest, page: { idt } } = this;
    if (HOSTS_OWN.includes(vector)) return;
    if (vector >= idt.length) guest.kill(`Setting idt entry ${vector}`);
    if (!(high & Attribute.PRESENT)) return idt.set(vector, 0, 0);
    const type = high >> 8 & 0xf;
    if (type !== INTERRUPT_GATE && type !== TRAP_GATE) guest.kill(`bad IDT type ${type}`);
    idt.set(vector, KERNEL_CS << 16 | low & 0xffff, high & KEPT_OF_GATE);
  }

  hasGate(vector: number): boolean {
    return this.page.idt.get(vector).present;
  }

  /** Sends the Guest to its handler, or kills it for want of one. */
  deliver(trap: Trap): void {
    const { guest } = this;
    const { vector, eip } = trap;
    const gate = this.page.idt.get(vector);
    // An `int` needs a gate that is open to its ring. An empty slot is open to none.
    if (trap.kind === "software" && gate.dpl < guest.vm.cpu.regs.cpl) {
      const errorCode = vector * DESCRIPTOR_BYTES | IN_IDT;
      return this.deliver({ kind: "exception", vector: Vector.GP, errorCode, eip, returnEip: eip });
    }
    guest.vm.emit("trap", trap);
    // Ring 1 may not read CR2.
    if (trap.address !== undefined) guest.set("cr2", trap.address);
    if (!gate.present) {
      const detail = trap.address ?? trap.errorCode ?? 0;
      guest.kill(`unhandled trap ${vector} at ${hex(eip)} (${hex(detail)})`);
    }
    this.#enter(trap, gate);
    if (trap.kind === "interrupt") guest.counters.interrupts++;
    else if (goesDirect(vector, gate)) guest.counters.directTraps++;
    else guest.counters.reflectedTraps++;
  }

  /**
   * A handler ends by copying the interrupt flag from its frame to `lguest_data`, so the frame must
   * hold the Guest's flag and not the CPU's. We lend it to the CPU for the length of the push.
   */
  #enter(trap: Trap, gate: Descriptor): void {
    const { guest } = this;
    const { cpu } = guest.vm;
    const wasEnabled = guest.irqEnabled;
    const disables = gate.systemType === "interrupt-gate";
    if (!wasEnabled) cpu.regs.eflags &= ~Flag.IF;
    const fault = cpu.deliver(trap);
    if (!wasEnabled || disables) cpu.regs.eflags |= Flag.IF;
    if (fault) this.#killForFrame(fault);
    if (disables) guest.irqEnabled = false;
  }

  /** A Guest gets no double fault: where its stack cannot take a frame, it dies. */
  #killForFrame(fault: Trap): never {
    const { guest } = this;
    if (fault.vector === Vector.GP || fault.vector === Vector.NP) killInSwitcher(guest);
    const { ss, esp } = guest.vm.regs;
    return guest.kill(
      `Bad address ${hex(rplOf(ss) === GUEST_RING ? esp : this.page.kernelStack.top)}`,
    );
  }
}
