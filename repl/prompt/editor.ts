/** A line editor that other text can be printed above. */

import {
  clearScreenDown,
  createInterface,
  cursorTo,
  type Interface,
  moveCursor,
} from "node:readline";
import { PassThrough, Writable } from "node:stream";
import { writeText } from "../terminal.ts";
import { HISTORY_SIZE, loadHistory, saveToHistory } from "./history.ts";

const DEFAULT_COLUMNS = 80;

/** Gets its keys through `type`, so that its owner can send them elsewhere instead. */
export class Editor {
  readonly #keys = new PassThrough();
  readonly #screen: Writable;
  readonly #readline: Interface;
  #onLine: ((line: string | undefined) => void) | undefined;

  constructor(completer: (line: string) => [string[], string]) {
    this.#screen = new Writable({
      write(bytes, _encoding, done): void {
        writeText(Deno.stdout, bytes);
        done();
      },
    });
    Object.defineProperty(this.#screen, "columns", { get: columns });
    this.#readline = createInterface({
      input: this.#keys,
      output: this.#screen,
      terminal: true,
      completer,
      history: loadHistory(),
      historySize: HISTORY_SIZE,
      // A pasted CR LF is one line end, however long the line takes to run.
      crlfDelay: Infinity,
    });
    this.#readline.on("line", (line) => {
      if (line.trim()) saveToHistory(line);
      this.#finish(line);
    });
    this.#readline.on("close", () => this.#finish(undefined));
    // Without a listener, Ctrl-Z would suspend the process with the terminal still raw.
    this.#readline.on("SIGTSTP", () => {});
  }

  /** Whether a prompt is on the screen. */
  get isReading(): boolean {
    return this.#onLine !== undefined;
  }

  get isEmpty(): boolean {
    return this.#readline.line === "";
  }

  /** Resolves with the next line, or with undefined at Ctrl-D. */
  read(prompt: string): Promise<string | undefined> {
    this.#readline.setPrompt(prompt);
    this.#readline.prompt();
    return new Promise((resolve) => this.#onLine = resolve);
  }

  type(keys: Uint8Array): void {
    this.#keys.write(keys);
  }

  /** Leaves the line on the screen, and ends the `read` with an empty one. */
  cancel(): void {
    this.#readline.write(null, { ctrl: true, name: "e" });
    writeText(Deno.stdout, "^C\n");
    Object.assign(this.#readline, { line: "", cursor: 0, prevRows: 0, historyIndex: -1 });
    this.#finish("");
  }

  /** Takes the prompt off the screen while `print` writes whole lines. */
  above(print: () => void): void {
    if (!this.isReading) return print();
    const { rows } = this.#readline.getCursorPos();
    moveCursor(this.#screen, 0, -rows);
    cursorTo(this.#screen, 0);
    clearScreenDown(this.#screen);
    print();
    // readline starts by moving up to where it believes that the prompt begins.
    writeText(Deno.stdout, "\n".repeat(rows));
    this.#readline.prompt(true);
  }

  #finish(line: string | undefined): void {
    this.#onLine?.(line);
    this.#onLine = undefined;
  }
}

function columns(): number {
  return Deno.consoleSize().columns || DEFAULT_COLUMNS;
}
