/** The bundled guest, as the checks use it. */

import { demoGuest, Vm, type VmOptions } from "../../../mod.ts";
import { Mismatch, show } from "../exam.ts";

/** The bits of an entry in a page table or directory. */
export const PAGE = { present: 0x1, writable: 0x2, user: 0x4, accessed: 0x20, dirty: 0x40 };
/** From examples/guest/layout.h. */
export const LAYOUT = {
  image: 0x0010_0000,
  ramEnd: 0x0040_0000,
  program: 0x0804_8000,
  heap: 0x4000_0000,
  kernel: 0xc000_0000,
  devices: 0xd000_0000,
  scratch: 0xe000_0000,
  switcher: 0xffc0_0000,
};

const PROMPT = "guest# ";
/** Less than a step gets by default, since this time-out can quote the guest. */
const PATIENCE = { timeout: 15_000 };

/** Paused before its first instruction. Its clock is virtual, so a case goes the same each time. */
export function createGuest(options: VmOptions = {}): Promise<Vm> {
  return Vm.create({ ...demoGuest(), clock: "virtual", ...options });
}

/** Runs to the next prompt and pauses there. Returns what the guest printed on the way. */
export async function toPrompt(vm: Vm): Promise<string> {
  const start = vm.console.text.length;
  vm.resume();
  await vm.console.expect(PROMPT, PATIENCE);
  await vm.pause();
  return vm.console.text.slice(start);
}

export function type(vm: Vm, command: string): Promise<string> {
  vm.console.write(`${command}\n`);
  return toPrompt(vm);
}

export async function expectReply(vm: Vm, command: string, reply: string): Promise<void> {
  const output = await type(vm, command);
  if (output.includes(reply)) return;
  throw new Mismatch(`\`${command}\` to print ${show(reply)}`, `the guest printed ${show(output)}`);
}

export async function runTo(vm: Vm, place: string | number): Promise<void> {
  using _ = vm.breakpoint(place);
  const exit = await vm.run(PATIENCE);
  if (exit?.cause) throw exit.cause;
  if (exit) throw new Mismatch("the guest to go on", `it stopped: ${exit.message}`);
}

/** Types a command that should be the guest's last. */
export async function runToCrash(vm: Vm, command: string): Promise<void> {
  vm.console.write(`${command}\n`);
  await vm.run(PATIENCE);
}

/** Changes the guest's own entry for a page that has a table. Returns where that entry is. */
export function setPte(vm: Vm, address: number, entry: number): number {
  const place = vm.mmu.walk(address).steps[1].address;
  vm.memory.writeInt(place, 4, entry);
  return place;
}
