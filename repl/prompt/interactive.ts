/** The prompt on a terminal: decides where each key goes. */

import { stripVTControlCharacters } from "node:util";
import type { Vm } from "../../mod.ts";
import { Ending, type Lifetime, STATUS } from "../lifetime.ts";
import {
  CTRL_C,
  ESCAPE_KEY,
  ESCAPE_KEY_NAME,
  lendDisplay,
  readInput,
  reclaimDisplay,
  setRaw,
  writeText,
} from "../terminal.ts";
import { printable } from "../text.ts";
import { complete } from "./complete.ts";
import { Editor } from "./editor.ts";
import { type FrontEnd, Session } from "./session.ts";
import { state } from "./views/machine.ts";

const PROMPT = "ringside> ";
const CONTINUATION = "      ... ";

const LINE_ENDS = [0x0a, 0x0d];

export class Interactive implements FrontEnd {
  readonly #vm: Vm;
  readonly #lifetime: Lifetime;
  readonly #session: Session;
  readonly #editor: Editor;
  /** Keys that came while a line was running. */
  #typeAhead: number[] = [];
  /** Set while the terminal is attached to the guest's console. */
  #detach: (() => void) | undefined;

  constructor(vm: Vm, lifetime: Lifetime) {
    this.#vm = vm;
    this.#lifetime = lifetime;
    // Before the session listens, so that its news comes after the console has gone.
    for (const event of ["exit", "hit", "pause"] as const) vm.on(event, () => this.#detach?.());
    this.#session = new Session(vm, lifetime, this);
    this.#editor = new Editor((line) => complete(line, vm, this.#session.scope.variables));
    lifetime.onInterrupt = () => this.#interrupt();
    // What listeners and plug-ins log must not land in the middle of a half-typed line.
    for (const method of ["log", "info", "debug", "warn", "error"] as const) {
      const original = console[method];
      console[method] = (...args: unknown[]) => this.#editor.above(() => original(...args));
    }
  }

  async run(): Promise<void> {
    setRaw(true);
    this.#readKeys();
    while (!this.#lifetime.signal.aborted) {
      const reading = this.#editor.read(this.#session.isContinuing ? CONTINUATION : PROMPT);
      this.#deliverKeys();
      const line = await reading;
      if (line === undefined) return writeText(Deno.stdout, "\n");
      await this.#session.enter(line);
    }
  }

  print(text: string): void {
    this.#editor.above(() => writeText(Deno.stdout, `${text}\n`));
  }

  printError = this.print;
  printAside = this.print;

  attachConsole(): Promise<void> {
    const diversion = this.#session.output.divert((bytes) => writeText(Deno.stdout, bytes));
    this.print(`[attached to the guest's console; ${ESCAPE_KEY_NAME} detaches]`);
    // The guest's prompt, if it is showing one.
    const { text } = this.#vm.console;
    const lastLine = stripVTControlCharacters(text.slice(text.lastIndexOf("\n") + 1));
    writeText(Deno.stdout, printable(lastLine.replaceAll("\r", "")));
    lendDisplay();
    const { promise, resolve } = Promise.withResolvers<void>();
    this.#detach = () => {
      this.#detach = undefined;
      diversion[Symbol.dispose]();
      reclaimDisplay();
      this.print("\n[detached]");
      resolve();
    };
    this.#deliverKeys();
    return promise;
  }

  killably<Result>(action: () => Result): Result {
    setRaw(false);
    this.#lifetime.releaseSignals();
    try {
      return action();
    } finally {
      this.#lifetime.catchSignals();
      setRaw(true);
    }
  }

  quit(): void {
    this.#lifetime.end(new Ending(STATUS.success));
  }

  async #readKeys(): Promise<void> {
    for await (const keys of readInput()) {
      for (const key of keys) {
        if (key === CTRL_C && !this.#detach) this.#interrupt();
        else this.#typeAhead.push(key);
      }
      this.#deliverKeys();
    }
    this.quit();
  }

  /** The editor gets one line at a time, as the next may be meant for the guest. */
  #deliverKeys(): void {
    const keys = this.#typeAhead;
    if (this.#detach) {
      const escape = keys.indexOf(ESCAPE_KEY);
      this.#vm.console.write(Uint8Array.from(keys.splice(0, escape < 0 ? keys.length : escape)));
      if (keys.shift() === ESCAPE_KEY) this.#detach();
    }
    while (this.#editor.isReading && keys.length > 0) {
      const length = keys.findIndex((key) => LINE_ENDS.includes(key)) + 1 || keys.length;
      this.#editor.type(Uint8Array.from(keys.splice(0, length)));
    }
  }

  #interrupt(): void {
    const wasRunning = this.#vm.state === "running";
    const wasIdle = this.#editor.isReading && this.#editor.isEmpty && !this.#session.isContinuing;
    this.#vm.pause();
    this.#detach?.();
    this.#typeAhead = [];
    this.#session.discard();
    this.#session.output.flush();
    if (this.#editor.isReading) this.#editor.cancel();
    else {
      this.#session.interrupt();
      this.print("^C");
    }
    if (wasRunning) this.print(state(this.#vm));
    else if (wasIdle) this.print("[quit or Ctrl-D leaves]");
  }
}
