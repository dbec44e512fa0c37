/** The machine as its modules and scripts see it. */

import type { Cpu, Hypercall, Hypercalls, Mmu, Registers, Switcher, Trap } from "./roles.ts";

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
  contains(address: number, length: number): boolean;
  /** Returns a copy. */
  read(address: number, length: number): Uint8Array;
  write(address: number, bytes: Uint8Array): void;
  /** Little-endian and unsigned. */
  readInt(address: number, size: AccessSize): number;
  writeInt(address: number, size: AccessSize, value: number): void;
  /** Hears of each `write` and `writeInt`; this is how the CPU notices modified code. */
  onWrite(listener: (address: number, length: number) => void): Disposable;
  /** For a CPU: RAM lies at `ramOffset` in `wasm`, and all below that is the CPU's to use. */
  readonly backing: { readonly wasm: WebAssembly.Memory; readonly ramOffset: number };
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
  /** Arms it for a `Clock.now()` value, in place of any earlier one. */
  set(deadline: number): void;
  cancel(): void;
}

/** The guest's time, which stands still while the guest is paused. */
export interface Clock {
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
  /** For a device. `onInput` is called between instructions when input arrives. */
  connect(onInput?: () => void): ConsolePort;
}

/** How a machine stopped. */
export interface Exit {
  readonly reason: "poweroff" | "reboot" | "crash" | "killed";
  readonly message: string;
  /** The exception, if the crash came from a module that threw. */
  readonly cause?: unknown;
}

/** What is known about a crash. */
export interface Crash {
  readonly message: string;
  readonly regs: Readonly<Registers>;
  /** The innermost frame first. */
  readonly backtrace: readonly { readonly address?: number; readonly symbol?: string }[];
  /** The last lines of output. */
  readonly console: string;
}

/** A driver's mistake, or a reason why a device stands still. */
export interface Finding {
  readonly severity: "error" | "warning";
  /** A stable id, such as `descriptor-loop`. */
  readonly rule: string;
  readonly device: string;
  readonly queue: number | undefined;
  readonly message: string;
  readonly eip: number;
}

/** A descriptor chain, as the inspector shows it. */
export interface ChainInfo {
  readonly head: number;
  readonly buffers: readonly { address: number; length: number; writable: boolean }[];
  readonly summary: string;
}

/** A virtqueue at one moment. */
export interface QueueInfo {
  readonly layout: "split" | "packed";
  readonly size: number;
  readonly ready: boolean;
  readonly availIndex: number;
  readonly usedIndex: number;
  /** Offered by the driver and not yet taken. */
  readonly pending: readonly ChainInfo[];
  /** Taken by the device and not yet returned. */
  readonly inFlight: readonly ChainInfo[];
  /** Returned most recently, oldest first. */
  readonly used: readonly ChainInfo[];
}

/** One of a device's virtqueues. */
export interface Queue {
  readonly name: string;
  /** Has no side effects. */
  inspect(): QueueInfo;
}

/** A virtio device, seen from outside. */
export interface Device {
  readonly name: string;
  /** Such as `blk`. */
  readonly type: string;
  /** The names of the status bits that are set, such as `DRIVER_OK`. */
  readonly status: readonly string[];
  /** The names of the negotiated features. */
  readonly features: readonly string[];
  readonly transport: { readonly kind: string; readonly irq: number; readonly base?: number };
  readonly queues: readonly Queue[];
  queue(index: number): Queue;
  /** Why nothing is moving right now. */
  diagnose(): Finding[];
}

/** A module of a machine, seen from outside. */
export interface ModuleInfo {
  readonly name: string;
  readonly provides: readonly string[];
  readonly needs: readonly string[];
  /** Its state as plain data, if it offers that. */
  describe(): unknown;
}

/** A disassembled instruction. */
export interface Instruction {
  readonly address: number;
  readonly bytes: Uint8Array;
  /** In Intel syntax. */
  readonly text: string;
}

/** Each event's name and what its listeners get. */
export interface Events {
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
  notify: { device: string; queue: number };
  used: { device: string; queue: number; head: number; length: number };
  finding: Finding;
  /** The CPU is halted, and the machine is about to sleep. */
  idle: { eip: number };
  pause: { eip: number };
  resume: { eip: number };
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
  stop(reason?: Exit["reason"], message?: string): void;
  /** Raises an interrupt line of the board. */
  irq(line: number): void;
  device(name: string): Device;
  /** Decodes `count` instructions (10) at a linear address (that of the next instruction). */
  disassemble(address?: number, count?: number): Promise<Instruction[]>;

  on<Name extends keyof Events>(name: Name, listener: (event: Events[Name]) => void): Disposable;
  emit<Name extends keyof Events>(name: Name, event: Events[Name]): void;
  /** Lets a hot path skip building an event that nobody hears. */
  hasListeners(name: keyof Events): boolean;

  /** The one door for the outside world: runs `input` between two instructions. */
  post(input: () => void): void;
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
