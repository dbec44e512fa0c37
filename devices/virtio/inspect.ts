/** A queue as plain data, with its requests decoded. Nothing here has a side effect. */

import type { ChainInfo, QueueInfo } from "../../runtime/machine.ts";
import { Run } from "./buffers.ts";
import { IdleChain } from "./chain.ts";
import type { Chain, VirtioBehavior } from "./definition.ts";
import type { UsedChain } from "./queue-state.ts";
import type { DriverMemory, Offer } from "./ring.ts";
import type { Transport } from "./transport.ts";
import type { Request, Virtqueue } from "./virtqueue.ts";

/** What it takes to decode a device's requests. */
export interface Decoder {
  readonly memory: DriverMemory;
  readonly behavior: VirtioBehavior;
  readonly transport: Transport;
}

/** The chain as its device is to see it. */
export function adapted({ transport }: Decoder, chain: Chain): Chain {
  return transport.adapt?.(chain) ?? chain;
}

export function summarizeOffer(device: Decoder, queue: number, offer: Offer): string {
  if (offer.problem) return `${offer.problem.rule}: ${offer.problem.message}`;
  const run = (writable: boolean): Run => new Run(device.memory, offer.buffers, writable);
  return summarize(device, new IdleChain(queue, run(false), run(true).length));
}

/** The driver has its buffers back, so this works from the bytes that were kept. */
export function summarizeUsed(device: Decoder, queue: number, used: UsedChain): string {
  const length = (writable: boolean): number =>
    new Run(device.memory, used.offer.buffers, writable).length;
  const read = (offset: number, count: number): Uint8Array =>
    used.request.slice(offset, offset + count);
  const chain = new IdleChain(queue, { length: length(false), read }, length(true));
  return summarize(device, chain, used.answer);
}

function summarize(device: Decoder, chain: Chain, answer?: Uint8Array): string {
  const sizes = `${chain.readableLength} bytes to read, ${chain.writableLength} to write`;
  try {
    return device.behavior.summarize?.(adapted(device, chain), answer) ?? sizes;
  } catch (error) {
    return `${sizes}; summarize threw ${error}`;
  }
}

function chainInfo({ head, buffers, indirect, problem }: Offer, summary: string): ChainInfo {
  return {
    head,
    buffers: buffers.map((buffer) => ({ ...buffer })),
    summary,
    ...indirect && { indirect },
    ...problem && { broken: problem.rule },
  };
}

export function inspectQueue(
  device: Decoder,
  queue: Virtqueue,
  faultOf: (request: Request) => string | undefined,
): QueueInfo {
  const { index, setup, state } = queue;
  const offered = (offer: Offer): ChainInfo =>
    chainInfo(offer, summarizeOffer(device, index, offer));
  const requests = (taken: boolean): ChainInfo[] =>
    queue.requests.toArray().filter((request) => request.taken === taken).map((request) => {
      const fault = faultOf(request);
      return { ...offered(request.offer), ...fault && { fault } };
    });
  return {
    layout: queue.layout,
    size: setup.size,
    ready: queue.isEnabled,
    ...queue.ring?.indices() ?? { availIndex: 0, usedIndex: 0 },
    interrupts: queue.ring?.wish() ?? "on",
    areas: { descriptor: setup.descriptorArea, driver: setup.driverArea, device: setup.deviceArea },
    counts: { ...state.counts },
    pending: [...requests(false), ...queue.offers().map(offered)],
    inFlight: requests(true),
    used: state.history.map((used) => ({
      ...chainInfo(used.offer, summarizeUsed(device, index, used)),
      written: used.length,
    })),
  };
}
