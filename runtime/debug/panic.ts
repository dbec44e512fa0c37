/**
 * Turns a Linux panic into a crash.
 *
 * The words alone prove nothing, since any program can print them. They must come from printk,
 * which polls the UART; the kernel's memory must not belie them; and the kernel must then never
 * come back, not to ring 3 and not to idle.
 */

import { NS_PER_MS } from "../clock.ts";
import { Flag, USER_RING } from "../cpu/x86.ts";
import type { Machine, Timer } from "../machine.ts";
import type { Module, ModuleInstance } from "../module.ts";
import { saved } from "../saved.ts";
import { PAGE_SIZE } from "../size.ts";
import { LogLines } from "./log-lines.ts";
import { PANIC_PREFIX, PanicSearch } from "./panic-search.ts";

const PANIC_END = "---[ end Kernel panic";

/** After the words, the kernel has this many looks to come back. Looks, unlike time, need it to run. */
const GRACE_LOOKS = 200;
const GRACE_LOOK_NS = NS_PER_MS;
/** How often to look whether the kernel spins, and how long to hold off after a vain search. */
const SPIN_LOOK_NS = 250 * NS_PER_MS;
const SEARCH_PAUSE_NS = 2000 * NS_PER_MS;

const PRINTED_STATE = saved.object({
  line: saved.unchecked,
  message: saved.optional(saved.text),
  looksLeft: saved.int(0, GRACE_LOOKS),
  nextLook: saved.deadline,
});
const SPIN_STATE = saved.object({
  lastPage: saved.optional(saved.u32),
  idtAddress: saved.optional(saved.count),
  nextLook: saved.deadline,
});
const STATE = saved.object({ printed: saved.unchecked, spin: saved.unchecked });

/** With `searchMemory`, it also finds a panic that reached no console. */
export function panicWatch(options: { searchMemory: boolean }): Module {
  return {
    name: "linux-panic",
    needs: ["cpu", "mmu"],
    setup(vm: Machine): ModuleInstance {
      // An lguest kernel tells its Host of a panic.
      if (vm.modules.some(({ name }) => name === "lguest-host")) return {};
      const search = options.searchMemory ? new PanicSearch(vm) : undefined;
      const printed = new PrintedPanic(vm, search);
      const spin = search && watchForSpin(vm, search);
      // With `panic=N` the kernel resets the machine, by a port or by a triple fault.
      vm.on("stopping", ({ reason, cause }) => {
        if (reason === "killed" || cause !== undefined) return;
        const message = printed.message ?? (reason === "poweroff" ? undefined : search?.find());
        if (message) vm.stop("crash", message);
      });
      return {
        save: () => ({ printed: printed.save(), spin: spin?.save() }),
        restore(state: unknown): void {
          const parts = STATE(state);
          printed.restore(parts.printed);
          spin?.restore(parts.spin);
        },
      };
    },
  };
}

/** Follows printk's output, and what the kernel does after it has printed a panic. */
class PrintedPanic {
  /** The panic that has been printed, while nothing has shown it to be false. */
  message: string | undefined;
  readonly #vm: Machine;
  readonly #search: PanicSearch | undefined;
  readonly #lines = new LogLines();
  readonly #timer: Timer;
  #looksLeft = 0;

  constructor(vm: Machine, search: PanicSearch | undefined) {
    this.#vm = vm;
    this.#search = search;
    this.#timer = vm.clock.timer(() => this.#look());
    vm.on("output", ({ bytes, polled }) => {
      if (!polled) return;
      // Let the kernel finish its report.
      this.#looksLeft = GRACE_LOOKS;
      for (const line of this.#lines.take(bytes)) this.#hear(line);
    });
    vm.on("trap", () => {
      if (this.message !== undefined && vm.regs.cpl === USER_RING) this.#dismiss();
    });
    vm.on("idle", () => {
      if (this.message === undefined) return;
      if (vm.regs.eflags & Flag.IF) this.#dismiss();
      else this.#confirm();
    });
  }

  save(): unknown {
    const { message } = this;
    const line = this.#lines.save();
    return { line, message, looksLeft: this.#looksLeft, nextLook: this.#timer.deadline };
  }

  restore(state: unknown): void {
    const { line, message, looksLeft, nextLook } = PRINTED_STATE(state);
    this.#lines.restore(line);
    this.message = message;
    this.#looksLeft = looksLeft;
    this.#timer.set(nextLook);
  }

  #hear(line: string): void {
    if (this.message !== undefined) {
      if (line.includes(PANIC_END) && this.#search?.find()) this.#confirm();
    } else if (line.startsWith(PANIC_PREFIX) && !this.#search?.disproves(line)) {
      this.message = line;
      this.#lookSoon();
    }
  }

  #look(): void {
    if (this.#vm.regs.cpl === USER_RING) this.#dismiss();
    else if (--this.#looksLeft <= 0) this.#confirm();
    else this.#lookSoon();
  }

  #lookSoon(): void {
    this.#timer.set(this.#vm.clock.now() + GRACE_LOOK_NS);
  }

  #dismiss(): void {
    this.message = undefined;
    this.#timer.cancel();
  }

  #confirm(): void {
    this.#vm.stop("crash", this.message);
  }
}

/** A kernel that has panicked spins in its delay loop. That is the cue to search its memory. */
function watchForSpin(
  vm: Machine,
  search: PanicSearch,
): { save(): unknown; restore(state: unknown): void } {
  const { regs, clock } = vm;
  let lastPage: number | undefined;
  vm.on("idle", () => {
    if (regs.eflags & Flag.IF) lastPage = undefined;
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
  return {
    save: () => ({ lastPage, idtAddress: search.idtAddress, nextLook: timer.deadline }),
    restore(state: unknown): void {
      const found = SPIN_STATE(state);
      lastPage = found.lastPage;
      search.idtAddress = found.idtAddress;
      timer.set(found.nextLook);
    },
  };
}
