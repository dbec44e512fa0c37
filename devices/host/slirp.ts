/** libslirp: a router that turns a guest's IPv4 traffic into the host's ordinary sockets. */

import { viewOf } from "../../runtime/bytes.ts";
import { check, libc } from "./libc.ts";
import { openLibrary } from "./library.ts";
import { type Interest, POLL, pollNow, type Watch, watch } from "./poller.ts";
import { Slab } from "./slab.ts";

const SYMBOLS = {
  slirp_new: { parameters: ["buffer", "buffer", "pointer"], result: "pointer" },
  slirp_cleanup: { parameters: ["pointer"], result: "void" },
  slirp_input: { parameters: ["pointer", "buffer", "i32"], result: "void" },
  slirp_pollfds_fill: { parameters: ["pointer", "buffer", "function", "pointer"], result: "void" },
  slirp_pollfds_poll: { parameters: ["pointer", "i32", "function", "pointer"], result: "void" },
  slirp_add_hostfwd: { parameters: ["pointer", "i32", "u32", "i32", "u32", "i32"], result: "i32" },
} as const;

/** Offsets in `SlirpConfig`, version 1. */
const CONFIG = {
  VERSION: 0,
  RESTRICTED: 4,
  IPV4: 8,
  NETWORK: 12,
  NETMASK: 16,
  HOST: 20,
  FIRST_LEASE: 96,
  NAME_SERVER: 100,
  MTU: 136,
  MRU: 144,
  SIZE: 160,
};
/** Places in `SlirpCb`. The others are for IPv6's timers, or tell what `fill` finds out anyway. */
const CALLBACK = { SEND_PACKET: 0, CLOCK: 2, COUNT: 9 };
/** libslirp numbers the events in this order. */
const EVENTS = [POLL.IN, POLL.OUT, POLL.PRI, POLL.ERR, POLL.HUP];
const GUEST_ADDRESS = Uint8Array.of(10, 0, 2, 15);
const SOCKADDR_IN_SIZE = 16;
const LONGEST_WAIT_MS = 1000;
const LARGEST_MTU = 65521;

/** A port of the host that leads to one of the guest. */
export interface Forward {
  readonly protocol: "tcp" | "udp";
  readonly hostAddress: string;
  readonly hostPort: number;
  readonly guestPort: number;
}

type Callbacks = Record<
  "send" | "clock" | "ignore" | "addPoll" | "getEvents",
  { pointer: Deno.PointerObject; close(): void }
>;

let library: Deno.DynamicLibrary<typeof SYMBOLS>["symbols"];

export class Slirp {
  readonly #output: (frame: Uint8Array) => void;
  readonly #watch: Watch;
  /** Frames wait here until libslirp has returned, as it must not be entered twice. */
  readonly #frames: Uint8Array[] = [];
  readonly #slab = new Slab();
  #interests: Interest[] = [];
  #found: number[] = [];
  #timer: ReturnType<typeof setTimeout> | undefined;
  #isTurnDue = false;
  /** libslirp asks the time for each frame. One answer does until it returns. */
  #now: bigint | undefined;
  #slirp: Deno.PointerValue;
  /** libslirp keeps the address of this table. */
  readonly #table = new BigUint64Array(new ArrayBuffer(8 * CALLBACK.COUNT));
  readonly #callbacks: Callbacks;

  constructor(restricted: boolean, mtu: number, output: (frame: Uint8Array) => void) {
    const purpose = "the NAT";
    libc(purpose);
    library ??= openLibrary("libslirp.so.0", SYMBOLS, purpose, "install the package libslirp0");
    this.#output = output;
    const { send, clock, ignore } = this.#callbacks = this.#makeCallbacks();
    this.#table.fill(Deno.UnsafePointer.value(ignore.pointer));
    this.#table[CALLBACK.SEND_PACKET] = Deno.UnsafePointer.value(send.pointer);
    this.#table[CALLBACK.CLOCK] = Deno.UnsafePointer.value(clock.pointer);
    this.#slirp = library.slirp_new(configuration(restricted, mtu), this.#table, null);
    this.#watch = watch(() => this.#interests, () => this.#turn());
  }

  /** The frame may hold a TCP segment of any size. */
  input(frame: Uint8Array): void {
    if (!this.#slirp) return;
    library.slirp_input(this.#slirp, frame as Uint8Array<ArrayBuffer>, frame.length);
    this.#flush();
    this.#turnSoon();
  }

  /** Returns the host's port, which the host picks if it is given as 0. */
  forward({ protocol, hostAddress, hostPort, guestPort }: Forward): number {
    const known = new Set(this.#interests.map(({ fd }) => fd));
    const [host, guest] = [Uint8Array.from(hostAddress.split("."), Number), GUEST_ADDRESS]
      .map((address) => viewOf(address).getUint32(0, true));
    const isUdp = Number(protocol === "udp");
    check(
      library.slirp_add_hostfwd(this.#slirp, isUdp, host, hostPort, guest, guestPort),
      `forward ${protocol} port ${hostPort} of ${hostAddress}`,
    );
    this.#fill();
    this.#turnSoon();
    const name = new Uint8Array(SOCKADDR_IN_SIZE);
    const { fd } = this.#interests.find(({ fd }) => !known.has(fd))!;
    libc().getsockname(fd, name, Uint32Array.of(name.length));
    return viewOf(name).getUint16(2);
  }

  async close(): Promise<void> {
    if (!this.#slirp) return;
    library.slirp_cleanup(this.#slirp);
    this.#slirp = null;
    clearTimeout(this.#timer);
    for (const callback of Object.values(this.#callbacks)) callback.close();
    await this.#watch.stop();
  }

  #makeCallbacks(): Callbacks {
    return {
      send: new Deno.UnsafeCallback(
        { parameters: ["pointer", "i32"], result: "i32" },
        (frame, length) => this.#keep(frame!, length),
      ),
      clock: new Deno.UnsafeCallback(
        { parameters: [], result: "i64" },
        () => this.#now ??= BigInt(Math.round(performance.now() * 1e6)),
      ),
      ignore: new Deno.UnsafeCallback({ parameters: [], result: "void" }, () => {}),
      addPoll: new Deno.UnsafeCallback(
        { parameters: ["i32", "i32"], result: "i32" },
        (fd, wanted) => {
          const events = EVENTS.reduce((all, event, bit) => all | (wanted >> bit & 1) * event, 0);
          return this.#interests.push({ fd, events }) - 1;
        },
      ),
      getEvents: new Deno.UnsafeCallback(
        { parameters: ["i32"], result: "i32" },
        (index) =>
          EVENTS.reduce((all, event, bit) => this.#found[index] & event ? all | 1 << bit : all, 0),
      ),
    };
  }

  #keep(pointer: Deno.PointerObject, length: number): number {
    const frame = this.#slab.take(length);
    libc().memcpy(frame, pointer, BigInt(length));
    this.#frames.push(frame);
    return length;
  }

  /** Asks what libslirp waits for. Returns the milliseconds until its next timer. */
  #fill(): number {
    const timeout = Uint32Array.of(LONGEST_WAIT_MS);
    this.#interests = [];
    library.slirp_pollfds_fill(this.#slirp, timeout, this.#callbacks.addPoll.pointer, null);
    return timeout[0];
  }

  #turnSoon(): void {
    if (this.#isTurnDue) return;
    this.#isTurnDue = true;
    queueMicrotask(() => this.#turn());
  }

  /** Serves the sockets and the timers. */
  #turn(): void {
    this.#isTurnDue = false;
    if (!this.#slirp) return;
    this.#fill();
    this.#found = pollNow(this.#interests);
    library.slirp_pollfds_poll(this.#slirp, 0, this.#callbacks.getEvents.pointer, null);
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.#turn(), this.#fill());
    this.#watch.refresh();
    this.#flush();
  }

  #flush(): void {
    this.#now = undefined;
    for (const frame of this.#frames.splice(0)) this.#output(frame);
  }
}

/** The same addresses as QEMU's, which guests' scripts often assume. */
function configuration(restricted: boolean, mtu: number): Uint8Array<ArrayBuffer> {
  const config = new Uint8Array(CONFIG.SIZE);
  config[CONFIG.VERSION] = 1;
  config[CONFIG.RESTRICTED] = Number(restricted);
  config[CONFIG.IPV4] = 1;
  config.set([10, 0, 2, 0], CONFIG.NETWORK);
  config.set([255, 255, 255, 0], CONFIG.NETMASK);
  config.set([10, 0, 2, 2], CONFIG.HOST);
  config.set([10, 0, 2, 3], CONFIG.NAME_SERVER);
  config.set(GUEST_ADDRESS, CONFIG.FIRST_LEASE);
  for (const field of [CONFIG.MTU, CONFIG.MRU]) {
    viewOf(config).setUint32(field, Math.min(mtu, LARGEST_MTU), true);
  }
  return config;
}
