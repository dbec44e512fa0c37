/** One port between its two queues and the host's end: the bytes on their way, and who has it open. */

import { ByteQueue } from "../../runtime/byte-queue.ts";
import { saved } from "../../runtime/saved.ts";
import { MIB } from "../../runtime/size.ts";
import { pack, u16 } from "../bytes.ts";
import type { Chain, Problem, Supply, VirtioContext } from "../virtio/definition.ts";
import { CONTROL_RECEIVE, encodeControl, receiveQueue } from "./protocol.ts";
import type { PortEnd, PortLink } from "./types.ts";

/** A paused end is still given what is in the ring, up to this much, so that none is lost at a stop. */
const MAX_WHILE_PAUSED = 32 * MIB;

/** What the driver has yet to be told of a port, in the order of telling. */
const NEWS = ["add", "console", "size", "close", "open", "name"] as const;
type News = typeof NEWS[number];

export interface LineIdentity {
  readonly id: number;
  readonly name: string | undefined;
  readonly isConsole: boolean;
}

export const SAVED_LINE = saved.object({
  id: saved.count,
  name: saved.optional(saved.text),
  isConsole: saved.flag,
  size: saved.list(saved.u16, 2),
  isReady: saved.flag,
  guestOpen: saved.flag,
  hostOpen: saved.flag,
  news: saved.list(saved.oneOf(...NEWS)),
  input: saved.bytes(),
  held: saved.count,
});
type SavedLine = ReturnType<typeof SAVED_LINE>;

export class Line implements PortLink, LineIdentity {
  readonly id: number;
  readonly name: string | undefined;
  readonly isConsole: boolean;
  end: PortEnd | undefined;
  /** More input, which is taken only when the guest has room for it. */
  source: ((limit: number) => Uint8Array) | undefined;
  /** Columns, then rows. */
  size = [0, 0];
  /** The driver has answered DEVICE_ADD. */
  isReady = false;
  guestOpen = false;
  hostOpen = true;
  #news = new Set<News>(["add"]);
  readonly #input = new ByteQueue();
  #paused = false;
  #sinceThePause = 0;
  /** Read and passed on already, and kept from the driver as back-pressure. */
  #held: Chain[] = [];
  /** After a restore those come again, and must not be passed on twice. */
  #repeats = 0;

  constructor(private readonly device: VirtioContext, { id, name, isConsole }: LineIdentity) {
    this.id = id;
    this.name = name;
    this.isConsole = isConsole;
  }

  get pending(): number {
    return this.#input.length;
  }

  get isAnnounced(): boolean {
    return !this.#news.has("add");
  }

  send(bytes: Uint8Array): void {
    this.#input.push(bytes);
    this.wake();
  }

  setOpen(open: boolean): void {
    if (this.isConsole || open === this.hostOpen) return;
    this.hostOpen = open;
    if (!open && this.pending === 0) this.#news.delete("open");
    this.#tell(open ? "open" : "close");
  }

  setPaused(paused: boolean): void {
    if (paused === this.#paused) return;
    this.#paused = paused;
    if (paused) return;
    this.#sinceThePause = 0;
    for (const chain of this.#held.splice(0)) chain.use();
    this.device.wake(receiveQueue(this.id) + 1);
  }

  resize(columns: number, rows: number): void {
    this.size = [columns, rows];
    this.#tell("size");
    if (this.id === 0) this.device.configChanged();
  }

  wake(): void {
    this.device.wake(receiveQueue(this.id));
  }

  /** Linux throws away what arrives while no program has the port open, so input waits for one. */
  fill(supply: Supply): void {
    const hadInput = this.pending > 0;
    while (this.guestOpen) {
      const room = supply.peek()?.writableLength;
      if (room === undefined) break;
      const bytes = this.pending > 0 ? this.#input.take(room) : this.source?.(room);
      if (!bytes?.length && room > 0) break;
      const chain = supply.take()!;
      if (bytes) chain.handOver(bytes);
      chain.use();
    }
    if (!hadInput || this.pending > 0) return;
    if (this.#news.has("close")) this.device.wake(CONTROL_RECEIVE);
    this.end?.drained?.();
  }

  empty(supply: Supply, passOn: (bytes: Uint8Array) => void): void {
    for (let taken = 0; this.#sinceThePause < MAX_WHILE_PAUSED;) {
      // The end hears of these bytes, and can pause, only after this call.
      if (taken >= MAX_WHILE_PAUSED) return this.device.wake(supply.queue);
      const chain = supply.take();
      if (!chain) return;
      taken += chain.readableLength;
      if (this.#repeats > 0) this.#repeats--;
      else if (chain.readableLength > 0) passOn(chain.read());
      if (this.#paused) {
        this.#sinceThePause += chain.readableLength;
        this.#held.push(chain);
      } else chain.use();
    }
  }

  /** The driver has set the port up. "open" comes before "name", as programs wait for the name. */
  becomeReady(): void {
    this.isReady = true;
    if (this.isConsole) this.#tell("console");
    if (this.size[0] > 0) this.#tell("size");
    // Input that was queued before a close must not meet an end of file first.
    if (this.hostOpen || this.pending > 0) this.#tell("open");
    if (!this.hostOpen && this.pending > 0) this.#tell("close");
    if (this.name !== undefined) this.#tell("name");
  }

  /** Takes the next control message about this port, if there is one. */
  nextMessage(): Uint8Array | undefined {
    const news = NEWS.find((news) => this.#news.has(news) && (news !== "close" || !this.pending));
    if (!news) return undefined;
    this.#news.delete(news);
    switch (news) {
      case "add":
        return encodeControl(this.id, "DEVICE_ADD");
      case "console":
        return encodeControl(this.id, "CONSOLE_PORT");
      case "size":
        return encodeControl(this.id, "RESIZE", 0, pack(...this.size.map(u16)));
      case "close":
        if (this.hostOpen) this.#news.add("open");
        else this.#news.delete("open");
        return encodeControl(this.id, "PORT_OPEN", 0);
      case "open":
        return encodeControl(this.id, "PORT_OPEN", 1);
      case "name":
        return encodeControl(this.id, "PORT_NAME", 1, new TextEncoder().encode(this.name));
    }
  }

  get hasNews(): boolean {
    return this.#news.size > (this.#news.has("close") && this.pending > 0 ? 1 : 0);
  }

  diagnose(): Problem[] {
    const queue = receiveQueue(this.id);
    const problem = (rule: string, why: string, onQueue = queue): Problem[] => {
      return [{ rule, message: `port ${this.name ?? this.id} ${why}`, queue: onQueue }];
    };
    if (this.#held.length > 0) {
      return problem("console-reader-slow", "has output that the host has yet to read", queue + 1);
    }
    if (this.device.hasFeature("MULTIPORT") && !this.isReady) {
      return problem("console-port-not-ready", "was added, and the driver has not sent PORT_READY");
    }
    if (this.isConsole && this.isReady && !this.guestOpen) {
      return problem("console-port-closed", "is a terminal, and the driver owes it a PORT_OPEN");
    }
    if (this.pending === 0) return [];
    const waiting = `has ${this.pending} bytes of input`;
    if (!this.guestOpen) return problem("console-port-closed", `${waiting}, and is not open`);
    if (this.device.waiting(queue) > 0) return [];
    return problem("no-receive-buffers", `${waiting}, and no buffer to put them in`);
  }

  /** The chains of the transmit queue are cancelled. */
  forgetChains(): void {
    this.#held = [];
    this.#repeats = 0;
  }

  reset(): void {
    this.forgetChains();
    this.isReady = false;
    this.#news = new Set(["add"]);
  }

  save(): SavedLine {
    const { id, name, isConsole, size, isReady, guestOpen, hostOpen } = this;
    const input = this.#input.take();
    this.#input.push(input);
    const held = this.#held.length + this.#repeats;
    const news = [...this.#news];
    return { id, name, isConsole, size, isReady, guestOpen, hostOpen, news, input, held };
  }

  /** The host's end is not the one that was saved, so the driver is told how it is now. */
  restore(state: SavedLine): void {
    this.size = state.size;
    this.isReady = state.isReady;
    this.guestOpen = state.guestOpen;
    this.#news = new Set(state.news);
    this.#input.take();
    this.#input.push(state.input);
    this.#held = [];
    this.#repeats = state.held;
    if (state.hostOpen !== this.hostOpen) this.#tell(this.hostOpen ? "open" : "close");
  }

  #tell(news: News): void {
    if (!this.isReady) return;
    this.#news.add(news);
    this.device.wake(CONTROL_RECEIVE);
  }
}
