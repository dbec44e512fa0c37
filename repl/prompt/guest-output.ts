/** Shows the guest's output beside the prompt: in whole lines, and as plain text. */

import { stripVTControlCharacters } from "node:util";
import type { Vm } from "../../mod.ts";
import { printable } from "../text.ts";

/** Output is shown this often. A line with no end, such as a prompt, waits for a quiet spell. */
const INTERVAL_MS = 50;
const LONGEST_LINE = 4096;

export class GuestOutput {
  shown = true;
  readonly #print: (text: string) => void;
  readonly #decoder = new TextDecoder();
  readonly #subscription: Disposable;
  #diverted: ((bytes: Uint8Array) => void) | undefined;
  #waiting = "";
  #timer: ReturnType<typeof setTimeout> | undefined;

  constructor(vm: Vm, print: (text: string) => void) {
    this.#print = print;
    this.#subscription = vm.on("output", ({ bytes }) => {
      if (this.#diverted) return this.#diverted(bytes);
      if (!this.shown) return;
      this.#waiting += this.#decoder.decode(bytes, { stream: true });
      this.#timer ??= setTimeout(() => this.#showLines(), INTERVAL_MS);
    });
  }

  /** Sends the output to `sink` as it is, until the result is disposed. */
  divert(sink: (bytes: Uint8Array) => void): Disposable {
    this.flush();
    this.#diverted = sink;
    return { [Symbol.dispose]: () => this.#diverted = undefined };
  }

  /** Shows all that waits, so that what is printed next comes after it. */
  flush(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    this.#show(this.#waiting.length);
  }

  /** The same, but for a line that has no end yet. */
  flushLines(): void {
    this.#show(this.#waiting.lastIndexOf("\n") + 1);
  }

  close(): void {
    this.#subscription[Symbol.dispose]();
    this.flush();
  }

  #showLines(): void {
    this.flushLines();
    const { length } = this.#waiting;
    if (length === 0 || length > LONGEST_LINE) return this.flush();
    this.#timer = setTimeout(
      () => this.#waiting.length === length ? this.flush() : this.#showLines(),
      INTERVAL_MS,
    );
  }

  #show(length: number): void {
    if (length === 0) return;
    const text = stripVTControlCharacters(this.#waiting.slice(0, length)).replaceAll("\r", "");
    this.#waiting = this.#waiting.slice(length);
    if (text) this.#print(printable(text.replace(/\n$/, "")));
  }
}
