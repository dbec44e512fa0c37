/** A machine's own RAM, as the memory of a driver that runs in it. */

import type { Machine } from "../../runtime/machine.ts";
import { addressOf, mayUseFfi } from "../host/library.ts";
import type { DriverMemory } from "./ring.ts";

export function ramOf(vm: Machine): DriverMemory {
  const { memory } = vm;
  const { wasm: { buffer }, ramOffset } = memory.backing;
  const bytes = new Uint8Array(buffer as ArrayBuffer, ramOffset);
  const base = mayUseFfi() ? Number(addressOf(bytes)) : undefined;
  return {
    size: memory.size,
    contains: memory.contains.bind(memory),
    read: memory.read.bind(memory),
    write: memory.write.bind(memory),
    readInt: memory.readInt.bind(memory),
    writeInt: memory.writeInt.bind(memory),
    noteWrite: memory.noteWrite.bind(memory),
    view: (address, length) => new Uint8Array(buffer, ramOffset + address, length),
    // A recording has to keep every byte that a device writes.
    hostAddress: (address) => base === undefined || vm.recording ? undefined : base + address,
  };
}
