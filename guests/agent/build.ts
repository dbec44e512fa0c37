/** Compiles the agent. Run as a program, it writes agent.json, which spares users a compiler. */

import { createHash } from "node:crypto";

/** The compiled agent, and what it was made from. */
export interface BuiltAgent {
  /** The SHA-256 of the source files and the flags. */
  source: string;
  compiler: string;
  /** The ELF file, in base64. */
  program: string;
}

const PARTS = ["main.c", "first.c", "port.c", "jobs.c", "lib.c"];
const SOURCES = [...PARTS, "agent.h", "linux.h"];
const FLAGS = [
  ...["-m32", "-march=i486", "-Os", "-std=gnu11", "-Wall", "-Wextra", "-Werror"],
  ...["-ffreestanding", "-fno-pic", "-fno-stack-protector", "-fno-strict-aliasing", "-fno-ident"],
  ...["-fno-asynchronous-unwind-tables", "-fcf-protection=none", "-nostdlib", "-static", "-s"],
  "-Wl,--build-id=none,-z,noseparate-code,-z,noexecstack",
];

async function gcc(args: string[]): Promise<string> {
  const command = new Deno.Command("gcc", { args, cwd: import.meta.dirname, stderr: "inherit" });
  const { success, stdout } = await command.output();
  if (!success) throw new Error("gcc could not build the agent");
  return new TextDecoder().decode(stdout);
}

export async function buildAgent(): Promise<BuiltAgent> {
  const hash = createHash("sha256").update(FLAGS.join(" "));
  for (const name of SOURCES) hash.update(await Deno.readFile(new URL(name, import.meta.url)));
  const output = await Deno.makeTempFile();
  try {
    await gcc([...FLAGS, ...PARTS, "-o", output]);
    const [compiler] = (await gcc(["--version"])).split("\n");
    const program = (await Deno.readFile(output)).toBase64();
    return { source: hash.digest("hex"), compiler, program };
  } finally {
    await Deno.remove(output).catch(() => {});
  }
}

if (import.meta.main) {
  const text = `${JSON.stringify(await buildAgent(), undefined, 2)}\n`;
  await Deno.writeTextFile(new URL("agent.json", import.meta.url), text);
}
