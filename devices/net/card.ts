/** The network card: what lies between the driver's queues and a switch. */

import { pack, u16 } from "../bytes.ts";
import type {
  Chain,
  ChainReader,
  ConfigField,
  Problem,
  Supply,
  VirtioBehavior,
  VirtioContext,
} from "../virtio/definition.ts";
import { ACK, serveCommand, summarizeCommand } from "./control.ts";
import { formatMac, MAC_SIZE, macBytes, readMac, STANDARD_MTU } from "./ethernet.ts";
import {
  BASIC_FEATURES,
  CONTROL,
  FEATURE_NEEDS,
  GUEST_OFFLOADS,
  MTU_FEATURE,
  OFFLOAD_FEATURES,
  RECEIVE,
  TRANSMIT,
} from "./features.ts";
import type { Packet } from "./packet.ts";
import { Receiver } from "./receive.ts";
import type { Report } from "./rules.ts";
import { accepts, initialSettings, type Settings } from "./settings.ts";
import { CARD_STATE } from "./state.ts";
import { summarizeChain } from "./summary.ts";
import type { Cable, Switch } from "./switch.ts";
import { readPacket } from "./transmit.ts";

const STATUS = { LINK_UP: 1, ANNOUNCE: 2 };

const CONFIG_FIELDS: readonly ConfigField[] = [
  { name: "mac", offset: 0, size: MAC_SIZE, bytes: true, writable: true },
  { name: "status", offset: 6, size: 2, feature: "STATUS" },
  { name: "max_virtqueue_pairs", offset: 8, size: 2, feature: "MQ" },
  { name: "mtu", offset: 10, size: 2, feature: "MTU" },
];

/** How many frames a card has handled. A packet that stands for several segments counts once. */
export interface NetCounters {
  sent: number;
  received: number;
  /** For want of a link, a driver or room, or because they were malformed. */
  dropped: number;
}

export interface CardSetup {
  readonly mac: number;
  readonly mtu: number | undefined;
  readonly link: boolean;
  readonly offloads: boolean;
  /** Hears of each packet that the driver sends or gets. */
  observe(packet: Packet): void;
  /** What is wrong beyond the switch. */
  troubles(): string[];
}

export class Card implements VirtioBehavior {
  readonly features: Record<string, number>;
  readonly featureNeeds = FEATURE_NEEDS;
  readonly configFields = CONFIG_FIELDS;
  readonly #device: VirtioContext;
  readonly #setup: CardSetup;
  readonly #receiver: Receiver;
  readonly #cable: Cable;
  /** The address that a reset goes back to. */
  #builtInMac: number;
  #settings: Settings;
  #link: boolean;
  #counters: NetCounters = { sent: 0, received: 0, dropped: 0 };
  #isHoldingBack = false;

  constructor(device: VirtioContext, network: Switch, setup: CardSetup) {
    this.#device = device;
    this.#setup = setup;
    this.#builtInMac = setup.mac;
    this.#settings = initialSettings(setup.mac);
    this.#link = setup.link;
    this.features = {
      ...BASIC_FEATURES,
      ...(setup.mtu && MTU_FEATURE),
      ...(setup.offloads && OFFLOAD_FEATURES),
    };
    const receiver = this.#receiver = new Receiver({
      device,
      mtu: this.#mtu,
      report: this.#reporter(RECEIVE),
      hasOffload: (name) =>
        device.hasFeature(name) && !(this.#settings.offloadsOff >> GUEST_OFFLOADS[name] & 1),
      delivered: (packet) => this.#count("received", packet),
      dropped: () => this.#counters.dropped++,
    });
    this.#cable = network.plug({
      mac: setup.mac,
      get isFull(): boolean {
        return receiver.isFull;
      },
      receive: (packet) => this.receive(packet),
      resume: () => this.#isHoldingBack && device.wake(TRANSMIT),
    });
  }

  get mac(): string {
    return formatMac(this.#settings.mac);
  }

  get counters(): NetCounters {
    return { ...this.#counters };
  }

  get link(): boolean {
    return this.#link;
  }

  set link(up: boolean) {
    if (up === this.#link) return;
    this.#link = up;
    if (!up) this.#dropWaiting();
    this.#device.configChanged();
  }

  get #mtu(): number {
    return this.#setup.mtu ?? STANDARD_MTU;
  }

  askToAnnounce(): void {
    if (!this.#device.hasFeature("GUEST_ANNOUNCE")) return;
    this.#settings.announce = true;
    this.#device.configChanged();
  }

  receive(packet: Packet): void {
    const device = this.#device;
    if (!this.#link || !device.isReady) return void this.#counters.dropped++;
    if (!accepts(this.#settings, packet.frame, device.hasFeature("CTRL_VLAN"))) return;
    this.#receiver.add(packet);
    device.wake(RECEIVE);
  }

  config(): Uint8Array {
    const { mac, announce } = this.#settings;
    const status = (this.#link ? STATUS.LINK_UP : 0) | (announce ? STATUS.ANNOUNCE : 0);
    return pack(macBytes(mac), u16(status), u16(1), u16(this.#mtu));
  }

  writeConfig(offset: number, bytes: Uint8Array): void {
    if (!this.#device.isLegacy) {
      return this.#reporter()("net-mac-written", `byte ${offset} of mac was written`);
    }
    const mac = macBytes(this.#settings.mac);
    mac.set(bytes.subarray(0, MAC_SIZE - offset), offset);
    this.#settings.mac = readMac(mac);
  }

  ready(): void {
    const device = this.#device;
    const report = this.#reporter();
    if (!device.hasFeature("MAC")) report("net-mac-not-accepted", `the device offers ${this.mac}`);
    if (this.#setup.mtu && !device.hasFeature("MTU")) {
      report("net-mtu-not-accepted", `the device offers an MTU of ${this.#mtu}`);
    }
  }

  reset(): void {
    this.#settings = initialSettings(this.#builtInMac);
    this.#dropWaiting();
  }

  available(supply: Supply): void {
    if (supply.queue === TRANSMIT) return this.#transmit(supply);
    const wasFull = this.#receiver.isFull;
    this.#receiver.deliver(supply);
    if (wasFull && !this.#receiver.isFull) this.#cable.drained();
  }

  request(chain: Chain): void {
    serveCommand(chain, this.#settings, this.#device, this.#reporter(CONTROL));
  }

  fail(chain: Chain): void {
    if (chain.queue === CONTROL) chain.write(Uint8Array.of(ACK.ERR));
  }

  summarize(chain: ChainReader, answer?: Uint8Array): string {
    if (chain.queue === CONTROL) return summarizeCommand(chain, answer);
    return summarizeChain(this.#device, chain, answer);
  }

  diagnose(): Problem[] {
    const problems: Problem[] = this.#setup.troubles()
      .map((message) => ({ rule: "net-back-end", message }));
    const add = (rule: string, message: string, queue?: number): unknown =>
      problems.push({ rule, message, queue });
    const { length } = this.#receiver.packets;
    if (!this.#link) add("net-link-down", "the link is down, so every frame is dropped");
    else if (!this.#cable.hasPeers && this.#counters.sent > 0) {
      add("net-no-peer", "nothing else is on this card's network, so what it sends goes nowhere");
    }
    if (this.#isHoldingBack) add("net-peer-stalled", "the peer has stopped reading", TRANSMIT);
    if (this.#settings.announce) {
      add("net-announce-unanswered", "the driver has not answered with ANNOUNCE_ACK", CONTROL);
    }
    const buffers = this.#device.waiting(RECEIVE);
    if (length > 0) {
      const message = `frames that wait: ${length}; receive buffers: ${buffers}`;
      add("no-receive-buffers", message, RECEIVE);
    } else if (buffers + this.#counters.received === 0) {
      const message = "the driver has offered no buffer to receive in; is the interface up?";
      add("no-receive-buffers", message, RECEIVE);
    }
    return problems;
  }

  describe(): object {
    return { mac: this.mac, link: this.#link, ...this.#counters };
  }

  save(): unknown {
    return {
      builtInMac: this.#builtInMac,
      link: this.#link,
      settings: structuredClone(this.#settings),
      counters: this.counters,
      waiting: structuredClone(this.#receiver.packets),
    };
  }

  restore(state: unknown): void {
    const { builtInMac, link, settings, counters, waiting } = CARD_STATE(state);
    this.#builtInMac = builtInMac;
    this.#link = link;
    this.#settings = settings;
    this.#counters = counters;
    this.#receiver.packets = waiting;
  }

  unplug(): void {
    this.#cable.unplug();
  }

  #transmit(supply: Supply): void {
    const report = this.#reporter(TRANSMIT);
    for (let chain; !this.#cable.isBlocked && (chain = supply.take());) {
      const packet = readPacket(chain, this.#device, this.#mtu, report);
      chain.use();
      if (packet && this.#link) {
        this.#count("sent", packet);
        this.#cable.send(packet);
      } else this.#counters.dropped++;
    }
    this.#isHoldingBack = this.#cable.isBlocked;
  }

  #count(counter: "sent" | "received", packet: Packet): void {
    this.#counters[counter]++;
    this.#setup.observe(packet);
  }

  #dropWaiting(): void {
    this.#counters.dropped += this.#receiver.packets.length;
    this.#receiver.packets = [];
    this.#cable.drained();
  }

  #reporter(queue?: number): Report {
    return (rule, what) => this.#device.report(rule, what, queue);
  }
}
