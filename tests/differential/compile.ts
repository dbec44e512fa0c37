import { fileURLToPath } from "node:url";
import { runTool } from "../support/tools.ts";

const FREESTANDING = [
  ...["-m32", "-O1", "-Wall", "-Werror", "-static", "-nostdlib", "-ffreestanding"],
  ...["-fno-pie", "-no-pie", "-fno-stack-protector", "-fcf-protection=none"],
  ...["-fno-asynchronous-unwind-tables", "-mgeneral-regs-only", "-Wl,--build-id=none"],
];

/** Builds a 32-bit program that needs no C library. */
export async function compile(output: string, sources: URL[], flags: string[]): Promise<void> {
  const paths = sources.map((source) => fileURLToPath(source));
  await runTool("gcc", [...FREESTANDING, ...flags, ...paths, "-o", output]);
}
