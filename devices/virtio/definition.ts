/**
 * What the author of a virtio device writes. None of it knows the transport or the ring layout.
 *
 * All that a device does to the guest goes through its `Chain`s and its `VirtioContext`, where it
 * is recorded. A replay calls none of the hooks that serve the driver.
 */

import type { ChainInfo, Machine } from "../../runtime/machine.ts";
import type { ModuleInstance, Recipe } from "../../runtime/module.ts";

/** How a virtio device is attached. `pci` is transitional: it serves both kinds of driver. */
export type TransportKind =
  | "pci"
  | "pci-modern"
  | "pci-legacy"
  | "mmio"
  | "mmio-legacy"
  | "lguest"
  | "vhost-user";

/** The options that every virtio device takes. */
export interface VirtioOptions {
  /** By default its type and the first free number, such as `blk0`. */
  name?: string;
  /** By default the board's own: `pci` on `pc`. */
  transport?: TransportKind;
  /** Whether to offer packed rings. By default, `pci-modern` and `mmio` do. */
  packed?: boolean;
  /** Whether a PCI device has MSI-X besides INTx; true by default. */
  msix?: boolean;
  /** The most descriptors that a ring may have: a power of 2, and 256 by default. */
  queueSize?: number;
}

/** A request as two runs of bytes, however the driver split them over descriptors. */
export interface ChainReader {
  /** The index of the queue that it came by. */
  readonly queue: number;
  readonly readableLength: number;
  readonly writableLength: number;
  /**
   * A copy of the next `length` bytes from the driver, or of as many as are left; by default, all.
   * The copy may be made in `spare`, which saves a busy device a large allocation.
   */
  read(length?: number, spare?: Uint8Array): Uint8Array;
}

/** A request that a device is serving. */
export interface Chain extends ChainReader {
  /**
   * Writes as much of `bytes` as fits, and returns how much that was. By default it goes on from
   * the last write. The driver is told how far the writes reached.
   */
  write(bytes: Uint8Array, offset?: number): number;
  /** As `write`, and saves a copy: the caller must never change `bytes` again. */
  handOver(bytes: Uint8Array, offset?: number): number;
  /** Resolves once the writes so far are in guest memory: a long answer's back-pressure. */
  drained(): Promise<void>;
  /** Where its buffers lie, for a device that has another process reach them. */
  readonly buffers?: ChainInfo["buffers"];
  /**
   * A range of the readable or the writable bytes as an array of `struct iovec`, for a system call
   * that is made at once; `use` must be told of what that writes. Be ready to copy instead: there
   * is none without FFI, while recording, or once the hook that got the chain has returned.
   */
  iovecs?(
    run: "readable" | "writable",
    offset: number,
    length: number,
  ): BigUint64Array<ArrayBuffer> | undefined;
  /**
   * Gives the chain back to the driver. One that came to `request` needs no such call. `length` is
   * how much was written, if not by `write`.
   */
  use(length?: number): void;
  /** Gives up on a request that has no answer: records a finding and sets NEEDS_RESET. */
  refuse(rule: string, what: string): void;
  /** After a reset or a restore, or once the chain is used, `read` throws and the rest does nothing. */
  readonly cancelled: boolean;
}

/** A queue, as its device declares it. A plain name stands for `{ name }`. */
export interface QueueDefinition {
  readonly name: string;
  /** Its chains stay in the ring until the device takes them, in `available`. */
  readonly onDemand?: boolean;
  /** What its chains may hold, if only one kind. The checker refuses the other kind. */
  readonly buffers?: "readable" | "writable";
  /** It exists only when this feature is negotiated. */
  readonly feature?: string;
  /** A working driver may leave it unused, so `diagnose` does not remark on that. */
  readonly optional?: boolean;
  /** Drivers poll it, so `diagnose` does not mind if they ask for no interrupts. */
  readonly polled?: boolean;
  /** Linux notifies it before DRIVER_OK, so that is only a warning here. */
  readonly notifiedEarly?: boolean;
}

/** The chains that wait on an `onDemand` queue. It is good until `available` returns. */
export interface Supply {
  readonly queue: number;
  /** How many descriptors the ring has, and so the most chains that can ever wait. */
  readonly size: number;
  /** Looks at a waiting chain, and leaves it there; 0 is the oldest. */
  peek(position?: number): ChainReader | undefined;
  /** Takes the oldest. The device may keep it as long as it likes, and ends with `use`. */
  take(): Chain | undefined;
}

/** Something that the specification asks of a driver. */
export interface Rule {
  /** Of virtio 1.2, such as `5.2.6.1`. */
  readonly section: string;
  /** `fatal` is an error that also sets NEEDS_RESET. `warning` is for a SHOULD. */
  readonly level: "fatal" | "error" | "warning";
  /** What to do instead, as a sentence, such as "Leave a byte for the status." */
  readonly advice: string;
}

/** A broken rule, or a reason for a stall: a finding without its place. */
export interface Problem {
  readonly rule: string;
  readonly message: string;
  readonly queue?: number;
}

/** A field of the configuration space, for the checker. */
export interface ConfigField {
  readonly name: string;
  readonly offset: number;
  /** In bytes. */
  readonly size: number;
  /** It is an array of bytes, such as a MAC address, and not a number. */
  readonly bytes?: boolean;
  readonly writable?: boolean;
  /** It exists only when this feature is offered. */
  readonly feature?: string;
  /** A driver may use it before it has set any status, as it may a console's `emerg_wr`. */
  readonly early?: boolean;
}

/**
 * What a virtio device does on one machine.
 *
 * `save` and `restore` are for its own state, and that holds no chain. After a restore, the chains
 * that were in flight come again from their start: to `request`, or first in the `Supply`.
 */
export interface VirtioBehavior extends ModuleInstance {
  /** The device's own feature bits, by name. Any bit up to 1023 will do. */
  features?: Readonly<Record<string, number>>;
  /** For a feature, others of which the driver must accept at least one with it. */
  featureNeeds?: Readonly<Record<string, readonly string[]>>;
  /** The configuration space. Its length must not change. */
  config?(): Uint8Array;
  /** With these, the checker holds the driver to the fields' widths and rights. */
  configFields?: readonly ConfigField[];
  /** The driver wrote to the configuration space: to a writable field, if fields are declared. */
  writeConfig?(offset: number, bytes: Uint8Array): void;
  /** Serves a request. The chain is used when this returns, or when its promise resolves. */
  request?(chain: Chain): unknown;
  /**
   * An `onDemand` queue may have chains: the driver has notified it, or the device called `wake`.
   * The driver sees the chains that are used within one call all at once.
   */
  available?(supply: Supply): void;
  /** The features are settled and the device may use its queues. */
  ready?(): void;
  /** The driver has reset the device. Every chain is cancelled already. */
  reset?(): void;
  /** The driver has reset one queue, whose chains are cancelled already. */
  resetQueue?(queue: number): void;
  /** Writes the answer of a request that failed, for fault injection. By default there is none. */
  fail?(chain: Chain): void;
  /**
   * A few words for the inspector, such as "read 8 sectors at 2048". Of a used chain, only the
   * first 256 bytes can be read, and `answer` has the first 256 that the device wrote.
   */
  summarize?(chain: ChainReader, answer?: Uint8Array): string;
  /** Reasons for a stall that only the device knows, such as data with no buffer to go in. */
  diagnose?(): Problem[];
  /** Hears what the device passed to `announce`, in a replay too. */
  announced?(event: unknown): void;
  /** Methods and getters for scripts, which appear on `vm.device(name)`. */
  controls?: object;
}

/** A device's way to its driver. The methods may be called at any time. */
export interface VirtioContext {
  readonly name: string;
  /** The most descriptors that a ring may have. */
  readonly queueSize: number;
  /** From the `ready` hook until a reset. */
  readonly isReady: boolean;
  /** The driver has not accepted VERSION_1, so the legacy layouts hold. */
  readonly isLegacy: boolean;
  hasFeature(name: string): boolean;
  /** How many chains wait on a queue. */
  waiting(queue: number): number;
  /** Has `available` called for an `onDemand` queue soon, if the device is able to use it. */
  wake(queue: number): void;
  /** `config()` has changed: counts a generation, and interrupts the driver. */
  configChanged(): void;
  /** Records that the driver broke one of the definition's `rules`. `what` gives the values. */
  report(rule: string, what: string, queue?: number): void;
  /** Records plain data, and has `announced` called with it: for what a replay must repeat. */
  announce(event: unknown): void;
  /** The device cannot go on, through no fault of the driver: sets NEEDS_RESET. */
  needsReset(why: string): void;
}

/** What tells one kind of virtio device from another. */
export interface VirtioIdentity extends VirtioOptions {
  /** The virtio device ID, such as 4 for an entropy source. */
  id: number;
  /** Such as `blk`; by default, the name. */
  type?: string;
  /** The queues, in order. */
  queues: readonly (string | QueueDefinition)[];
  /** Whether it has a legacy form. By default it does if its ID is older than virtio 1. */
  legacy?: boolean;
  /** The device's own rules, by id. */
  rules?: Readonly<Record<string, Rule>>;
  /** How a snapshot makes a built-in device again. */
  recipe?: Recipe;
}

/** A virtio device. One with state of its own makes its behaviour in `setup`, once a machine. */
export type VirtioDefinition =
  & VirtioIdentity
  & (VirtioBehavior | {
    setup(vm: Machine, device: VirtioContext): VirtioBehavior | Promise<VirtioBehavior>;
  });
