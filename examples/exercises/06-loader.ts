// 6. Load a kernel (Launcher)
//
// Before there is a Guest, there is a Launcher: an ordinary program that sets aside some memory,
// puts a kernel in it, and tells the Host where to start. It goes on to serve the devices.
//
// The kernel is an ELF file. These fields matter, each with its offset and size in bytes. All are
// little-endian.
//
//   the file's header   entry point (24, 4), where the program headers are (28, 4), the size of
//                       one (42, 2), how many there are (44, 2)
//   a program header    type (0, 4), where its bytes are in the file (4, 4), virtual address
//                       (8, 4), physical address (12, 4), size in the file (16, 4), size in
//                       memory (20, 4)
//
// Each header of type 1 is a segment to load. What it has in memory beyond what it has in the file
// is the kernel's variables, which must start as zeros; RAM may hold anything. Paging is off when
// the kernel starts, so think which of the two addresses you want.
//
// Write `load`, which returns the entry point. The check boots what you have loaded.
//
//   memory.write(address, bytes)

import type { Vm } from "@ringside/vm";

export function load(file: Uint8Array, _memory: Vm["memory"]): number {
  const view = new DataView(file.buffer, file.byteOffset);
  return view.getUint32(24, true);
}
