/** What the author of a virtio device writes. None of it knows the transport or the ring layout. */

import type { Machine } from "../../runtime/machine.ts";
import type { ModuleInstance } from "../../runtime/module.ts";

/** How a virtio device is attached. `pci` is transitional: it serves both kinds of driver. */
export type TransportKind = "pci" | "pci-modern" | "pci-legacy";

/** The options that every virtio device takes. */
export interface VirtioOptions {
  /** By default its type and the first free number, such as `blk0`. */
  name?: string;
  /** `pci` by default. */
  transport?: TransportKind;
}

/** A request as two runs of bytes, however the driver split them over descriptors. */
export interface ChainReader {
  /** The index of the queue that it came by. */
  readonly queue: number;
  readonly readableLength: number;
  readonly writableLength: number;
  /** The next `length` bytes from the driver, or as many as are left; by default, all of them. */
  read(length?: number): Uint8Array;
}

/** A request that a device is serving. */
export interface Chain extends ChainReader {
  /**
   * Writes as much of `bytes` as fits, and returns how much that was. By default it goes on from
   * the last write. The driver is told how far the writes reached.
   */
  write(bytes: Uint8Array, offset?: number): number;
  /** Resolves once the writes so far are in guest memory: a long answer's back-pressure. */
  drained(): Promise<void>;
  /** Gives up on a request that has no answer: records a finding and sets NEEDS_RESET. */
  refuse(rule: string, message: string): void;
  /** After a reset, or once the chain is used, `read` throws and `write` does nothing. */
  readonly cancelled: boolean;
}

/** What a virtio device does on one machine. */
export interface VirtioBehavior extends ModuleInstance {
  /** The device's own feature bits, by name. */
  features?: Readonly<Record<string, number>>;
  /** The configuration space. Its length must not change. */
  config?(): Uint8Array;
  /** Serves a request. The chain is used when this returns, or when its promise resolves. */
  request(chain: Chain): unknown;
  /** A few words for the inspector, such as "read 8 sectors at 2048". */
  summarize?(chain: ChainReader): string;
}

/** What a device can ask about its driver. */
export interface VirtioContext {
  readonly name: string;
  hasFeature(name: string): boolean;
}

/** What tells one kind of virtio device from another. */
export interface VirtioIdentity extends VirtioOptions {
  /** The virtio device ID, such as 4 for an entropy source. */
  id: number;
  /** Such as `blk`; by default, the name. */
  type?: string;
  /** The names of the queues, in order. */
  queues: readonly string[];
}

/** A virtio device. One with state of its own makes its behaviour in `setup`, once a machine. */
export type VirtioDefinition =
  & VirtioIdentity
  & (VirtioBehavior | {
    setup(vm: Machine, device: VirtioContext): VirtioBehavior | Promise<VirtioBehavior>;
  });
