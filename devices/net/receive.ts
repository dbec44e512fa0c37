/** Holds the frames that are on their way in, and puts them in the driver's buffers. */

import { MIB } from "../../runtime/size.ts";
import type { Supply, VirtioContext } from "../virtio/definition.ts";
import { type Framing, wrongFraming } from "../virtio/framing.ts";
import { coalesce } from "./coalesce.ts";
import { ETHERNET_HEADER_SIZE, STANDARD_MTU } from "./ethernet.ts";
import type { GUEST_OFFLOADS } from "./features.ts";
import { wireFrames } from "./offload.ts";
import { encodeHeader, type Packet } from "./packet.ts";
import type { Report } from "./rules.ts";
import { headerSize } from "./transmit.ts";

/** Past the first, a back end waits. Past the second, frames are dropped. */
const FULL_BYTES = MIB;
const MOST_BYTES = 8 * MIB;
/** What keeping a packet costs besides its bytes, so that tiny ones count too. */
const PACKET_OVERHEAD = 256;
/** The frame that a driver which takes large segments must have room for. */
const LARGE_FRAME = 65550;

/** What the receiver needs of its card. */
export interface ReceiverOwner {
  readonly device: VirtioContext;
  readonly mtu: number;
  readonly report: Report;
  hasOffload(name: keyof typeof GUEST_OFFLOADS): boolean;
  delivered(packet: Packet): void;
  dropped(): void;
}

export class Receiver {
  readonly #owner: ReceiverOwner;
  #packets: Packet[] = [];
  #cost = 0;

  constructor(owner: ReceiverOwner) {
    this.#owner = owner;
  }

  get packets(): readonly Packet[] {
    return this.#packets;
  }

  set packets(packets: readonly Packet[]) {
    this.#packets = [...packets];
    this.#cost = costOf(packets);
  }

  get isFull(): boolean {
    return this.#cost >= FULL_BYTES;
  }

  add(packet: Packet): void {
    if (this.#cost >= MOST_BYTES) return this.#owner.dropped();
    this.#packets.push(packet);
    this.#cost += packet.frame.length + PACKET_OVERHEAD;
  }

  deliver(supply: Supply): void {
    const packets = this.#packets;
    let joins = this.#owner.hasOffload("GUEST_TSO4") && this.#owner.hasOffload("GUEST_CSUM");
    let done = 0;
    while (done < packets.length && supply.peek()) {
      const [packet, count] = joins ? coalesce(packets, done) : [packets[done], 1];
      const outcome = this.#suitsDriver(packet) ? this.#place(packet, supply) : "unsuitable";
      if (outcome === "done") done += count;
      else if (count > 1) joins = false;
      else if (outcome === "later") break;
      else if (packet.segments || (packet.checksum && outcome === "unsuitable")) {
        const finished = wireFrames(packet).map((frame) => ({ frame, verified: true }));
        packets.splice(done, 1, ...finished);
        this.#cost += costOf(finished) - costOf([packet]);
        joins = false;
      } else {
        this.#owner.dropped();
        done++;
      }
    }
    this.#cost -= costOf(packets.splice(0, done));
  }

  #suitsDriver({ checksum, segments }: Packet): boolean {
    const owner = this.#owner;
    if (checksum && !owner.hasOffload("GUEST_CSUM")) return false;
    if (!segments) return true;
    return owner.hasOffload(`GUEST_TSO${segments.version}`) &&
      (!segments.ecn || owner.hasOffload("GUEST_ECN"));
  }

  #place(packet: Packet, supply: Supply): "done" | "later" | "too large" {
    const { device, report } = this.#owner;
    const size = headerSize(device);
    const count = this.#countBuffers(supply, size, packet.frame.length);
    if (typeof count === "string") return count;
    const verified = packet.verified && this.#owner.hasOffload("GUEST_CSUM");
    const header = encodeHeader({ ...packet, verified }, count);
    // A buffer that can be merged may hold no header at all, so no driver sets one apart in it.
    const isFramed = ({ writable }: Framing): boolean =>
      writable[0] === size || device.hasFeature("MRG_RXBUF");
    let rest = packet.frame;
    for (let index = 0; index < count; index++) {
      const chain = supply.take();
      // An injected fault can take a chain that was there to be seen.
      if (!chain) break;
      if (index === 0) chain.write(size === header.length ? header : header.subarray(0, size));
      const wrong = wrongFraming(device, chain, isFramed);
      if (wrong) report("net-legacy-framing", wrong);
      rest = rest.subarray(chain.handOver(rest));
      chain.use();
    }
    this.#owner.delivered(packet);
    return "done";
  }

  /** How many of the waiting chains a frame would fill. */
  #countBuffers(supply: Supply, header: number, frame: number): number | "later" | "too large" {
    const { device, mtu, report } = this.#owner;
    const merges = device.hasFeature("MRG_RXBUF");
    let room = 0;
    for (let count = 0; count < (merges ? supply.size : 1);) {
      const length = supply.peek(count)?.writableLength;
      if (length === undefined) return "later";
      if (length < header) {
        report("net-no-room-for-header", `a receive chain has ${length} bytes`);
        if (count === 0) {
          supply.take()?.use();
          continue;
        }
      }
      if (!merges) this.#checkRoom(length, header);
      room += length;
      count++;
      if (room >= header + frame) return count;
    }
    if (merges && device.hasFeature("MTU") && frame <= ETHERNET_HEADER_SIZE + mtu) {
      report("net-no-room-for-mtu", `a whole ring of buffers has ${room} bytes; the MTU is ${mtu}`);
    }
    return "too large";
  }

  #checkRoom(length: number, header: number): void {
    const { device, mtu, report } = this.#owner;
    const takesLarge = device.hasFeature("GUEST_TSO4") || device.hasFeature("GUEST_TSO6");
    const advised = header + (takesLarge ? LARGE_FRAME : ETHERNET_HEADER_SIZE + STANDARD_MTU);
    if (device.hasFeature("MTU") && length < header + ETHERNET_HEADER_SIZE + mtu) {
      report("net-no-room-for-mtu", `a receive chain has ${length} bytes; the MTU is ${mtu}`);
    } else if (length < advised) {
      report("net-small-receive-buffer", `a receive chain has ${length} bytes, not ${advised}`);
    }
  }
}

function costOf(packets: readonly Packet[]): number {
  return packets.reduce((cost, { frame }) => cost + frame.length + PACKET_OVERHEAD, 0);
}
