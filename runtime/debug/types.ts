/** What the debugging API takes and gives. */

import type { Finding } from "../inspection.ts";
import type { Hypercall, Registers, Trap } from "../roles.ts";

/** A linear address, or a symbol as in `"schedule+0x10"` or `"virtio_blk:virtblk_probe"`. */
export type Place = number | string;

/** A name for some addresses. */
export interface GuestSymbol {
  readonly name: string;
  readonly address: number;
  /** In bytes. Where the source gives none, it reaches to the next symbol. */
  readonly size: number;
  /** The loaded Linux module that it belongs to. */
  readonly module?: string;
}

/** The guest's symbols: those of its ELF file, of its kallsyms and modules, and any loaded. */
export interface Symbols {
  /** The address of a symbol. */
  address(name: string): number | undefined;
  /** The address of a place. Throws an InputError that suggests near names. */
  resolve(place: Place): number;
  /** The symbol that an address lies in. */
  lookup(address: number): GuestSymbol | undefined;
  /** Such as `schedule+0x12`, or `vp_notify+0x9 [virtio_pci]`. */
  describe(address: number): string | undefined;
  /** Describes the innermost frame that lies in a Linux module, or else the next instruction. */
  describeCaller(): string | undefined;
  /** The names that start with `prefix`, sorted. */
  names(prefix?: string): string[];
  /** Adds the symbols of an ELF file or a System.map, moved by `offset`. Returns their number. */
  load(file: string | URL | Uint8Array, options?: { offset?: number }): Promise<number>;
}

/** A call in progress. */
export interface Frame {
  readonly address?: number;
  readonly symbol?: string;
}

/** A disassembled instruction. */
export interface Instruction {
  readonly address: number;
  readonly bytes: Uint8Array;
  /** In Intel syntax. */
  readonly text: string;
  /** Where it lies, such as `schedule+0x12`. */
  readonly symbol?: string;
}

/** A breakpoint or a watchpoint. Disposing of it removes it. */
export interface Hook extends Disposable {
  /** Counts up from 1 on each machine. */
  readonly id: number;
  readonly kind: "breakpoint" | "watchpoint";
  /** Such as `breakpoint 1 at start_kernel`. */
  readonly description: string;
  /** Undefined while it waits for Linux to unpack itself, or to load its module. */
  readonly address: number | undefined;
  /** How often it has been reached with its condition true. */
  readonly hits: number;
}

/** The guest has reached a hook. As a string, it is one line. */
export interface Hit {
  readonly hook: Hook;
  /** The instruction that is about to run, or that made the access. */
  readonly eip: number;
  readonly symbol: string | undefined;
  /** The breakpoint's address, or the one that was accessed. */
  readonly address: number;
  readonly access?: "read" | "write";
  /** A `device` is whatever writes through `vm.memory` while the guest runs. */
  readonly by?: "cpu" | "device";
  /** For a watchpoint of up to 4 bytes: what they held when it last looked, and hold now. */
  readonly previous?: number;
  readonly value?: number;
}

/** What a breakpoint does. Both callbacks run between instructions. */
export interface BreakpointOptions {
  /** A hit for which this is false does not count. It should only look. */
  condition?: (hit: Hit) => unknown;
  /** Runs in place of the pause. It may call `vm.pause()`, or return `true` to the same end. */
  action?: (hit: Hit) => unknown;
  /** Removes the hook at its first hit. */
  once?: boolean;
}

/** What a watchpoint looks at, and what it does. */
export interface WatchOptions extends BreakpointOptions {
  /** `write` by default. */
  access?: "read" | "write" | "any";
  /** `virtual` by default. A physical watchpoint sees accesses through every mapping. */
  space?: "virtual" | "physical";
}

/** The instruction that a trace has reached. Read `symbol` and `text` within the listener. */
export interface TraceStep {
  readonly address: number;
  readonly symbol: string | undefined;
  readonly text: string;
}

/** A fault in Linux that killed a task and left the kernel running. */
export interface Oops {
  /** The first line of the kernel's report. */
  readonly message: string;
  /** The exception that began it. */
  readonly trap: Trap;
  /** The innermost frame first. */
  readonly backtrace: readonly Frame[];
  /** All that the kernel printed about it. */
  readonly report: string;
}

/** What is known about a crash. As a string, it is the whole report. */
export interface Crash {
  readonly message: string;
  readonly regs: Readonly<Registers>;
  /** The one that faulted, if it is in RAM. */
  readonly instruction: Instruction | undefined;
  /** The innermost frame first. */
  readonly backtrace: readonly Frame[];
  /** The last lines of output. */
  readonly console: string;
  /** For a triple fault, the chain that led to it, first cause first. */
  readonly faults: readonly Trap[];
  /** The most recent of each, oldest first. */
  readonly traps: readonly Trap[];
  readonly hypercalls: readonly Hypercall[];
  readonly findings: readonly Finding[];
}
