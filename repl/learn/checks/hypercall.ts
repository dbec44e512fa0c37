/** Add a hypercall. */

import type { Vm } from "../../../mod.ts";
import { type Exam, hex, Mismatch, same } from "../exam.ts";
import { createGuest, LAYOUT, runTo } from "./guest.ts";

const CHECKSUM = 42;
/** `int 0x1f`, then a jump to itself. */
const CALLER = Uint8Array.of(0xcd, 0x1f, 0xeb, 0xfe);
const AFTER_CALL = 2;

export async function checkHypercall(exam: Exam): Promise<void> {
  exam.step("it is registered");
  await using vm = await createGuest();
  await addCall(exam, vm);
  const entry = vm.hypercalls.list().find(({ number }) => number === CHECKSUM);
  same(`the name of hypercall ${CHECKSUM}`, entry?.name, "CHECKSUM");

  const sum = async (address: number, length: number): Promise<void> => {
    const bytes = exam.bytes(length);
    vm.memory.write(address, bytes);
    await runTo(vm, prepareCall(vm, address, length));
    const total = bytes.reduce((total, byte) => total + byte, 0);
    same(`eax after CHECKSUM(${hex(address)}, ${length})`, vm.regs.eax, total);
  };
  exam.step("the Guest calls it, and gets its sum");
  for (const length of [1, 100, 5000]) await sum(LAYOUT.ramEnd + exam.random(5000), length);
  exam.step("it sums no bytes, and the last bytes of RAM");
  await sum(LAYOUT.ramEnd, 0);
  await sum(vm.memory.size - 16, 16);

  exam.step("it kills a Guest that asks about memory beyond its own");
  for (const [address, length] of [[vm.memory.size - 15, 16], [0xffff_fff0, 0x20]]) {
    await using rogue = await createGuest();
    await addCall(exam, rogue);
    using _ = rogue.breakpoint(prepareCall(rogue, address, length));
    const exit = await rogue.run();
    // A handler that throws stops the machine too, but that crash is the Host's.
    if (exit?.cause) throw exit.cause;
    if (exit?.reason === "crash") continue;
    const happened = exit ? `it ended as "${exit.reason}"` : "the Guest went on";
    throw new Mismatch(`a crash from CHECKSUM(${hex(address)}, ${length})`, happened);
  }
}

async function addCall(exam: Exam, vm: Vm): Promise<void> {
  await runTo(vm, "shell");
  await exam.exported("setup")(vm);
}

/** Points the Guest at a call, in a function that it can spare. Returns where the call ends. */
function prepareCall(vm: Vm, address: number, length: number): number {
  const eip = vm.symbols.resolve("do_help");
  vm.mmu.write(eip, CALLER);
  Object.assign(vm.regs, { eip, eax: CHECKSUM, ebx: address, ecx: length });
  return eip + AFTER_CALL;
}
