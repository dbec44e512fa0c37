/** Deliver an interrupt. */

import type { Vm } from "../../../mod.ts";
import { type Exam, hex, same } from "../exam.ts";
import { createGuest, runTo, toPrompt } from "./guest.ts";

const TIMER = { line: 0, vector: 32 };
/** The line of no device, which the guest leaves blocked. */
const BLOCKED_LINE = 20;
const KERNEL_CS = 0x61;
const FRAME = ["eip", "cs", "eflags", "esp", "ss"] as const;

export async function checkInterrupt(exam: Exam): Promise<void> {
  await using vm = await createGuest();
  await runTo(vm, "shell");

  exam.step("it interrupts the kernel");
  await vm.step(exam.random(10));
  await expectDelivery(exam, vm);
  exam.step("it holds back a line that is blocked");
  expectRefusal(exam, vm, BLOCKED_LINE);
  exam.step("it holds back while the Guest has interrupts off");
  await runTo(vm, "halt");
  expectRefusal(exam, vm, TIMER.line);
  exam.step("it keeps off the last instruction of a handler");
  await runTo(vm, "noirq_iret");
  expectRefusal(exam, vm, TIMER.line);

  exam.step("it interrupts a process, on the kernel's stack");
  await toPrompt(vm);
  vm.console.write("run hello\n");
  await runTo(vm, "user_main");
  await expectDelivery(exam, vm);
  exam.step("the process goes on unharmed");
  same("whether it says hello", (await toPrompt(vm)).includes("hello from ring 3"), true);
}

function expectRefusal(exam: Exam, vm: Vm, line: number): void {
  const { eip, esp } = vm.regs;
  same("the result", exam.exported("deliver")(vm, line), false);
  same("eip", vm.regs.eip, eip, hex);
  same("esp", vm.regs.esp, esp, hex);
}

async function expectDelivery(exam: Exam, vm: Vm): Promise<void> {
  const { regs } = vm;
  const host = vm.lguest!;
  const word = (address: number): number =>
    new DataView(vm.mmu.read(address, 4).buffer).getUint32(0, true);
  const ticksAt = vm.symbols.resolve("ticks");
  const [before, ticks] = [FRAME.map((name) => regs[name]), word(ticksAt)];
  const [frame, stack] = regs.cpl === 3
    ? [FRAME, host.data()!.stack]
    : [FRAME.slice(0, 3), { selector: regs.ss, top: regs.esp }];
  const { handler } = host.idt().find(({ vector }) => vector === TIMER.vector)!;

  same("the result", exam.exported("deliver")(vm, TIMER.line), true);
  same("eip", regs.eip, handler, hex);
  same("cs", regs.cs, KERNEL_CS, hex);
  same("ss", regs.ss, stack.selector, hex);
  same("esp", regs.esp, stack.top - 4 * frame.length, hex);
  frame.forEach((name, index) => {
    same(`the old ${name}, at esp + ${4 * index},`, word(regs.esp + 4 * index), before[index], hex);
  });
  same("whether the Guest's interrupts are on", host.data()!.irqEnabled, false);

  await runTo(vm, before[0]);
  same("whether the Guest's handler counted a tick", word(ticksAt) > ticks, true);
}
