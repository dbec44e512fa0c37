/** Follows an interrupt through the board's controllers, to say where it is held up. */

import { hex } from "../../runtime/format.ts";
import type { Machine } from "../../runtime/machine.ts";
import type { Message } from "../pci/msix.ts";
import { decodeMessage, LEVEL_TRIGGERED, MASKED, REMOTE_IRR, VECTOR } from "./apic-message.ts";
import type { IoApic } from "./ioapic.ts";
import type { LocalApic } from "./lapic.ts";
import type { Pic } from "./pic.ts";

const INTERRUPT_FLAG = 1 << 9;

/** What keeps an interrupt from the CPU. */
export interface Obstacle {
  /** It is part of the controllers' set-up, and not a passing state. */
  readonly isMask: boolean;
  readonly message: string;
}

export interface Wiring {
  /** For a line that is high. */
  traceLine(irq: number): Obstacle | undefined;
  /** It tells of a passing state only while the message's vector is waiting. */
  traceMessage(message: Message): Obstacle | undefined;
}

/** Says how a line is masked, if neither of its ways to the CPU is open. */
export function maskOf(vm: Machine, line: number): string | undefined {
  const ioapic = vm.service<IoApic>("ioapic");
  if (!(ioapic.route(line).entry & MASKED)) return undefined;
  if (vm.service<Pic>("pic").gate(line) === "masked") {
    return `IRQ ${line} is masked at both the PIC and the I/O APIC`;
  }
  if (vm.service<LocalApic>("lapic").passesExtInt() || ioapic.passesExtInt()) return undefined;
  return `IRQ ${line} is masked at the I/O APIC, and the PIC's output at the local APIC`;
}

export function interruptTracer(vm: Machine): Wiring {
  const lapic = vm.service<LocalApic>("lapic");
  const ioapic = vm.service<IoApic>("ioapic");
  const mask = (message: string): Obstacle => ({ isMask: true, message });
  const delay = (message: string): Obstacle => ({ isMask: false, message });

  function atCpu(what: string): Obstacle | undefined {
    if (vm.regs.eflags & INTERRUPT_FLAG) return undefined;
    return delay(`${what} waits, as the CPU has interrupts off (IF is clear)`);
  }

  function atApic(what: string, entry: number, destination: number): Obstacle | undefined {
    const refusal = lapic.refusalOf(entry, destination);
    if (refusal) return mask(`${what} goes nowhere, as ${refusal}`);
    if (!lapic.isRequested(entry & VECTOR)) return undefined;
    const reason = lapic.delayOf(entry & VECTOR);
    return reason ? delay(`${what} waits, as ${reason}`) : atCpu(what);
  }

  function atPic(what: string, irq: number): Obstacle | undefined {
    const masking = maskOf(vm, irq);
    if (masking) return mask(masking);
    const isOpen = vm.service<Pic>("pic").gate(irq) === "open";
    return isOpen ? atCpu(what) : delay(`${what} waits, as the PIC has had no EOI`);
  }

  return {
    traceLine(irq: number): Obstacle | undefined {
      const what = `IRQ ${irq}`;
      const { entry, destination } = ioapic.route(irq);
      if (entry & MASKED) return atPic(what, irq);
      const obstacle = atApic(what, entry, destination);
      if (obstacle || lapic.isRequested(entry & VECTOR)) return obstacle;
      if (entry & REMOTE_IRR) return delay(`${what} waits, as the local APIC has had no EOI`);
      if (entry & LEVEL_TRIGGERED) return undefined;
      return mask(`${what} stays high, and its I/O APIC entry is edge-triggered; make it level`);
    },
    traceMessage(message: Message): Obstacle | undefined {
      const decoded = decodeMessage(message);
      if (!decoded) return mask(`the MSI-X address ${hex(message.address)} is not the APIC's`);
      return atApic(`vector ${decoded.entry & VECTOR}`, decoded.entry, decoded.destination);
    },
  };
}
