import assert from "node:assert/strict";
import { demoGuest, Vm } from "../../mod.ts";
import { monitor } from "../../repl/prompt/monitor.ts";
import { scratchFolder } from "../support/tools.ts";

Deno.test("gdb's monitor adds up addresses, and neither runs code nor writes files", async () => {
  await using folder = await scratchFolder();
  await using vm = await Vm.create(demoGuest());
  vm.regs.ebx = 0x2000;
  assert.match(await monitor(vm, "xp $ebx+4*2-1 1"), /^0x00002007 /);
  assert.match(await monitor(vm, "xp old_page-0xc0000000 3"), /\|old\|/);

  for (const code of ["(globalThis.wasRun=1)", "Math.abs(1)", "Deno.pid", "1+", "2**2"]) {
    for (const line of [`xp 0 ${code}`, `irq ${code}`, `fault blk0 fail count=${code}`]) {
      assert.match(await monitor(vm, line), /is not a whole number/, line);
    }
  }
  assert.equal("wasRun" in globalThis, false);

  for (const name of ["dump", "save"]) {
    assert.match(await monitor(vm, `${name} "${folder.path}/file"`), /^regs /);
  }
  assert.deepEqual(await Array.fromAsync(Deno.readDir(folder.path)), []);
});
