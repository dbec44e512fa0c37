/** Moves the guest for gdb, both ways, and says in gdb's terms why it came to rest. */

import type { Hit, Hook, Vm } from "../../mod.ts";
import { readReadable } from "./memory.ts";

/** The kinds of `Z` packet, by number, with the word for each in a stop reply. */
const KINDS = [
  { word: "swbreak" },
  { word: "hwbreak" },
  { word: "watch", access: "write" },
  { word: "rwatch", access: "read" },
  { word: "awatch", access: "any" },
] as const;

/** Stop replies, by gdb's own numbers for signals. */
const INTERRUPTED = "T02";
const TRAPPED = "T05";
const CRASHED = "T0b";
const DIED_OF_CRASH = "X0b", KILLED = "X09", EXITED = "W00";
const START_OF_HISTORY = `${TRAPPED}replaylog:begin;`;

interface Point {
  readonly hook: Hook;
  readonly word: string;
  readonly address: number;
  /** For a watchpoint. */
  readonly length?: number;
}

export class Execution implements Disposable {
  /** Whether a step may go into an interrupt's handler. */
  stepsTakeInterrupts = false;
  readonly #vm: Vm;
  readonly #say: (text: string) => void;
  readonly #points = new Map<string, Point>();
  #motion = new AbortController();

  /** `say` prints on gdb's console. */
  constructor(vm: Vm, say: (text: string) => void) {
    this.#vm = vm;
    this.#say = say;
  }

  /** Returns false for a kind that it does not know. */
  insert(kind: number, address: number, length: number): boolean {
    if (!(kind in KINDS)) return false;
    this.remove(kind, address, length);
    const { word, access } = { access: undefined, ...KINDS[kind] };
    const point = access
      ? { hook: this.#vm.watch(address, length, { access }), word, address, length }
      : { hook: this.#vm.breakpoint(address), word, address };
    this.#points.set(`${kind},${address},${length}`, point);
    return true;
  }

  remove(kind: number, address: number, length: number): void {
    const key = `${kind},${address},${length}`;
    this.#points.get(key)?.hook[Symbol.dispose]();
    this.#points.delete(key);
  }

  /** The stop reply for a guest that has not been asked to move. */
  state(): string {
    return this.#vm.exit ? this.#ending() : TRAPPED;
  }

  async forwards(how: "step" | "continue"): Promise<string> {
    const vm = this.#vm;
    if (vm.exit) return vm.crash ? DIED_OF_CRASH : this.#ending();
    let hit: Hit | undefined;
    using _listener = vm.on("hit", (next) => hit = this.#pointOf(hit) ? hit : next);
    const finished = await this.#move((options) => {
      if (how === "continue") return vm.run(options);
      return this.stepsTakeInterrupts ? vm.step(1, options) : vm.stepAlone(options);
    });
    if (vm.exit) return this.#ending();
    if (hit) return this.#reasonFor(hit);
    return finished && how === "step" ? TRAPPED : INTERRUPTED;
  }

  async backwards(how: "step" | "continue"): Promise<string> {
    const vm = this.#vm;
    if (!vm.history) {
      this.#say("The machine keeps no history; start it with --history.\n");
      return START_OF_HISTORY;
    }
    let reply = INTERRUPTED;
    await this.#move(async (options) => {
      reply = how === "step" ? await this.#stepBack() : await this.#runBack(options);
    });
    return reply;
  }

  interrupt(): void {
    this.#motion.abort();
  }

  [Symbol.dispose](): void {
    this.interrupt();
    for (const { hook } of this.#points.values()) hook[Symbol.dispose]();
    this.#points.clear();
  }

  /** Returns false if the motion was cut short. */
  async #move(motion: (options: { signal: AbortSignal }) => Promise<unknown>): Promise<boolean> {
    const { signal } = this.#motion = new AbortController();
    try {
      await motion({ signal });
      return true;
    } catch (error) {
      await this.#vm.pause();
      if (!signal.aborted && !this.#vm.exit) this.#say(`${error}\n`);
      return false;
    }
  }

  /** No hook fires on a step back, so a write shows only by what it changed. */
  async #stepBack(): Promise<string> {
    const vm = this.#vm;
    if (vm.instructions <= vm.history!.start) return START_OF_HISTORY;
    const watched = [...this.#points.values()].filter(({ word, length }) =>
      length && word !== "rwatch"
    );
    const before = watched.map((point) => this.#content(point));
    await vm.stepBack(1);
    const changed = watched.find((point, index) => this.#content(point) !== before[index]);
    return changed ? stopAt(changed) : TRAPPED;
  }

  async #runBack(options: { signal: AbortSignal }): Promise<string> {
    const hit = await this.#vm.runBack(options);
    return hit ? this.#reasonFor(hit) : START_OF_HISTORY;
  }

  #content({ address, length = 0 }: Point): string {
    return readReadable(this.#vm, address, length).toHex();
  }

  #pointOf(hit: Hit | undefined): Point | undefined {
    return this.#points.values().find(({ hook }) => hook === hit?.hook);
  }

  #reasonFor(hit: Hit): string {
    const point = this.#pointOf(hit);
    if (point) return stopAt(point, hit.address);
    this.#say(`${hit}\n`);
    return TRAPPED;
  }

  /** A guest that has crashed is still there to be looked at. */
  #ending(): string {
    const { reason } = this.#vm.exit!;
    if (reason === "crash") return CRASHED;
    return reason === "killed" ? KILLED : EXITED;
  }
}

/** gdb checks each watchpoint that holds the address, and they may overlap. */
function stopAt({ word, address, length }: Point, accessed = address): string {
  return `${TRAPPED}${word}:${length ? Math.max(address, accessed).toString(16) : ""};`;
}
