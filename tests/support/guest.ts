/** Builds small guests for tests. Needs gcc. */

import { runTool, scratchFolder } from "./tools.ts";

export interface AssembleOptions {
  /** Where the code is linked and loaded; 1 MiB by default. */
  address?: number;
  /** Starts the image with a Multiboot 1 header, so that QEMU boots it too. */
  multiboot?: boolean;
  /** Freestanding C to link in after the assembly. */
  c?: string;
  /** More arguments for gcc. */
  flags?: string[];
}

const MULTIBOOT_HEADER = ".long 0x1badb002, 0, -0x1badb002";

/**
 * Turns AT&T assembly into an ELF file that `Vm.create` takes as `kernel`. It starts at `_start`,
 * or else at its first instruction. All sections are writable and executable.
 */
export async function assemble(source: string, options: AssembleOptions = {}): Promise<Uint8Array> {
  const { address = 0x100000, multiboot = false, c, flags = [] } = options;
  await using folder = await scratchFolder();
  const entry = /\b_start:/.test(source) ? "" : "_start:";
  const prologue = `.text; .globl _start; ${multiboot ? MULTIBOOT_HEADER : ""}; ${entry}`;
  const files = { "guest.s": `${prologue} ${source}\n`, ...(c ? { "main.c": c } : {}) };
  for (const [name, text] of Object.entries(files)) {
    await Deno.writeTextFile(`${folder.path}/${name}`, text);
  }
  await runTool("gcc", [
    ...["-m32", "-O1", "-ffreestanding", "-fno-pic", "-fno-stack-protector", "-nostdlib"],
    ...["-static", "-no-pie", `-Wl,-N,--build-id=none,-Ttext=0x${address.toString(16)}`],
    ...flags,
    ...Object.keys(files).map((name) => `${folder.path}/${name}`),
    ...["-o", `${folder.path}/guest`],
  ]);
  return await Deno.readFile(`${folder.path}/guest`);
}
