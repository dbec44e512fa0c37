/** The machine's events. A listener that fails never reaches whoever emitted the event. */

import type { Events } from "./machine.ts";
import { Subscribers } from "./subscribers.ts";

type Listener<Name extends keyof Events> = (event: Events[Name]) => unknown;

/** These keep a script's own state true, or report its mistakes. */
const NEVER_MUTED: readonly (keyof Events)[] = ["restored", "live", "error"];

export class EventHub {
  readonly #listeners: { [Name in keyof Events]: Subscribers<Listener<Name>> } = {
    hypercall: new Subscribers(),
    trap: new Subscribers(),
    irq: new Subscribers(),
    io: new Subscribers(),
    output: new Subscribers(),
    notify: new Subscribers(),
    used: new Subscribers(),
    interrupt: new Subscribers(),
    status: new Subscribers(),
    finding: new Subscribers(),
    hit: new Subscribers(),
    oops: new Subscribers(),
    idle: new Subscribers(),
    pause: new Subscribers(),
    resume: new Subscribers(),
    restored: new Subscribers(),
    live: new Subscribers(),
    error: new Subscribers(),
    stopping: new Subscribers(),
    exit: new Subscribers(),
  };
  readonly #onError: (error: unknown, event: keyof Events) => void;
  /** Listeners that come after set-up are taken for scripts'. */
  #isSetUp = false;
  #muted = false;

  constructor(onError: (error: unknown, event: keyof Events) => void) {
    this.#onError = onError;
  }

  on<Name extends keyof Events>(name: Name, listener: Listener<Name>): Disposable {
    if (!Object.hasOwn(this.#listeners, name)) {
      const known = Object.keys(this.#listeners).join(", ");
      throw new RangeError(`there is no event "${name}"; the events are ${known}`);
    }
    if (typeof listener !== "function") throw new TypeError("a listener must be a function");
    const mayMute = this.#isSetUp && !NEVER_MUTED.includes(name);
    return this.#listeners[name].add(
      mayMute ? (event) => this.#muted || listener(event) : listener,
    );
  }

  endSetUp(): void {
    this.#isSetUp = true;
  }

  /** Until the result is disposed of, only modules hear events. */
  muteScripts(): Disposable {
    this.#muted = true;
    return { [Symbol.dispose]: () => void (this.#muted = false) };
  }

  emit<Name extends keyof Events>(name: Name, event: Events[Name]): void {
    for (const listener of this.#listeners[name].all) {
      guarded(() => listener(event), (error) => this.#onError(error, name));
    }
  }

  has(name: keyof Events): boolean {
    return this.#listeners[name].all.length > 0;
  }
}

/** Calls someone else's code, and hands on its exception whether it is thrown now or later. */
export function guarded(callback: () => unknown, onError: (error: unknown) => void): void {
  try {
    const result = callback();
    if (result instanceof Promise) result.catch(onError);
  } catch (error) {
    onError(error);
  }
}
