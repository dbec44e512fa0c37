/** The process's standard streams, and the modes of its terminal. */

import { setTimeout as sleep } from "node:timers/promises";
import { oneLine } from "./text.ts";

export const CTRL_C = 0x03;

/** The key that leaves the guest's console, as in telnet. */
export const ESCAPE_KEY = 0x1d;
export const ESCAPE_KEY_NAME = "Ctrl-]";

/** Undoes what a program in the guest may have left on. */
const RESET_DISPLAY = [
  "\x1b[0m", // plain text
  "\x1b(B\x0f", // the usual character set
  "\x1b[?7h\x1b[?25h", // wrapping, and a visible cursor
  "\x1b[?1l\x1b>", // the usual cursor and keypad keys
  "\x1b[?1000l\x1b[?1002l\x1b[?1003l\x1b[?1006l", // no mouse reports
  "\x1b[?1004l\x1b[?2004l", // no focus or paste reports
  "\x1b[?1047l", // the main screen
  "\x1b7\x1b[r\x1b8", // no scrolling region
].join("");

const BUSY_RETRY_MS = 5;
const READ_SIZE = 64 * 1024;

type Stream = typeof Deno.stdout;

let raw = false;
let displayLent = false;

/** In raw mode keys come one by one, unechoed, and Ctrl-C is a key like any other. */
export function setRaw(wanted: boolean): void {
  if (wanted === raw || !Deno.stdin.isTerminal()) return;
  Deno.stdin.setRaw(wanted);
  raw = wanted;
}

/** Notes that the guest is about to write to stdout unfiltered. */
export function lendDisplay(): void {
  displayLent = Deno.stdout.isTerminal();
}

export function reclaimDisplay(): void {
  if (displayLent) writeText(Deno.stdout, RESET_DISPLAY);
  displayLent = false;
}

export function restoreTerminal(): void {
  try {
    setRaw(false);
    reclaimDisplay();
  } catch {
    // The terminal has hung up, so there is nothing to restore.
  }
}

/** What arrives on stdin, until its end. A stdin that cannot be read counts as empty. */
export async function* readInput(): AsyncGenerator<Uint8Array> {
  const buffer = new Uint8Array(READ_SIZE);
  while (true) {
    const count = await whenReady(() => Deno.stdin.read(buffer)).catch(() => null);
    if (count === null) return;
    yield buffer.slice(0, count);
  }
}

/** Writes all of `bytes` without holding the thread. */
export async function writeOutput(bytes: Uint8Array, stream: Stream = Deno.stdout): Promise<void> {
  for (let done = 0; done < bytes.length;) {
    done += await whenReady(() => stream.write(bytes.subarray(done)));
  }
}

/** Writes at once, and so in order with `console.log`. */
export function writeText(stream: Stream, text: string | Uint8Array): void {
  const bytes = typeof text === "string" ? new TextEncoder().encode(text) : text;
  for (let done = 0; done < bytes.length;) {
    try {
      done += stream.writeSync(bytes.subarray(done));
    } catch (error) {
      if (!(error instanceof Deno.errors.WouldBlock)) throw error;
    }
  }
}

/** Says something on stderr, in the command's own name. */
export function note(message: string): void {
  writeText(Deno.stderr, `ringside: ${oneLine(message)}\n`);
}

/** Another process may have made a stream that we share non-blocking. */
async function whenReady<Result>(operation: () => Promise<Result>): Promise<Result> {
  while (true) {
    try {
      return await operation();
    } catch (error) {
      if (!(error instanceof Deno.errors.WouldBlock)) throw error;
      await sleep(BUSY_RETRY_MS);
    }
  }
}
