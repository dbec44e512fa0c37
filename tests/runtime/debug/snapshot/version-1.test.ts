/** Every release must restore these two files. If this fails, mend the code and not the files. */

import assert from "node:assert/strict";
import { virtioDriver, Vm } from "../../../../mod.ts";
import { variable } from "../replay/busy-guest.ts";

const PATIENT = { timeout: 120_000 };

Deno.test("a version-1 snapshot of the pc board goes on, with each built-in device", async () => {
  await using vm = await Vm.restore(new URL("version-1-pc.snap", import.meta.url));
  assert.deepEqual([vm.instructions, vm.console.text], [100_000, "before"]);
  assert.deepEqual(
    vm.devices.map(({ name, status }) => status.includes("DRIVER_OK") && name),
    ["blk0", "net0", "rng0", "balloon0", "console0", "vsock0"],
  );
  const { bytes } = await virtioDriver(vm, "blk0").queue(0).request(new Uint8Array(16), 512, 1);
  assert.match(new TextDecoder().decode(bytes), /^version 1 /);
  const ticks = variable(vm, "ticks");
  vm.console.write("after");
  vm.resume();
  await vm.console.expect("beforeafter.", PATIENT);
  assert.ok(variable(vm, "ticks") > ticks);
});

Deno.test("a version-1 snapshot of the lguest board goes on", async () => {
  await using vm = await Vm.restore(new URL("version-1-lguest.snap", import.meta.url));
  vm.console.write("read 1\nrun\npoweroff\n");
  assert.equal((await vm.run(PATIENT)).reason, "poweroff");
  assert.match(vm.console.text, /sector 1: "version 1"[^]*hello from ring 3/);
});
