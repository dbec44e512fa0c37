/** The bundled guest: the small lguest kernel of examples/guest/, with a disk and a network. */

import { blk } from "../devices/blk/blk.ts";
import { net } from "../devices/net/net.ts";
import type { Module } from "../runtime/module.ts";

/** Options to spread into those of `Vm.create`. */
export interface DemoGuest {
  /** An ELF file, with symbols. */
  kernel: URL;
  platform: "lguest";
  memory: string;
  /** A blank disk in memory, and a network card. The kernel also runs without them. */
  modules: Module[];
}

/**
 * A small lguest kernel that boots at once to a `guest# ` prompt on the console.
 *
 * ```ts
 * await using vm = await Vm.create(demoGuest());
 * ```
 */
export function demoGuest(): DemoGuest {
  return {
    kernel: new URL("../examples/guest/guest.elf", import.meta.url),
    platform: "lguest",
    memory: "16M",
    modules: [blk({ size: "1M" }), net({ handler: neighbour })],
  };
}

const NEIGHBOUR_MAC = Uint8Array.of(0x02, 0, 0, 0, 0, 0x02);
const NEIGHBOUR_IP = Uint8Array.of(10, 0, 2, 2);

/** Where the fields of a frame lie. */
const ETHERNET = { to: 0, from: 6, type: 12 };
const ARP = {
  type: 0x0806,
  operation: 20,
  senderMac: 22,
  senderIp: 28,
  targetMac: 32,
  targetIp: 38,
};
const IP = { type: 0x0800, protocol: 23, from: 26, to: 30 };
const ICMP = { protocol: 1, kind: 34, checksum: 36 };

const SHORTEST_QUESTION = 42;
const ARP_REQUEST = 1;
const ARP_REPLY = 2;
const ECHO_REQUEST = 0x0800;
const ECHO_REPLY = 0;

/** The other end of the wire, who answers ARP and ping at 10.0.2.2. */
function neighbour(frame: Uint8Array): Uint8Array | undefined {
  if (frame.length < SHORTEST_QUESTION) return undefined;
  const reply = frame.slice();
  const fields = new DataView(reply.buffer);
  const isForUs = (at: number): boolean => NEIGHBOUR_IP.every((byte, i) => frame[at + i] === byte);
  /** Addresses the reply to whoever asked, and signs it. */
  const turnRound = (from: number, to: number, us: Uint8Array): void => {
    reply.copyWithin(to, from, from + us.length).set(us, from);
  };
  const type = fields.getUint16(ETHERNET.type);
  if (type === ARP.type && isForUs(ARP.targetIp)) {
    if (fields.getUint16(ARP.operation) !== ARP_REQUEST) return undefined;
    fields.setUint16(ARP.operation, ARP_REPLY);
    turnRound(ARP.senderMac, ARP.targetMac, NEIGHBOUR_MAC);
    turnRound(ARP.senderIp, ARP.targetIp, NEIGHBOUR_IP);
  } else if (type === IP.type && isForUs(IP.to) && frame[IP.protocol] === ICMP.protocol) {
    if (fields.getUint16(ICMP.kind) !== ECHO_REQUEST) return undefined;
    fields.setUint16(ICMP.kind, ECHO_REPLY);
    // The checksum gains what the message has lost, with the carry added back in.
    const sum = fields.getUint16(ICMP.checksum) + ECHO_REQUEST;
    fields.setUint16(ICMP.checksum, sum + (sum >> 16));
    turnRound(IP.from, IP.to, NEIGHBOUR_IP);
  } else return undefined;
  turnRound(ETHERNET.from, ETHERNET.to, NEIGHBOUR_MAC);
  return reply;
}
