// 9. Fill the shadow page tables on demand (Host)
//
// A Guest whose tables the CPU walked could map any page that it liked. So the CPU walks the
// Host's copy, the shadow, which starts empty. When an access finds no shadow entry that allows
// it, the Host looks in the Guest's tables (see exercise 3), and one of three things follows.
//
//   "reflect"   The Guest's tables forbid the access too: the page fault is the Guest's own. An
//               entry must be PRESENT, WRITABLE for a write, and USER for ring 3, at both levels.
//   "kill"      They allow it, but lead to a table or a page outside the Guest's RAM.
//   an entry    They allow it. The shadow gets the page's address, PRESENT, and the rights that
//               both levels give. The Guest never learns that there was a fault.
//
// In the last case, do to the Guest's PTE what a CPU would have done: set ACCESSED, and for a write
// DIRTY too. That has a catch. Once a shadow entry is writable, you hear of no more writes to the
// page. So which pages may be shadowed as writable?
//
// Look first. In `ringside repl`, type `send stale`, then `shadow 0xe0000000`.
//
// Then write `pageIn`. It may not be async. The check ends by booting the Guest on it.
//
//   memory.size, memory.readInt(address, 4), memory.writeInt(address, 4, value)

import type { Vm } from "@ringside/vm";

export const PRESENT = 0x1, WRITABLE = 0x2, USER = 0x4, ACCESSED = 0x20, DIRTY = 0x40;

export interface Fault {
  address: number;
  write: boolean;
  /** Whether it came from ring 3. */
  user: boolean;
}

export type Verdict = number | "reflect" | "kill";

export function pageIn(_memory: Vm["memory"], _cr3: number, _fault: Fault): Verdict {
  return "reflect";
}
