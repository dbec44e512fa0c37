import type { Vm } from "@ringside/vm";
import type { Fault, Verdict } from "../09-shadow.ts";

const PRESENT = 0x1, WRITABLE = 0x2, USER = 0x4, ACCESSED = 0x20, DIRTY = 0x40;

export function pageIn(memory: Vm["memory"], cr3: number, fault: Fault): Verdict {
  const needed = PRESENT | (fault.write ? WRITABLE : 0) | (fault.user ? USER : 0);
  let [frame, rights, place, entry] = [cr3, PRESENT | WRITABLE | USER, 0, 0];
  for (const shift of [22, 12]) {
    place = frame + 4 * (fault.address >>> shift & 0x3ff);
    entry = memory.readInt(place, 4);
    rights &= entry;
    if ((rights & needed) !== needed) return "reflect";
    frame = (entry & ~0xfff) >>> 0;
    if (frame >= memory.size) return "kill";
  }
  entry |= ACCESSED | (fault.write ? DIRTY : 0);
  memory.writeInt(place, 4, entry);
  // The first write to a clean page must fault, or nobody would mark it dirty.
  return frame + (entry & DIRTY ? rights : rights & ~WRITABLE);
}
