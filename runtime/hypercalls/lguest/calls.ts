/**
 * Every hypercall. Most stand in for one privileged instruction, which the comment names, and only
 * pass their arguments to the part of the Host that plays it.
 */

import { rplOf } from "../../cpu/descriptor.ts";
import { Cr0 } from "../../cpu/x86.ts";
import { hex } from "../../format.ts";
import {
  type Abi,
  GUEST_RING,
  INIT_CALL,
  OLD_ABI,
  RESERVED_SIZE,
  SWITCHER_ADDRESS,
  SYSCALL_VECTOR,
} from "../../lguest/abi.ts";
import { HOST, type Host, hostOf } from "../../lguest/host.ts";
import type { Machine } from "../../machine.ts";
import { pageFromWords } from "../../mmu/shadow/guest-tables.ts";
import { MAX_STACK_PAGES } from "../../mmu/shadow/shadow.ts";
import { defineModule, type Module } from "../../module.ts";
import { GIB, MIB } from "../../size.ts";

/** The CPU's time-stamp counter ticks once a nanosecond. */
const TSC_KHZ = 1_000_000;
const MESSAGE_SIZE = 128;
/** Linux has one hypercall for a panic and for a clean end, and only the text tells which. */
const POWER_DOWN = "Power down";
const SHUTDOWN_RESTART = 2;

export interface Call {
  readonly number: number;
  readonly name: string;
  /** What a trace calls its arguments. */
  readonly parameters: readonly string[];
  serve(host: Host, args: readonly number[]): void;
}

function call(number: number, signature: string, serve: Call["serve"]): Call {
  const [name, ...parameters] = signature.split(" ");
  return { number, name, parameters, serve };
}

/** For a call whose whole point is the exit, and what the Host does at every exit. */
function justExit(): void {}

const COMMON_CALLS: readonly Call[] = [
  call(0, "FLUSH_ASYNC", justExit),
  call(INIT_CALL, "LGUEST_INIT data", initialize),
  // mov to cr3
  call(4, "NEW_PGTABLE directory", ({ shadow }, [root]) => shadow.switchTo(root)),
  // mov to cr3 again, or to cr4 for the global pages too
  call(5, "FLUSH_TLB all", ({ shadow }, [all]) => all ? shadow.flushAll() : shadow.flushUser()),
  // a store to the IDT
  call(6, "LOAD_IDT_ENTRY vector low high", ({ traps }, [vector, low, high]) => {
    traps.loadGate(vector, low, high);
  }),
  // a store to the TSS
  call(7, "SET_STACK selector top pages", setStack),
  // clts, and mov to cr0
  call(8, "TS set", ({ vm: { cpu: { regs } } }, [set]) => {
    regs.cr0 = set ? regs.cr0 | Cr0.TS : regs.cr0 & ~Cr0.TS;
  }),
  call(9, "SET_CLOCKEVENT nanoseconds", ({ interrupts }, [delay]) => interrupts.setClock(delay)),
  // sti; hlt
  call(10, "HALT", ({ interrupts }) => interrupts.halt()),
  // invlpg
  call(14, "SET_PTE directory address pte", setPageEntry),
  // three stores to the GDT
  call(16, "LOAD_TLS address", ({ segments }, [address]) => segments.loadTls(address)),
];

const OLD_CALLS: readonly Call[] = [
  call(2, "CRASH message", crash),
  // lgdt
  call(3, "LOAD_GDT address count", ({ segments }, [at, count]) => segments.loadTable(at, count)),
  call(15, "SET_PMD directory index", ({ shadow }, [root, index]) => {
    shadow.dropRange(root, index * 4 * MIB, 4 * MIB);
  }),
  call(17, "NOTIFY address", ({ guest }, [address]) => guest.launcher.notify?.(address)),
];

const LAST_CALLS: readonly Call[] = [
  call(2, "SHUTDOWN message how", (host, args) => {
    // Linux restarts with a message that points nowhere, so that is not even read.
    if (args[1] === SHUTDOWN_RESTART) host.vm.stop("reboot");
    else crash(host, args);
  }),
  call(13, "SET_PMD table index", ({ shadow, guest }, [table, index]) => {
    if (!shadow.pae) guest.kill("Bad hypercall 13");
    shadow.dropMiddleEntry(table, index);
  }),
  call(15, "SET_PGD directory index", ({ shadow, guest }, [root, index]) => {
    const span = shadow.pae ? GIB : 4 * MIB;
    const entries = 4 * GIB / span;
    if (index >= entries) guest.kill(`Attempt to set pgd ${index}/${entries}`);
    shadow.dropRange(root, index * span, span);
  }),
  // a store to the GDT
  call(18, "LOAD_GDT_ENTRY index low high", ({ segments }, [slot, low, high]) => {
    segments.loadEntry(slot, low, high);
  }),
  call(19, "SEND_INTERRUPTS", justExit),
];

export function callsOf(abi: Abi): Call[] {
  return [...COMMON_CALLS, ...abi === OLD_ABI ? OLD_CALLS : LAST_CALLS];
}

/** The Guest says where `lguest_data` is, and each side tells the other what will never change. */
function initialize({ guest, shadow, interrupts }: Host, [address]: readonly number[]): void {
  if (guest.isInitialized) guest.kill("already have lguest_data");
  if (!guest.owns(address, guest.abi.dataSize)) {
    guest.kill(`bad guest page ${address.toString(16).padStart(8, "0")}`);
  }
  guest.dataAddress = address;
  if (guest.get("syscallVector") !== SYSCALL_VECTOR) guest.kill("bad syscall vector");
  const kernelAddress = guest.get("kernelAddress");
  if (kernelAddress >= SWITCHER_ADDRESS) guest.kill(`bad kernel address ${hex(kernelAddress)}`);
  shadow.kernelAddress = kernelAddress;
  shadow.flushAll();
  interrupts.noirq = guest.abi === OLD_ABI
    ? { start: guest.get("noirqStart"), end: guest.get("noirqEnd") }
    : { start: guest.get("noirqIret"), end: guest.get("noirqIret") + 1 };

  guest.set("reserveMem", RESERVED_SIZE);
  guest.set("tscKhz", TSC_KHZ);
  guest.set("pgdir", shadow.current.original.root ?? 0);
  interrupts.writeTime();
}

function crash({ vm, guest }: Host, [address]: readonly number[]): void {
  const bytes = guest.read(address, MESSAGE_SIZE).subarray(0, -1);
  const [message] = new TextDecoder().decode(bytes).split("\0");
  if (message === POWER_DOWN) vm.stop("poweroff", message);
  else guest.kill(`CRASH: ${message}`);
}

/** Each process has a kernel stack of its own, so this comes with every context switch. */
function setStack({ guest, page, shadow }: Host, [selector, top, pages]: readonly number[]): void {
  if (rplOf(selector) !== GUEST_RING) guest.kill(`bad stack segment ${selector | 0}`);
  if (pages > MAX_STACK_PAGES) guest.kill(`bad stack pages ${pages}`);
  page.kernelStack = { selector, top };
  shadow.pinStack(top, pages);
}

/** It is only news: the Guest has written the entry itself. With an entry of 0, it may not have. */
function setPageEntry({ guest, shadow }: Host, args: readonly number[]): void {
  const [root, address, low, high] = args;
  if (address >= SWITCHER_ADDRESS) {
    guest.kill(
      guest.abi === OLD_ABI
        ? "attempt to access switcher pages"
        : "attempt to set pte into Switcher pages",
    );
  }
  shadow.dropPage(root, address, pageFromWords(low, shadow.pae ? high : 0));
}

/** Fills the table, as a plug-in would. */
export function lguestCalls(): Module {
  return defineModule({
    name: "lguest-calls",
    needs: [HOST, "hypercalls"],
    setup(vm: Machine): void {
      const host = hostOf(vm);
      for (const { number, name, serve } of callsOf(host.guest.abi)) {
        vm.hypercalls.register(number, name, ({ args }) => serve(host, args));
      }
    },
  });
}
