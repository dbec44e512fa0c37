import assert from "node:assert/strict";
import { Vm } from "../../../mod.ts";
import { printedTrace } from "../../../runtime/debug/printed-trace.ts";

Deno.test("a trace as Linux 2.6 prints it starts at the fault", async () => {
  await using vm = await Vm.create({ memory: "1M" });
  await vm.symbols.load(new TextEncoder().encode("c0187246 T strlen\n"));
  const report = `Oops: 0000 [#1]
Pid: 12, comm: sh Not tainted (2.6.24 #1)
EIP: 0061:[<c0187253>] EFLAGS: 00010283 CPU: 0
EIP is at strlen+0xd/0x16
Process sh (pid: 12, ti=c393e000 task=c383d9a0 task.ti=c393e000)
Call Trace:
 [<c0102d62>] syscall_call+0x7/0xb
EIP: [<c0187253>] strlen+0xd/0x16 SS:ESP 0069:c393ffb0`;
  assert.deepEqual(printedTrace(report, vm.symbols), [
    { address: 0xc0187253, symbol: "strlen+0xd/0x16" },
    { address: 0xc0102d62, symbol: "syscall_call+0x7/0xb" },
  ]);
});
