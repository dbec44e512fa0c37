/** The virtio entropy device. */

import type { Machine } from "../../runtime/machine.ts";
import type { Module } from "../../runtime/module.ts";
import { KIB } from "../../runtime/size.ts";
import { checkOptions } from "../options.ts";
import type { VirtioBehavior, VirtioOptions } from "../virtio/definition.ts";
import { VIRTIO_OPTIONS, virtioDevice } from "../virtio/device.ts";

const ENTROPY_DEVICE_ID = 4;
/** A device may fill less than it is offered (virtio 1.2, section 5.4.6.2). */
const MOST_AT_ONCE = 64 * KIB;

/** A source of random bytes, Linux's `/dev/hwrng`. With the machine's `seed`, they repeat. */
export function rng(options: VirtioOptions = {}): Module {
  checkOptions("rng", options, VIRTIO_OPTIONS);
  const module = virtioDevice({
    ...options,
    type: "rng",
    id: ENTROPY_DEVICE_ID,
    queues: [{ name: "requests", buffers: "writable" }],
    setup: (vm: Machine): VirtioBehavior => ({
      request: (chain) => chain.handOver(vm.random(Math.min(chain.writableLength, MOST_AT_ONCE))),
      summarize: (chain) => `${chain.writableLength} random bytes`,
    }),
  });
  return { ...module, recipe: { factory: "rng", options: { ...options } } };
}
