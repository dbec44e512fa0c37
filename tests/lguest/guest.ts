/** Small Guests in assembly, for either ABI. The numbers here are Linux's, not the Host's. */

import assert from "node:assert/strict";
import { Vm, type VmOptions } from "../../mod.ts";
import { assemble } from "../support/guest.ts";

export type Dialect = "2.6.24" | "4.1" | "4.1 with PAE";
export const ABIS: Dialect[] = ["2.6.24", "4.1"];
export const DIALECTS: Dialect[] = [...ABIS, "4.1 with PAE"];

export const MEMORY = 8 << 20;
export const WAIT = { timeout: 60_000 };
const LOG = 0x8000;

/** Six address spaces. Each maps the first 2 MiB to itself, and has one table at USER. */
export const space = (index: number): number => 0x10000 + index * 0x8000;
export const USER = 0x400000, KERNEL = 0xc0000000;
const KERNEL_TABLE = 0x9000, KERNEL_MIDDLE = 0xa000;
/** Pages to map. The first word of each is its number. */
export const frame = (index: number): number => 0x50000 + index * 0x1000;

function layTables({ memory }: Vm, pae: boolean): void {
  const size = pae ? 8 : 4;
  const put = (table, index, entry) => memory.writeInt(table + index * size, 4, entry);
  for (let index = 0; index < 6; index++) {
    const root = space(index);
    const [low, user, middle] = [root + 0x1000, root + 0x2000, pae ? root + 0x3000 : root];
    for (let page = 0; page < 512; page++) put(low, page, page << 12 | 7);
    put(middle, 0, low | 7);
    put(middle, pae ? 2 : 1, user | 7);
    put(pae ? KERNEL_MIDDLE : root, pae ? 0 : 768, KERNEL_TABLE | 3);
    if (pae) put(root, 0, middle | 1);
    if (pae) put(root, 3, KERNEL_MIDDLE | 1);
    memory.writeInt(frame(index), 4, index);
  }
}

function prelude(dialect: Dialect): string {
  const old = dialect === "2.6.24";
  const pae = dialect.endsWith("PAE");
  const [a, b, c] = old ? ["edx", "ebx", "ecx"] : ["ebx", "ecx", "edx"];
  const [status, slots, kernel] = old ? [20, 84, 1128] : [24, 88, 1380];
  const symbols = {
    OLD: +old,
    PAE: +pae,
    MEMORY,
    USER,
    KERNEL,
    LOG,
    STACK: 0x7000,
    ENTRY: pae ? 8 : 4,
    SPACE: space(0),
    NEXT_SPACE: space(1) - space(0),
    FRAME: frame(0),
    KERNEL_PTE: KERNEL_TABLE,
    USER_PTE: "SPACE + 0x2000",
    USER_PDE: pae ? "SPACE + 0x3000 + 16" : "SPACE + 4",
    irq_enabled: "data",
    blocked: "data + 4",
    fault_address: "data + 8",
    time: "data + 12",
    irq_pending: "data + 20",
    statuses: `data + ${status}`,
    slots: `data + ${slots}`,
    reserve_mem: `data + ${old ? 1108 : 1368}`,
    tsc_khz: "reserve_mem + 4",
    pgdir: "data + 1116",
    noirq: `data + ${old ? 1120 : 1376}`,
    kernel_address: `data + ${kernel}`,
    syscall_vec: "kernel_address + 4",
    FLUSH_ASYNC: 0,
    INIT: 1,
    SHUTDOWN: 2,
    LOAD_GDT: 3,
    NEW_PGTABLE: 4,
    FLUSH_TLB: 5,
    LOAD_IDT_ENTRY: 6,
    SET_STACK: 7,
    TS: 8,
    SET_CLOCKEVENT: 9,
    HALT: 10,
    SET_PMD: 13,
    SET_PTE: 14,
    SET_PGD: 15,
    LOAD_TLS: 16,
    NOTIFY: 17,
    LOAD_GDT_ENTRY: 18,
    SEND_INTERRUPTS: 19,
  };
  const slot = old ? "\\n, \\b, \\c, \\a" : "\\n, \\a, \\b, \\c, 0";
  return `
    .data
    .balign 4
    data: .fill ${status}, 1, 0; .fill 64, 1, 0xff; .org data + ${kernel}; .long ${KERNEL}, 0x80
    goodbye: .asciz "Power down"; .fill 128
    gdt: .fill 12, 8, 0; .quad 0xcf9a000000ffff, 0xcf92000000ffff
         .quad 0xcffa000000ffff, 0xcff2000000ffff; .fill 16, 8, 0
    ${Object.entries(symbols).map(([name, value]) => `${name} = ${value}`).join("\n")}

    .macro hcall n, a=0, b=0, c=0, d=0
      mov $\\n, %eax; mov $\\a, %${a}; mov $\\b, %${b}; mov $\\c, %${c}; mov $\\d, %esi; int $0x1f
    .endm
    # Leaves a call in a slot of the async ring.
    .macro queue slot, n, a=0, b=0, c=0
      at = slots + \\slot * ${old ? 16 : 20}
      .irp word, ${slot}
        movl $\\word, at
        at = at + 4
      .endr
      movb $0, statuses + \\slot
    .endm
    .macro gate vector, handler, type=0xe, dpl=0
      mov $\\handler, %${b}; mov %${b}, %${c}; and $0xffff, %${b}; and $0xffff0000, %${c}
      or $(0x8000 | \\dpl << 13 | \\type << 8), %${c}
      mov $\\vector, %${a}; mov $LOAD_IDT_ENTRY, %eax; int $0x1f
    .endm
    .macro segment index, low, high
      .if OLD
        movl $\\low, gdt + 8 * \\index; movl $\\high, gdt + 8 * \\index + 4
        hcall LOAD_GDT, gdt, 32
      .else
        hcall LOAD_GDT_ENTRY, \\index, \\low, \\high
      .endif
    .endm
    # Adds a word to the log that the test reads, with no exit.
    .macro note what:vararg
      pushl \\what; push %edi; mov LOG, %edi; incl LOG; lea LOG + 4(, %edi, 4), %edi
      pushl 4(%esp); popl (%edi); pop %edi; add $4, %esp
    .endm
    .macro init; hcall INIT, data; .endm
    .macro paging; init; hcall NEW_PGTABLE, SPACE; .endm
    .macro done; hcall SHUTDOWN, goodbye, 1; .endm
    .macro ring3 to
      segment 14, 0xffff, 0xcffa00; segment 15, 0xffff, 0xcff200
      hcall SET_STACK, 0x69, STACK, 1
      mov $0x7b, %eax; mov %eax, %ds; mov %eax, %es
      push %eax; push $STACK - 0x800; push $0x202; push $0x73; push $\\to; iret
    .endm
    # Returns from a handler, as Linux does.
    .macro return; push %eax; mov 12(%esp), %eax; mov %eax, irq_enabled; pop %eax; iret; .endm
    .text
    _start: mov $STACK, %esp
  `;
}

export function build(dialect: Dialect, source: string): Promise<Uint8Array> {
  return assemble(`\n${prelude(dialect)}\n${source}`);
}

/** The Guest is paused, before its first instruction. */
export async function create(dialect: Dialect, source: string, options: VmOptions = {}) {
  const kernel = await build(dialect, source);
  const vm = await Vm.create({ kernel, memory: MEMORY, platform: "lguest", ...options });
  layTables(vm, dialect.endsWith("PAE"));
  return vm;
}

export function notes({ memory }: Vm): number[] {
  return [...new Uint32Array(memory.read(LOG + 4, 4 * memory.readInt(LOG, 4)).buffer)];
}

export async function finish(vm: Vm): Promise<number[]> {
  vm.resume();
  assert.deepEqual(await vm.wait(WAIT), { reason: "poweroff", message: "Power down" });
  return notes(vm);
}

/** Runs a Guest that ends with `done`, and returns what it noted. */
export async function run(dialect: Dialect, source: string, options?: VmOptions) {
  await using vm = await create(dialect, source, options);
  return await finish(vm);
}

/** Makes hypercall 100 pause the Guest, and 101 raise the interrupt that it names. */
export const helpers = {
  name: "helpers",
  setup(vm) {
    vm.hypercalls.register(100, "PAUSE", () => void vm.pause());
    vm.hypercalls.register(101, "RAISE", ({ args }) => vm.irq(args[0]));
  },
};
