/** The virtio network device. */

import { InputError } from "../../runtime/errors.ts";
import type { Machine } from "../../runtime/machine.ts";
import type { Module } from "../../runtime/module.ts";
import type { Forward } from "../host/slirp.ts";
import type { VirtioBehavior, VirtioContext } from "../virtio/definition.ts";
import { virtioDevice } from "../virtio/device.ts";
import { attachBackends } from "./backends/attach.ts";
import type { Backend } from "./backends/backend.ts";
import { packetFromScript } from "./backends/handler.ts";
import { Card, type NetCounters } from "./card.ts";
import { MAC_PREFIX, parseMac, read32 } from "./ethernet.ts";
import { NETWORK_DEVICE_ID } from "./features.ts";
import { checkNetOptions, type NetOptions } from "./options.ts";
import { Capture } from "./pcap.ts";
import { NET_RULES } from "./rules.ts";
import { Switch } from "./switch.ts";

export type { FrameHandler } from "./backends/handler.ts";
export type { NetOptions };

const QUEUES = [
  { name: "receive", onDemand: true, buffers: "writable" },
  { name: "transmit", onDemand: true, buffers: "readable" },
  { name: "control", feature: "CTRL_VQ", optional: true, polled: true, notifiedEarly: true },
] as const;

/** What `vm.device("net0")` has besides a device's usual members. */
export interface NetControls {
  /** The card's address, which the driver may have changed. */
  readonly mac: string;
  /** Set it to pull the cable out or to put it back. */
  link: boolean;
  readonly counters: NetCounters;
  /** The name of the tap device. */
  readonly tap?: string;
  /** Where it listens, with the port that the host picked for a port of 0. */
  readonly address?: string;
  /** The NAT's forwards, with the port that the host picked for a port of 0. */
  readonly forwards?: readonly Forward[];
  /** Gives the guest an Ethernet frame. */
  send(frame: Uint8Array): void;
  /** Asks the driver to tell its peers where it is, as after a move to another network. */
  announce(): void;
}

/** A network card, such as `net({ nat: true })`. Linux calls the first one `eth0`. */
export function net(options: NetOptions = {}): Module {
  checkNetOptions(options);
  const { name, transport, packed, msix, queueSize } = options;
  return virtioDevice({
    ...{ name, transport, packed, msix, queueSize },
    type: "net",
    id: NETWORK_DEVICE_ID,
    queues: QUEUES,
    rules: NET_RULES,
    setup: (vm, device) => install(vm, device, options),
    recipe: { factory: "net", options: cardOptions(options) },
  });
}

/** A card from a snapshot comes back with nothing at the other end. */
export function reviveNet(options: Record<string, unknown>): Module {
  return net(cardOptions(options));
}

/** The options that say what the guest sees, and lead nowhere on the host. */
function cardOptions(options: NetOptions): Record<string, unknown> {
  const { name, transport, packed, msix, queueSize, mac, mtu, link, offloads } = options;
  return { name, transport, packed, msix, queueSize, mac, mtu, link, offloads };
}

async function install(
  vm: Machine,
  device: VirtioContext,
  given: NetOptions,
): Promise<VirtioBehavior> {
  const options: NetOptions = vm.replaying ? cardOptions(given) : given;
  const { mtu, link = true, offloads = true } = options;
  const fail = (error: unknown): void => vm.fail(error);
  const backends: Backend[] = [];
  const capture = options.pcap ? await Capture.open(options.pcap, fail) : undefined;
  const network = Switch.get(options.switch);
  const card = new Card(device, network, {
    mac: options.mac ? parseMac(options.mac)! : freeMac(vm, network),
    ...{ mtu, link, offloads },
    observe: (packet) => capture?.record(packet, vm.clock.wallTime()),
    troubles: () => backends.flatMap(({ trouble }) => trouble ?? []),
  });
  let closing: Promise<unknown> | undefined;
  const dispose = async (): Promise<void> => {
    card.unplug();
    capture?.close();
    await (closing ??= Promise.all(backends.map((backend) => backend.close())));
  };
  try {
    for await (const backend of attachBackends(network, options, fail)) backends.push(backend);
  } catch (error) {
    await dispose();
    throw error;
  }
  // A stopped machine may be kept for inspection while the next one takes its ports.
  vm.on("exit", dispose);
  return Object.assign(card, { controls: controlsOf(card, backends), dispose });
}

function freeMac(vm: Machine, network: Switch): number {
  // Machines with the same seed draw the same number.
  for (let suffix = read32(vm.random(4), 0);; suffix = (suffix + 1) >>> 0) {
    if (!network.hasCard(MAC_PREFIX + suffix)) return MAC_PREFIX + suffix;
  }
}

function controlsOf(card: Card, backends: readonly Backend[]): NetControls {
  const controls: NetControls = {
    get mac(): string {
      return card.mac;
    },
    get link(): boolean {
      return card.link;
    },
    set link(up: boolean) {
      if (typeof up !== "boolean") throw new InputError(`link is true or false, not ${typeof up}`);
      card.link = up;
    },
    get counters(): NetCounters {
      return card.counters;
    },
    send: (frame) => card.receive(packetFromScript(frame)),
    announce: () => card.askToAnnounce(),
  };
  return Object.assign(controls, ...backends.map(({ facts }) => facts));
}
