/** Makes text safe to show: nothing that a guest or a file says may drive the terminal. */

import { stripVTControlCharacters } from "node:util";

/** Control characters other than tab and newline, and the marks that reorder text. */
const UNSAFE = /[^\P{Cc}\t\n]|\p{Bidi_Control}/gu;

/** Spells out each character that a terminal would act on. */
export function printable(text: string): string {
  return text.replaceAll("\r\n", "\n").replace(UNSAFE, (character) => {
    const code = character.charCodeAt(0).toString(16);
    return code.length <= 2 ? `\\x${code.padStart(2, "0")}` : `\\u${code.padStart(4, "0")}`;
  });
}

export function oneLine(text: string): string {
  return printable(text).trim().replace(/\s*\n\s*/g, " ");
}

export function errorMessage(error: unknown): string {
  return error instanceof Error ? error.message : Deno.inspect(error);
}

/** Why the system refused something, without the number and the call that Deno adds. */
export function systemReason(error: unknown): string {
  return errorMessage(error).split(" (os error")[0];
}

/** The line of the file at `url` that an error came through, if it did. */
export function lineIn(error: unknown, url: string): string | undefined {
  const stack = error instanceof Error ? stripVTControlCharacters(error.stack ?? "") : "";
  return stack.split(url.slice(url.lastIndexOf("/"))).slice(1)
    .map((rest) => /^:(\d+)/.exec(rest)?.[1]).find(Boolean);
}
