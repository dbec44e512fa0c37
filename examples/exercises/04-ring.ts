// 4. Drive a ring from a script (Drivers)
//
// A virtio driver and its device talk through a queue in the Guest's RAM. It has three parts,
// shown here with the offset and size in bytes of each field:
//
//   descriptors   16 bytes each: address (0, 8), length (8, 4), flags (12, 2), next (14, 2).
//                 Flag 1 says that the chain goes on at `next`; flag 2, that the device writes
//   available     the driver's: flags (0, 2), index (2, 2), then `size` entries of 2 bytes
//   used          the device's: flags (0, 2), index (2, 2), then `size` entries of 8 bytes
//
// To make a request, describe its buffers in a chain of descriptors. Put the number of the first
// in the available ring, at entry `index % size`. Add one to the index, which counts on past
// `size`. Then write the queue's number, 0, to the doorbell.
//
// A read from a disk is a chain of three:
//
//   a header of 16 bytes, for the device to read: type (0, 4), which is 0, and sector (8, 8)
//   512 bytes for it to write
//   1 byte for it to write: the status, which is 0 if all went well
//
// Look first. In `ringside repl`, type `send read 1`, then `ring blk0 0`.
//
// Here there is no Guest, and you are the driver. The handshake is done. Write `readSector`.
//
//   vm.memory.readInt(address, size), .writeInt(address, size, value)    size is 1, 2 or 4
//   vm.memory.read(address, length)

import type { Vm } from "@ringside/vm";

export interface Queue {
  /** How many descriptors there are. */
  size: number;
  /** The addresses of the three parts. Both indices start at 0. */
  descriptors: number;
  available: number;
  used: number;
  /** The address of the device's register. */
  doorbell: number;
  /** The address of a page for your buffers. */
  scratch: number;
  /** Waits until the device interrupts. If it never will, this says why. */
  interrupt(): Promise<void>;
}

export async function readSector(vm: Vm, queue: Queue, _sector: number): Promise<Uint8Array> {
  // The device will find nothing in its ring.
  vm.bus.write(queue.doorbell, 4, 0);
  await queue.interrupt();
  return new Uint8Array(512);
}
