/** The machine as its modules and scripts see it. */

import type { Crash, Hit, Instruction, Oops, Place } from "./debug/types.ts";
import type { Device, DeviceEvents, Finding } from "./inspection.ts";
import type { Cpu, Hypercall, Hypercalls, Mmu, Registers, Switcher, Trap } from "./roles.ts";

export type { Crash, Instruction } from "./debug/types.ts";
export type * from "./inspection.ts";

/** The width of an access, in bytes. */
export type AccessSize = 1 | 2 | 4;

/** Limits on anything that waits. */
export interface WaitOptions {
  /** In milliseconds of host time. */
  timeout?: number;
  signal?: AbortSignal;
}

/** Guest-physical RAM, from address 0. An access outside it throws a RangeError. */
export interface Memory {
  readonly size: number;
  /** Where the addresses that `contains` accepts end: at `size`, unless the board has added pages. */
  readonly limit: number;
  contains(address: number, length: number): boolean;
  /** Returns a copy. */
  read(address: number, length: number): Uint8Array;
  write(address: number, bytes: Uint8Array): void;
  /** Little-endian and unsigned. */
  readInt(address: number, size: AccessSize): number;
  writeInt(address: number, size: AccessSize, value: number): void;
  /** Tells the listeners of `onWrite` that a range has been written through `backing`. */
  noteWrite(address: number, length: number): void;
  /** Hears of each `write` and `writeInt`; this is how the CPU notices modified code. */
  onWrite(listener: (address: number, length: number) => void): Disposable;
  /** During `setup`, adds whole pages for a board's devices at `limit`, and returns their address. */
  extend(length: number): number;
  /** During `setup`, gives the one page that only the CPU and the caller reach. The caller saves it. */
  hostPage(): { readonly address: number; readonly view: DataView };
  /** For a CPU: `size` bytes of RAM lie at `ramOffset` in `wasm`. All below is the CPU's to use. */
  readonly backing: {
    readonly wasm: WebAssembly.Memory;
    readonly ramOffset: number;
    /** It may grow during set-up. */
    readonly size: number;
  };
}

/** Serves a range of ports or physical addresses. Offsets count from the start of the range. */
export interface BusHandler {
  read(offset: number, size: AccessSize): number;
  write(offset: number, size: AccessSize, value: number): void;
}

/** Physical addresses and ports as the CPU sees them. What nothing serves reads as all ones. */
export interface Bus {
  read(address: number, size: AccessSize): number;
  write(address: number, size: AccessSize, value: number): void;
  in(port: number, size: AccessSize): number;
  out(port: number, size: AccessSize, value: number): void;
  /** Where ranges overlap, RAM wins, and then the range mapped last. */
  mapMemory(address: number, length: number, handler: BusHandler): Disposable;
  /** Where ranges overlap, the one mapped last wins. */
  mapPorts(port: number, length: number, handler: BusHandler): Disposable;
}

/** A one-shot timer in guest time. It fires between instructions. */
export interface Timer {
  /** Undefined unless it is armed. */
  readonly deadline: number | undefined;
  /**
   * Arms it for a `Clock.now()` value, in place of any earlier one. Undefined cancels it. With
   * `mayBeLate`, it can fire some milliseconds later while the guest is idle or meets new code.
   */
  set(deadline: number | undefined, options?: { mayBeLate?: boolean }): void;
  cancel(): void;
}

/** The guest's time, which stands still while the guest is paused. */
export interface Clock {
  /** It counts instructions, and skips idle time. */
  readonly isVirtual: boolean;
  /** Whole nanoseconds since the machine was made. It never goes back. */
  now(): number;
  /** The guest's date, in milliseconds since 1970. */
  wallTime(): number;
  timer(callback: () => void): Timer;
}

/** The device's end of the guest's console. */
export interface ConsolePort {
  /** Passes on what the guest printed. `polled` marks output made with its interrupts unused. */
  output(bytes: Uint8Array, options?: { polled?: boolean }): void;
  /** Takes up to `limit` bytes of waiting input; the rest stays queued. */
  takeInput(limit: number): Uint8Array;
}

/** The guest's console. */
export interface GuestConsole {
  /** Recent output. */
  readonly text: string;
  readonly readable: ReadableStream<Uint8Array>;
  readonly writable: WritableStream<Uint8Array>;
  write(input: string | Uint8Array): void;
  /** Waits for output, and consumes and returns it up to the end of the match. */
  expect(pattern: string | RegExp, options?: WaitOptions): Promise<string>;
  /** Rejects every pending `expect` with `reason`. */
  cancel(reason: unknown): void;
  /**
   * For a device. `onInput` is called between instructions when input arrives. Once a port is
   * `exclusive`, the others get no input.
   */
  connect(onInput?: () => void, options?: { exclusive?: boolean }): ConsolePort;
}

/** How a machine stopped. */
export interface Exit {
  readonly reason: "poweroff" | "reboot" | "crash" | "killed";
  readonly message: string;
  /** The exception, if the crash came from a module that threw. */
  readonly cause?: unknown;
}

/**
 * Why a module's state is wanted. A `file` may be restored in any process, and a `fork` at once in
 * this one. `history` comes often and is restored into the very same instance, while the host stays
 * in the present: leave out, and leave alone, what lies beyond your doors, such as a disk's content.
 */
export type SavePurpose = "file" | "fork" | "history";

/** A module of a machine, seen from outside. */
export interface ModuleInfo {
  readonly name: string;
  readonly provides: readonly string[];
  readonly needs: readonly string[];
  /** Its state as plain data, if it offers that. */
  describe(): unknown;
}

/** Each event's name and what its listeners get. */
export interface Events extends DeviceEvents {
  hypercall: Hypercall;
  trap: Trap;
  /** A line of the board went high, or was injected. */
  irq: { line: number };
  /** An access to a port, or to a physical address outside RAM. */
  io: {
    space: "port" | "memory";
    direction: "read" | "write";
    address: number;
    size: AccessSize;
    value: number;
  };
  /** The guest printed something. */
  output: { bytes: Uint8Array; polled: boolean };
  /** A breakpoint or a watchpoint is pausing the guest. */
  hit: Hit;
  oops: Oops;
  /** The CPU is halted, and the machine is about to sleep. */
  idle: { eip: number };
  pause: { eip: number };
  resume: { eip: number };
  /** Every module has restored its state: from a snapshot, or from the machine's own history. */
  restored: { purpose: SavePurpose };
  /** A machine that went back in its history has stopped replaying. */
  live: { instructions: number };
  /** A listener, timer or posted input threw, and the guest has been paused. */
  error: { error: unknown };
  /** The machine is about to stop. A listener that knows better may call `stop` first. */
  stopping: Exit;
  exit: Exit;
}

/** A virtual machine. A module's `setup` gets the same object that a script holds. */
export interface Machine extends AsyncDisposable {
  readonly state: "paused" | "running" | "stopped";
  /** Instructions retired so far. */
  readonly instructions: number;
  /** The command line that the kernel gets. It is known during `setup`. */
  readonly cmdline: string;
  readonly regs: Registers;
  readonly memory: Memory;
  readonly bus: Bus;
  readonly clock: Clock;
  readonly console: GuestConsole;
  readonly cpu: Cpu;
  readonly mmu: Mmu;
  readonly switcher: Switcher;
  readonly hypercalls: Hypercalls;
  /** In the order of their set-up. */
  readonly modules: readonly ModuleInfo[];
  readonly devices: readonly Device[];
  /** The rules that drivers have broken so far. */
  readonly findings: readonly Finding[];
  /** How the machine stopped, once it has. */
  readonly exit: Exit | undefined;
  readonly crash: Crash | undefined;

  resume(): void;
  pause(): Promise<void>;
  /** Retires exactly `count` more instructions. A pause ends it early; a stop rejects it. */
  step(count?: number, options?: WaitOptions): Promise<void>;
  /** Resumes, and resolves at the next pause or exit. */
  run(options?: WaitOptions): Promise<Exit | undefined>;
  wait(options?: WaitOptions): Promise<Exit>;
  /** Stops the machine for good; it stays inspectable. The first reason wins. */
  stop(reason?: Exit["reason"], message?: string, faults?: readonly Trap[]): void;
  /** Pauses the guest, and hands `error` to whoever waits on the machine, now or next. */
  fail(error: unknown): void;
  /** Waits for `outcome` as all waits do: a stop, an error or a time-out rejects it. */
  until<Result>(outcome: Promise<Result>, what: string, options?: WaitOptions): Promise<Result>;
  /** Raises an interrupt line of the board. */
  irq(line: number): void;
  device<Controls = unknown>(name: string): Device & Controls;
  /** Decodes `count` instructions (10) at a linear address or symbol (the next instruction). */
  disassemble(place?: Place, count?: number): Promise<Instruction[]>;

  on<Name extends keyof Events>(name: Name, listener: (event: Events[Name]) => void): Disposable;
  emit<Name extends keyof Events>(name: Name, event: Events[Name]): void;
  /** Lets a hot path skip building an event that nobody hears. */
  hasListeners(name: keyof Events): boolean;

  /** Runs `work` between two instructions. What comes from outside needs a `door` instead. */
  post(work: () => void): void;
  /**
   * During `setup`, makes a way in for the outside world, and returns the function that sends
   * plain data through it. `receive` gets that data between two instructions. A recording keeps
   * it; a replay gives it to `receive` again at the same instruction, and ignores what is sent.
   * Data waits for a paused guest to resume, unless the door is open `whilePaused`.
   */
  door<Data>(
    name: string,
    receive: (data: Data) => void,
    options?: { whilePaused?: boolean },
  ): (data: Data) => void;
  /**
   * Gets plain data from the host at once, in the course of an instruction, a timer, posted work
   * or a door's `receive`. A replay returns the recorded answer and does not call `question`. Of
   * nested questions, only the outermost is recorded.
   */
  ask<Answer>(name: string, question: () => Answer): Answer;
  /** On the virtual clock, keeps the guest still until `work` settles, so that it takes no time. */
  hold(work: Promise<unknown>): void;
  /** Entropy: the host's, or with a seed, the same on every run. It is recorded. */
  random(length: number): Uint8Array;
  /** What passes the doors is being kept, for a recording or the history. */
  readonly recording: boolean;
  /** The doors are fed from a log, so leave the host alone. In a replay, `setup` sees this too. */
  readonly replaying: boolean;

  /** During `setup`, offers a role or service that the module lists in `provides`. */
  provide<Name extends string>(name: Name, service: ServiceType<Name>): void;
  /** A role or service, such as `interrupts` or `pci`. Throws if no module provides it. */
  service<Service>(name: string): Service;
  addDevice(device: Device): void;
  /** Records a broken rule and emits `finding`. */
  report(finding: Finding): void;
}

type Roles = Pick<Machine, "cpu" | "mmu" | "switcher" | "hypercalls">;
type ServiceType<Name> = Name extends keyof Roles ? Roles[Name] : unknown;
