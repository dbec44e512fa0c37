/** Fill the shadow page tables on demand. */

import { defineModule, type Machine, type Mmu, type Module, type Vm } from "../../../mod.ts";
import { PAGE_SIZE } from "../../x86.ts";
import { type Exam, hex, Mismatch, same } from "../exam.ts";
import {
  createGuest,
  expectReply,
  LAYOUT,
  PAGE,
  runToCrash,
  setPte,
  toPrompt,
  type,
} from "./guest.ts";

const PAGING_CALLS = ["NEW_PGTABLE", "FLUSH_TLB", "SET_PTE", "SET_PGD"];
const ALL_RIGHTS = PAGE.present | PAGE.writable | PAGE.user;
/** The bits of a page fault's error code. */
const CAUSE = { write: 2, user: 4 };

/** Asks the answer for the shadow entry that an access calls for. */
function pageIn(exam: Exam, vm: Machine, address: number, rights: number): unknown {
  const fault = { address, write: !!(rights & PAGE.writable), user: !!(rights & PAGE.user) };
  return exam.exported("pageIn")(vm.memory, vm.regs.cr3, fault);
}

/** An MMU whose shadow tables hold just what the answer puts in them. */
function answersMmu(exam: Exam): Module {
  return defineModule({
    name: "answers-mmu",
    provides: ["mmu"],
    setup(vm) {
      const inner = vm.mmu;
      const shadow = new Map<number, number>();
      vm.on("hypercall", ({ name }) => {
        if (!PAGING_CALLS.includes(name!)) return;
        shadow.clear();
        vm.cpu.flushTlb();
      });

      const lookUp = (address: number, rights: number): number => {
        const page = address >>> 12;
        if (((shadow.get(page) ?? 0) & rights) === rights) return shadow.get(page)!;
        const entry = pageIn(exam, vm, address, rights);
        if (entry === "kill") vm.stop("crash", "bad page table entry");
        if (typeof entry !== "number") return 0;
        shadow.set(page, entry);
        return entry;
      };
      const fill: Mmu["fill"] = (address, access, user) => {
        // The Host's own page and the devices' registers are not RAM, and stay the Host's affair.
        const isDevice = address >= LAYOUT.devices && address < LAYOUT.scratch;
        if (!vm.regs.cr3 || isDevice || address >= LAYOUT.switcher) {
          return inner.fill(address, access, user);
        }
        const write = access === "write";
        const rights = PAGE.present | (write ? PAGE.writable : 0) | (user ? PAGE.user : 0);
        const entry = lookUp(address, rights);
        if ((entry & rights) !== rights) {
          return { errorCode: (write ? CAUSE.write : 0) | (user ? CAUSE.user : 0) };
        }
        const writable = !!(entry & PAGE.writable);
        return { page: (entry & -PAGE_SIZE) >>> 0, writable, global: false, large: false };
      };
      vm.provide("mmu", { ...inner, fill });
    },
  });
}

export async function checkShadow(exam: Exam): Promise<void> {
  await using tables = await createGuest();
  await toPrompt(tables);
  await type(tables, "map 1");
  checkEntries(exam, tables);

  exam.step("the Guest boots on your shadow tables");
  await using vm = await createGuest({ modules: [answersMmu(exam)] });
  await toPrompt(vm);
  exam.step("a process gets its pages on demand, and none of the kernel's");
  await expectReply(vm, "run heap", "32768 writes took 8 page faults");
  await expectReply(vm, "run peek", "killed: page fault");
  exam.step("`crash escape` does not escape");
  await runToCrash(vm, "crash escape");
  same("the Guest's end", vm.exit?.message, "bad page table entry");
}

/** One fault at a time, on entries made for the purpose in a real Guest's tables. */
function checkEntries(exam: Exam, vm: Vm): void {
  const { present, writable, user, accessed, dirty } = PAGE;
  const [{ address: pdeAt, target: table }] = vm.mmu.walk(LAYOUT.scratch).steps;

  /** `expected` is a verdict, or the flags of the shadow entry and the marks on the Guest's. */
  const probe = (
    given: { pte: number; pde?: number; frame?: number; table?: number; access?: number },
    expected: "reflect" | "kill" | { shadow: number; marks: number },
  ): void => {
    const { frame = exam.random(vm.memory.size / PAGE_SIZE) * PAGE_SIZE, access = 0 } = given;
    const address = LAYOUT.scratch + exam.random(LAYOUT.ramEnd);
    const [pde, pte] = [(given.table ?? table) + (given.pde ?? ALL_RIGHTS), frame + given.pte];
    const pteAt = setPte(vm, address, pte);
    vm.memory.writeInt(pdeAt, 4, pde);
    const result = pageIn(exam, vm, address, access);
    vm.memory.writeInt(pdeAt, 4, table + ALL_RIGHTS);

    const what = `a ${access & writable ? "write" : "read"} at ring ${access & user ? 3 : 1}, ` +
      `through PDE ${hex(pde)} and PTE ${hex(pte)},`;
    const wanted = typeof expected === "string" ? expected : frame + expected.shadow;
    // The CPU has no use for the marks in a shadow entry, so they may be copied or not.
    const got = typeof result === "number" ? (result & ~(accessed | dirty)) >>> 0 : result;
    if (got !== wanted) {
      throw new Mismatch(`${what} to give ${hex(wanted)}`, `it gave ${hex(result)}`);
    }
    const marked = pte + (typeof expected === "string" ? 0 : expected.marks);
    same(`the Guest's PTE, after ${what}`, vm.memory.readInt(pteAt, 4), marked, hex);
  };

  exam.step("a read copies the entry, and marks it accessed");
  probe({ pte: present }, { shadow: present, marks: accessed });
  probe({ pte: present | user, access: user }, { shadow: present | user, marks: accessed });
  exam.step("a write marks it dirty too");
  probe({ pte: ALL_RIGHTS, access: writable }, { shadow: ALL_RIGHTS, marks: accessed | dirty });
  exam.step("only a dirty page is shadowed as writable");
  probe({ pte: present | writable }, { shadow: present, marks: accessed });
  probe({ pte: ALL_RIGHTS | accessed | dirty }, { shadow: ALL_RIGHTS, marks: 0 });
  probe({ pte: present | dirty }, { shadow: present, marks: accessed });
  exam.step("what either level forbids goes back to the Guest");
  for (const right of [present, writable, user]) {
    probe({ pte: ALL_RIGHTS - right, access: right }, "reflect");
    probe({ pte: ALL_RIGHTS, pde: ALL_RIGHTS - right, access: right }, "reflect");
  }
  probe({ pte: ALL_RIGHTS | dirty, pde: present }, { shadow: present, marks: accessed });
  exam.step("a table or a page outside RAM kills the Guest");
  for (const outside of [vm.memory.size, 2 ** 32 - PAGE_SIZE]) {
    probe({ pte: present, frame: outside }, "kill");
    probe({ pte: present, table: outside }, "kill");
  }
  probe({ pte: 0, frame: vm.memory.size }, "reflect");
}
