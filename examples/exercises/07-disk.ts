// 7. Write a disk that Linux uses (Launcher)
//
// Now for the other end of the ring. A device sees a chain as two runs of bytes, one to read and
// one to write, however the driver has cut them into descriptors.
//
//   chain.read(length), chain.readableLength
//   chain.write(bytes, offset), chain.writableLength
//
// A disk's configuration space starts with its size in sectors of 512 bytes, as eight bytes. A
// request starts with a header of 16 bytes: a type of four bytes at 0, and a sector of eight at 8.
// All are little-endian.
//
//   type 0   read: fill all the writable bytes but the last, from that sector on
//   type 1   write: store the rest of the readable bytes, from that sector on
//
// The last writable byte is the status: 0 for success, 1 for an error, and 2 for a type that you
// do not know. A request that goes past the end of the disk is an error, and changes nothing.
//
// Write `disk`, which keeps its sectors in `image`. The check drives it from a script, from the
// bundled Guest, and from Linux if that has been built: `ringside learn 7 --linux` builds it.

import type { VirtioDefinition } from "@ringside/vm";

export function disk(_image: Uint8Array): VirtioDefinition {
  return {
    name: "disk",
    id: 2, // a block device
    queues: ["requests"],
    config: () => new Uint8Array(8),
    request(chain) {
      chain.write(Uint8Array.of(2), chain.writableLength - 1);
    },
  };
}
