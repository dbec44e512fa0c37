/**
 * gdb's `monitor`: those commands of the prompt that leave running the guest to gdb. The port has
 * no password, so nothing here runs code on the host or writes a file.
 */

import type { Vm } from "../../mod.ts";
import { errorMessage, printable } from "../text.ts";
import { helpTable } from "./commands/all.ts";
import { parseArguments, splitLine } from "./commands/command.ts";
import { DEVICES } from "./commands/devices.ts";
import { HOST } from "./commands/host.ts";
import { MACHINE } from "./commands/machine.ts";
import { PlainSums } from "./expressions.ts";

const OFFERED = { ...MACHINE, ...DEVICES, ...HOST };

/** Runs a line, and returns what to print, be that an answer or an error. */
export async function monitor(vm: Vm, line: string): Promise<string> {
  const [name, rest] = splitLine(line);
  if (!Object.hasOwn(OFFERED, name)) return helpTable(OFFERED);
  try {
    const command = OFFERED[name];
    const context = { vm, expressions: new PlainSums(vm) };
    return printable(
      await command.run(context, ...parseArguments(name, command.usage, rest)) ?? "",
    );
  } catch (error) {
    return printable(errorMessage(error));
  }
}
