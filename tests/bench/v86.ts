/** Runs a Linux kernel on v86, with its serial port on stdout. It needs Debian's seabios. */

// deno-lint-ignore-file no-import-prefix -- Only this benchmark needs v86, so it is not locked.
import { V86 } from "npm:v86@0.5.462";
import { fileURLToPath } from "node:url";

const [kernel, initrd, cmdline, mebibytes] = Deno.args;
const image = (path: string) => ({ buffer: Deno.readFileSync(path).buffer });

const machine = new V86({
  autostart: true,
  memory_size: Number(mebibytes) * 2 ** 20,
  wasm_path: fileURLToPath(new URL("v86.wasm", import.meta.resolve("npm:v86@0.5.462"))),
  bios: image("/usr/share/seabios/bios.bin"),
  vga_bios: image("/usr/share/seabios/vgabios-stdvga.bin"),
  bzimage: image(kernel),
  initrd: image(initrd),
  cmdline,
});
machine.add_listener("serial0-output-byte", (byte) => Deno.stdout.writeSync(Uint8Array.of(byte)));
