// 2. Trace a boot, and count what batching saves (Guest)
//
// What the Guest may not do, it asks the Host for, with a hypercall. Each is a trip out of the
// Guest and back, which is dear. So a call that can wait is only noted in a ring, and the Host
// serves the ring at the start of the next real call. A Guest that wants its batch served now, and
// has nothing else to ask, makes the call FLUSH_ASYNC, which does nothing.
//
// Look first. In `ringside repl`, type `trace hypercalls`, then `send map 3` and `send batch 3`.
//
// Then write `trace`. It is given a machine that has not started, and returns a record that it
// keeps up to date while the Guest boots and runs commands.
//
//   vm.on("hypercall", (call) => …)    hears each call, batched or not: { name, args }
//   vm.lguest.decode(call)             in the listener, its text. A call from the ring ends
//                                      with "[batched]"
//
// Batching is not free: count what it costs too.

import type { Vm } from "@ringside/vm";

export interface Trace {
  /** Of every call, in order. */
  names: string[];
  /** How often the Guest has gone to the Host with a call. */
  trips: number;
  /** How many more trips a Guest with no ring would have made for the same work. */
  saved: number;
}

export function trace(vm: Vm): Trace {
  const record: Trace = { names: [], trips: 0, saved: 0 };
  vm.on("hypercall", (_call) => {
    record.trips++;
  });
  return record;
}
