/**
 * Builds guest.elf, or the file that the first argument names: `deno task build:guest`. With
 * Debian 12's gcc, the result is the same to the byte wherever it is built.
 */

import { join, resolve } from "node:path";

const SOURCES = import.meta.dirname!;

const FLAGS = [
  ...["-m32", "-march=i686", "-mgeneral-regs-only", "-ffreestanding", "-fno-pic"],
  ...["-fno-stack-protector", "-fcf-protection=none", "-fno-asynchronous-unwind-tables"],
  // Code that reads like its source, with a frame for every call.
  ...["-Og", "-g", "-fno-inline", "-fno-omit-frame-pointer", "-Wall", "-Werror"],
];

async function run(folder: string, tool: string, args: string[]): Promise<void> {
  const { success } = await new Deno.Command(tool, { args, cwd: folder }).spawn().status;
  if (!success) throw new Error(`${tool} failed`);
}

async function build(output: string, scratch: string): Promise<void> {
  const names = (await Array.fromAsync(Deno.readDir(SOURCES), ({ name }) => name))
    .filter((name) => /\.[cS]$/.test(name)).sort();
  // gdb finds the source from the project's root, and no path of this host gets in.
  const paths = [`-ffile-prefix-map=${SOURCES}=examples/guest`, `-ffile-prefix-map=${scratch}=.`];
  await run(scratch, "gcc", [...FLAGS, ...paths, "-c", ...names.map((n) => join(SOURCES, n))]);
  await run(scratch, "gcc", ["-E", "-P", "-x", "c", join(SOURCES, "link.ld"), "-o", "link.ld"]);
  const objects = names.map((name) => name.replace(/.$/, "o"));
  const link = ["-m", "elf_i386", "-z", "noexecstack", "-T", "link.ld", "-o", output];
  await run(scratch, "ld", [...link, ...objects]);
  await Deno.chmod(output, 0o644);
}

const scratch = await Deno.realPath(await Deno.makeTempDir());
try {
  await build(resolve(Deno.args[0] ?? join(SOURCES, "guest.elf")), scratch);
} finally {
  await Deno.remove(scratch, { recursive: true });
}
