/** What the tests of single devices share: a machine with no guest, whose driver is the test. */

import assert from "node:assert/strict";
import { setImmediate } from "node:timers/promises";
import { Vm } from "../../compose.ts";
import { InputError } from "../../runtime/errors.ts";
import type { Machine } from "../../runtime/machine.ts";
import type { Module } from "../../runtime/module.ts";
import { randomNumbers } from "./board.ts";

export const bare = (...modules: Module[]) => Vm.create({ memory: "64M", modules });
export const rulesOf = (vm: Machine) => vm.findings.map(({ rule }) => rule);
export const stallsOf = (vm: Machine, name: string) =>
  vm.device(name).diagnose().map(({ rule }) => rule);
export const summariesOf = (vm: Machine, name: string, queue: number) =>
  vm.device(name).queue(queue).inspect().used.map(({ summary }) => summary);
export const utf8 = (text: string) => new TextEncoder().encode(text);
export const textOf = (bytes?: Uint8Array) => new TextDecoder().decode(bytes);

export function noise(length: number, seed = 1) {
  const random = randomNumbers(seed);
  const bytes = new Uint8Array(length);
  for (let index = 0; index < length; index++) bytes[index] = random(256);
  return bytes;
}

export async function until(condition: () => unknown) {
  const deadline = Date.now() + 60_000;
  while (!condition()) {
    assert.ok(Date.now() < deadline, `gave up waiting for ${condition}`);
    await setImmediate();
  }
}

/** Lets what has been set going run its course, to show that something does not happen. */
export async function turns() {
  for (let turn = 0; turn < 20; turn++) await setImmediate();
}

export async function refuses(attempt: () => unknown, message: RegExp) {
  await assert.rejects(async () => await attempt(), (error: Error) => {
    assert.ok(error instanceof InputError, error.stack);
    assert.match(error.message, message);
    return !error.message.includes("\n");
  });
}
