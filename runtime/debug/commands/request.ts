/** Checks a command and its options, and spells them for the agent. */

import { concat, cString, words } from "../../bytes.ts";
import { InputError } from "../../errors.ts";
import { formatSize } from "../../size.ts";
import { LONGEST_START } from "./frames.ts";
import type { GuestCommand, SpawnOptions } from "./types.ts";

export const HOME = "/root";
const ENVIRONMENT = { PATH: "/usr/local/bin:/usr/bin:/usr/sbin:/bin:/sbin", HOME };
const OPTIONS = ["stdin", "cwd", "env", "timeout", "signal"];
const LONGEST_IN_MESSAGES = 60;

/** The payload of a START frame. */
export function encodeRequest(command: GuestCommand, options: SpawnOptions): Uint8Array {
  const unknown = Object.keys(options).find((name) => !OPTIONS.includes(name));
  if (unknown) {
    throw new InputError(`a command has no option ${unknown}; it has ${OPTIONS.join(", ")}`);
  }
  const { cwd = HOME, env = {}, stdin = "" } = options;
  if (
    !(typeof stdin === "string" || stdin instanceof Uint8Array || stdin instanceof ReadableStream)
  ) {
    throw new InputError("stdin is a string, a Uint8Array or a ReadableStream");
  }
  const args = typeof command === "string" ? ["/bin/sh", "-c", command] : command;
  if (!Array.isArray(args) || args.length === 0) {
    throw new InputError("a command is a string, or an array of a program and its arguments");
  }
  const variables = Object.entries({ ...ENVIRONMENT, ...env }).map(([name, value]) => {
    if (name !== "" && !name.includes("=") && typeof value === "string") return `${name}=${value}`;
    throw new InputError(`env needs a name without "=" and a string, unlike ${Deno.inspect(name)}`);
  });
  const folder = typeof cwd === "string" && !cwd.startsWith("/") ? `${HOME}/${cwd}` : cwd;
  const strings = [folder, ...args, ...variables].map((text) => {
    if (typeof text === "string" && !text.includes("\0")) return cString(text);
    throw new InputError(`a command takes strings without NUL characters, not ${brief(text)}`);
  });
  const request = concat([words(args.length, variables.length), ...strings]);
  if (request.length <= LONGEST_START) return request;
  throw new InputError(
    `a command may be ${formatSize(LONGEST_START)} long; pass the rest as stdin`,
  );
}

/** A command, or a part of one, on one short line. */
export function brief(command: unknown): string {
  const text = Array.isArray(command) ? command.join(" ") : command;
  return Deno.inspect(text, { strAbbreviateSize: LONGEST_IN_MESSAGES, breakLength: Infinity });
}
