/** A machine's own RAM, as the memory of a driver that runs in it. */

import { ramView } from "../../runtime/bytes.ts";
import type { Machine } from "../../runtime/machine.ts";
import { addressOf, mayUseFfi } from "../host/library.ts";
import type { DriverMemory } from "./ring.ts";

export function ramOf(vm: Machine): DriverMemory {
  const { memory } = vm;
  const base = mayUseFfi() ? Number(addressOf(ramView(memory, 0, memory.size))) : undefined;
  return {
    size: memory.size,
    contains: memory.contains.bind(memory),
    read: memory.read.bind(memory),
    write: memory.write.bind(memory),
    readInt: memory.readInt.bind(memory),
    writeInt: memory.writeInt.bind(memory),
    noteWrite: memory.noteWrite.bind(memory),
    view: (address, length) => ramView(memory, address, length),
    // A recording has to keep every byte that a device writes.
    hostAddress: (address) => base === undefined || vm.recording ? undefined : base + address,
  };
}
