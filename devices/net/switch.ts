/** An Ethernet switch. Each card and each back end is a station on one. */

import { isMulticast, MAC_SIZE, readMac } from "./ethernet.ts";
import type { Packet } from "./packet.ts";

/** A guest can make up any number of addresses. */
const MOST_ADDRESSES = 4096;

/** What is at the far end of a cable. */
export interface Station {
  /** A card's own address. */
  readonly mac?: number;
  /** It would soon have to drop what it is given. When that passes, it calls `drained`. */
  readonly isFull?: boolean;
  receive(packet: Packet): void;
  /** Its cable may no longer be blocked. */
  resume?(): void;
}

/** A station's way to the others. */
export interface Cable {
  /** A sender that can wait should, until its `resume`. */
  readonly isBlocked: boolean;
  /** Whether anything else is on the switch. */
  readonly hasPeers: boolean;
  send(packet: Packet): void;
  drained(): void;
  unplug(): void;
}

const named = new Map<string, Switch>();

export class Switch {
  readonly #name: string | undefined;
  readonly #places = new Map<number, Station>();
  #stations: readonly Station[] = [];

  private constructor(name?: string) {
    this.#name = name;
  }

  /** All who give one name in this process get one switch. With no name, it is a new one. */
  static get(name?: string): Switch {
    if (name === undefined) return new Switch();
    if (!named.has(name)) named.set(name, new Switch(name));
    return named.get(name)!;
  }

  hasCard(mac: number): boolean {
    return this.#stations.some((station) => station.mac === mac);
  }

  plug(station: Station): Cable {
    this.#stations = [...this.#stations, station];
    this.#resumeAllBut(station);
    const isBlocked = (): boolean => this.#blocks(station);
    const hasPeers = (): boolean => this.#stations.length > 1;
    return {
      get isBlocked(): boolean {
        return isBlocked();
      },
      get hasPeers(): boolean {
        return hasPeers();
      },
      send: (packet) => this.#forward(station, packet),
      drained: () => this.#resumeAllBut(station),
      unplug: () => this.#unplug(station),
    };
  }

  /**
   * A card and its one back end wait for each other, and lose nothing. Anywhere else a full station
   * drops frames, so that a paused guest cannot hold up the others.
   */
  #blocks(sender: Station): boolean {
    if (this.#stations.length !== 2) return false;
    const receiver = this.#stations[this.#stations[0] === sender ? 1 : 0];
    return !!receiver.isFull && (sender.mac === undefined || receiver.mac === undefined);
  }

  #forward(sender: Station, packet: Packet): void {
    if (!this.#stations.includes(sender)) return;
    const source = readMac(packet.frame, MAC_SIZE);
    if (!isMulticast(source) && this.#places.get(source) !== sender) {
      if (this.#places.size >= MOST_ADDRESSES) this.#places.clear();
      this.#places.set(source, sender);
    }
    // Two stations are just a cable, which carries every frame.
    const known = this.#stations.length > 2 && this.#places.get(readMac(packet.frame));
    for (const station of known ? [known] : this.#stations) {
      if (station !== sender) station.receive(packet);
    }
  }

  #resumeAllBut(station: Station): void {
    for (const other of this.#stations) if (other !== station) other.resume?.();
  }

  #unplug(station: Station): void {
    if (!this.#stations.includes(station)) return;
    this.#stations = this.#stations.filter((other) => other !== station);
    for (const [mac, place] of this.#places) if (place === station) this.#places.delete(mac);
    if (this.#stations.length === 0 && this.#name !== undefined) named.delete(this.#name);
    this.#resumeAllBut(station);
  }
}
