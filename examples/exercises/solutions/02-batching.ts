import type { Vm } from "@ringside/vm";
import type { Trace } from "../02-batching.ts";

export function trace(vm: Vm): Trace {
  const record: Trace = { names: [], trips: 0, saved: 0 };
  vm.on("hypercall", (call) => {
    record.names.push(call.name!);
    if (vm.lguest!.decode(call).endsWith("[batched]")) record.saved++;
    else record.trips++;
    // Only a Guest that batches has need of this one.
    if (call.name === "FLUSH_ASYNC") record.saved--;
  });
  return record;
}
