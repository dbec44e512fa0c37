/**
 * Turns a Linux panic into a crash.
 *
 * The words alone prove nothing, since any program can print them. They must come from printk,
 * which polls the UART; the kernel's memory must not belie them; and the kernel must then never
 * come back, not to ring 3 and not to idle.
 */

import { NS_PER_MS } from "../clock.ts";
import type { Machine } from "../machine.ts";
import type { Module } from "../module.ts";
import { PAGE_SIZE } from "../size.ts";
import { PANIC_PREFIX, PanicSearch } from "./panic-search.ts";

/** A line of the log starts with an optional level, time and caller. */
const PANIC_LINE = new RegExp(`^(?:<\\d+>)?(?:\\[[^\\]]*\\] ?)*(${PANIC_PREFIX}.*)`);
const PANIC_END = "---[ end Kernel panic";
const LONGEST_LINE = 2048;
const NEWLINE = 0x0a;
const INTERRUPT_FLAG = 1 << 9;
const USER_RING = 3;

/** After the words, the kernel has this many looks to come back. Looks, unlike time, need it to run. */
const GRACE_LOOKS = 200;
const GRACE_LOOK_NS = NS_PER_MS;
/** How often to look whether the kernel spins, and how long to hold off after a vain search. */
const SPIN_LOOK_NS = 250 * NS_PER_MS;
const SEARCH_PAUSE_NS = 2000 * NS_PER_MS;

/** With `searchMemory`, it also finds a panic that reached no console. */
export function panicWatch(options: { searchMemory: boolean }): Module {
  return {
    name: "linux-panic",
    needs: ["cpu", "mmu"],
    setup(vm: Machine): void {
      const search = options.searchMemory ? new PanicSearch(vm) : undefined;
      const printed = new PrintedPanic(vm, search);
      if (search) watchForSpin(vm, search);
      // With `panic=N` the kernel resets the machine, by a port or by a triple fault.
      vm.on("stopping", ({ reason, cause }) => {
        if (reason === "killed" || cause !== undefined) return;
        const message = printed.message ?? (reason === "poweroff" ? undefined : search?.find());
        if (message) vm.stop("crash", message);
      });
    },
  };
}

/** Follows printk's output, and what the kernel does after it has printed a panic. */
class PrintedPanic {
  /** The panic that has been printed, while nothing has shown it to be false. */
  message: string | undefined;
  readonly #vm: Machine;
  readonly #search: PanicSearch | undefined;
  readonly #line: number[] = [];
  #watchers = new DisposableStack();
  #looksLeft = 0;

  constructor(vm: Machine, search: PanicSearch | undefined) {
    this.#vm = vm;
    this.#search = search;
    vm.on("output", ({ bytes, polled }) => {
      if (polled) bytes.forEach((byte) => this.#hear(byte));
    });
  }

  #hear(byte: number): void {
    // Let the kernel finish its report.
    this.#looksLeft = GRACE_LOOKS;
    if (byte !== NEWLINE) {
      if (this.#line.length < LONGEST_LINE) this.#line.push(byte);
      return;
    }
    const line = new TextDecoder().decode(Uint8Array.from(this.#line.splice(0)));
    if (this.message === undefined) {
      const message = PANIC_LINE.exec(line)?.[1].trimEnd();
      if (message && !this.#search?.disproves(message)) this.#watch(message);
    } else if (line.includes(PANIC_END) && this.#search?.find()) this.#confirm();
  }

  #watch(message: string): void {
    this.message = message;
    const { regs, clock } = this.#vm;
    const timer = clock.timer(() => {
      if (regs.cpl === USER_RING) this.#dismiss();
      else if (--this.#looksLeft === 0) this.#confirm();
      else timer.set(clock.now() + GRACE_LOOK_NS);
    });
    timer.set(clock.now() + GRACE_LOOK_NS);
    this.#watchers = new DisposableStack();
    this.#watchers.defer(() => timer.cancel());
    this.#watchers.use(this.#vm.on("trap", () => {
      if (regs.cpl === USER_RING) this.#dismiss();
    }));
    this.#watchers.use(this.#vm.on("idle", () => {
      if (regs.eflags & INTERRUPT_FLAG) this.#dismiss();
      else this.#confirm();
    }));
  }

  #dismiss(): void {
    this.message = undefined;
    this.#watchers.dispose();
  }

  #confirm(): void {
    this.#vm.stop("crash", this.message);
  }
}

/** A kernel that has panicked spins in its delay loop. That is the cue to search its memory. */
function watchForSpin(vm: Machine, search: PanicSearch): void {
  const { regs, clock } = vm;
  let lastPage: number | undefined;
  vm.on("idle", () => {
    if (regs.eflags & INTERRUPT_FLAG) lastPage = undefined;
  });
  const timer = clock.timer(() => {
    const page = regs.cpl === USER_RING ? undefined : Math.floor(regs.eip / PAGE_SIZE);
    const spinning = page !== undefined && page === lastPage;
    lastPage = page;
    search.locateKernel();
    const message = spinning ? search.find() : undefined;
    if (message) vm.stop("crash", message);
    else timer.set(clock.now() + (spinning ? SEARCH_PAUSE_NS : SPIN_LOOK_NS));
  });
  timer.set(SPIN_LOOK_NS);
}
