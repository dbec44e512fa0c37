/** The named ways in for the outside world. All that passes them can be recorded and replayed. */

import { InputError } from "./errors.ts";
import { ExactLoop, FLUSH_DOOR } from "./exact-loop.ts";
import type { Input } from "./journal.ts";
import type { RunLoop } from "./run-loop.ts";

export class Doors {
  readonly #loop: RunLoop;
  readonly #exact: ExactLoop | undefined;
  readonly #receivers = new Map<string, (data: never) => unknown>();
  #asking = false;

  constructor(loop: RunLoop) {
    this.#loop = loop;
    const exact = this.#exact = loop instanceof ExactLoop ? loop : undefined;
    this.open(FLUSH_DOOR, () => exact?.runPosts(Infinity));
  }

  /** What goes through a `prompt` door does not wait for a paused guest to resume. */
  open<Data>(name: string, receive: (data: Data) => unknown, prompt = false): (data: Data) => void {
    if (typeof name !== "string" || typeof receive !== "function") {
      throw new TypeError("a door needs a name, and a function that receives its data");
    }
    if (this.#receivers.has(name)) {
      throw new InputError(`two doors are named "${name}"; rename one`);
    }
    this.#receivers.set(name, receive);
    return (data) => this.#loop.send({ door: name, data, prompt, apply: () => receive(data) });
  }

  /** Makes an input again from its record. Undefined if there is no such door. */
  input(door: string, data: unknown): Input | undefined {
    const receive = this.#receivers.get(door);
    return receive && { door, data, apply: () => receive(data as never) };
  }

  ask<Answer>(name: string, question: () => Answer): Answer {
    const loop = this.#exact;
    if (this.#asking || !loop?.isInside) return question();
    loop.expose();
    if (!loop.journal) return question();
    this.#asking = true;
    try {
      return loop.journal.answer(loop.position, name, question);
    } finally {
      this.#asking = false;
    }
  }
}
