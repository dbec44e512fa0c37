/** Share one CPU between two Guests. */

import { Vm } from "../../../mod.ts";
import { PAGE_SIZE } from "../../x86.ts";
import { type Exam, hex, same, sameBytes } from "../exam.ts";
import { PAGE } from "./guest.ts";

const GENERAL = ["eax", "ecx", "edx", "ebx", "esp", "ebp", "esi", "edi"] as const;
const COMPARED = [...GENERAL, "eip", "eflags", "cr3"] as const;
const CR0_PAGING = 0x8000_0000;
const TURNS = 20;

/** At address 0 in each Guest. A bit lost from any register changes all that follows. */
const PROGRAM = Uint8Array.fromHex([
  "130500100000", // again: adc eax, [0x1000]
  "11c111ca11d311dc11e511ee11f7", // adc each register to the next, from ecx to edi
  "0f6ecf", //       movd mm1, edi
  "0ffec1", //       paddd mm0, mm1
  "0f7e0500100000", // movd [0x1000], mm0
  "ebdd", //         jmp again
].join(""));

/** Gives a Guest four pages: directory, table, code and data. Returns its first registers. */
function install(exam: Exam, vm: Vm, cr3: number): Record<string, number> {
  const [table, code, data] = [1, 2, 3].map((page) => cr3 + page * PAGE_SIZE);
  const rights = PAGE.present | PAGE.writable;
  vm.memory.writeInt(cr3, 4, table + rights);
  [code, data].forEach((page, index) => vm.memory.writeInt(table + 4 * index, 4, page + rights));
  vm.memory.write(code, PROGRAM);
  const general = Object.fromEntries(GENERAL.map((name) => [name, exam.random()]));
  return { ...general, cr3, cr0: (vm.regs.cr0 | CR0_PAGING) >>> 0, eip: 0, eflags: 2 };
}

export async function checkSwitch(exam: Exam): Promise<void> {
  await using machines = new AsyncDisposableStack();
  const create = async (): Promise<Vm> => machines.use(await Vm.create({ memory: "1M" }));
  const shared = await create();
  const freshFloats = shared.cpu.floatState();

  exam.step("it saves two Guests");
  const guests = [];
  for (const cr3 of [0x10000, 0x20000]) {
    const first = install(exam, shared, cr3);
    // The same Guest on a machine of its own shows what must happen.
    const alone = await create();
    alone.memory.write(cr3, shared.memory.read(cr3, 4 * PAGE_SIZE));
    for (const { regs, cpu } of [alone, shared]) {
      Object.assign(regs, first);
      cpu.setFloatState(freshFloats);
    }
    guests.push({ alone, state: await exam.exported("leave")(shared.cpu) });
  }

  exam.step("each gets back the CPU as it left it, turn after turn");
  for (let turn = 0; turn < TURNS; turn++) {
    const guest = guests[turn % guests.length];
    const { alone } = guest;
    const whose = `Guest ${turn % guests.length + 1}, on turn ${turn + 1},`;
    await exam.exported("enter")(shared.cpu, guest.state);
    for (const name of COMPARED) {
      same(`${name} of ${whose}`, shared.regs[name], alone.regs[name], hex);
    }
    sameBytes(`the FPU's state of ${whose}`, shared.cpu.floatState(), alone.cpu.floatState());
    const slice = 20 + exam.random(200);
    for (const vm of [shared, alone]) await vm.step(slice);
    guest.state = await exam.exported("leave")(shared.cpu);
  }
}
