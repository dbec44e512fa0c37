/** The prompt on piped input: results go to stdout, and errors and the guest's output to stderr. */

import type { Vm } from "../../mod.ts";
import { Ending, type Lifetime, STATUS } from "../lifetime.ts";
import { endingFor } from "../run.ts";
import { ESCAPE_KEY, readInput, writeText } from "../terminal.ts";
import { type FrontEnd, Session } from "./session.ts";

/** A line that can only go on with the statement above it, though that looked complete. */
const CONTINUES_ABOVE = /^\s*(?:\??\.[a-z_$]|[?:]\s|&&|\|\||(?:else|catch|finally)\b)/i;

export class Script implements FrontEnd {
  readonly #vm: Vm;
  readonly #lifetime: Lifetime;
  readonly #session: Session;
  readonly #linger: (() => Promise<void>) | undefined;
  readonly #input = readLines();
  readonly #lines: string[] = [];
  #linesRead = 0;
  /** Where the statement that is running began. */
  #lineNumber = 0;
  #failed = false;

  /** After the last line, the script waits for `linger`. */
  constructor(vm: Vm, lifetime: Lifetime, linger?: () => Promise<void>) {
    this.#linger = linger;
    this.#vm = vm;
    this.#lifetime = lifetime;
    // There is no terminal to restore.
    lifetime.releaseSignals();
    this.#session = new Session(vm, lifetime, this);
  }

  async run(): Promise<void> {
    for (let line; (line = await this.#nextLine()) !== undefined;) {
      if (this.#lifetime.signal.aborted) return;
      if (!this.#session.isContinuing) this.#lineNumber = this.#linesRead;
      while (CONTINUES_ABOVE.test(this.#lines[0] ?? "")) line += `\n${await this.#nextLine()}`;
      await this.#session.enter(line);
    }
    if (this.#session.isContinuing) {
      this.printError("SyntaxError: the script ends in this statement");
    }
    // A promise that the last line left to reject is reported only on the next turn.
    await new Promise((resolve) => setTimeout(resolve));
    await this.#linger?.();
    this.quit();
  }

  print(text: string): void {
    writeText(Deno.stdout, `${text}\n`);
  }

  printError(text: string): void {
    this.#failed = true;
    this.printAside(`line ${this.#lineNumber}: ${text}`);
  }

  printAside(text: string): void {
    writeText(Deno.stderr, `${text}\n`);
  }

  /** Types the lines that follow, up to the escape key or the end of the script. */
  async attachConsole(): Promise<void> {
    for (let line; (line = await this.#nextLine()) !== undefined;) {
      const [typed, after] = line.split(String.fromCharCode(ESCAPE_KEY));
      this.#vm.console.write(after === undefined ? `${typed}\n` : typed);
      if (after === undefined) continue;
      this.#linesRead--;
      this.#lines.unshift(after);
      return;
    }
  }

  killably<Result>(action: () => Result): Result {
    return action();
  }

  quit(): void {
    const { exit } = this.#vm;
    const status = this.#failed ? STATUS.failure : STATUS.success;
    this.#lifetime.end(exit?.reason === "crash" ? endingFor(exit) : new Ending(status));
  }

  async #nextLine(): Promise<string | undefined> {
    while (this.#lines.length === 0) {
      const { done, value } = await this.#input.next();
      if (done) return undefined;
      this.#lines.push(...value);
    }
    this.#linesRead++;
    return this.#lines.shift();
  }
}

/** The lines of stdin, as many at a time as have arrived, whichever system saved them. */
async function* readLines(): AsyncGenerator<string[]> {
  let decoder: TextDecoder | undefined;
  let rest = "";
  for await (const bytes of readInput()) {
    decoder ??= new TextDecoder(encodingOf(bytes));
    // A final CR may be half of a CR LF.
    const lines = (rest + decoder.decode(bytes, { stream: true })).split(/\r*\n|\r(?!\r*$)/);
    rest = lines.pop()!;
    yield lines;
  }
  if (rest !== "") yield [rest.replace(/\r+$/, "")];
}

/** By the byte-order mark, which the decoder then drops. */
function encodingOf([first]: Uint8Array): string {
  if (first === 0xff) return "utf-16le";
  return first === 0xfe ? "utf-16be" : "utf-8";
}
