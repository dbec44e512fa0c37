import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";
import { rng, virtioDriver, Vm } from "../../../mod.ts";
import { runTool, testWith } from "../../support/tools.ts";

const DISPLAY = Symbol.for("Jupyter.display");

for (const packed of [false, true]) {
  Deno.test(`a ${packed ? "packed" : "split"} ring's slots hold its chains`, async () => {
    await using vm = await Vm.create({ modules: [rng({ transport: "pci-modern" })] });
    const device = vm.device("rng0");
    const queue = device.queue(0);
    assert.match(queue.picture(), /not ready/);
    const driver = virtioDriver(vm, "rng0", { packed }).queue(0);
    await driver.request(4, 4);
    driver.offer(8, 8).done.catch(() => {});
    const states = packed ? ["used", "used", "pending", "pending"] : ["used", "pending"];
    assert.deepEqual(
      queue.slots().map((slot) => slot?.state),
      Array.from({ length: driver.size }, (_, index) => states[index]),
    );
    assert.match(queue.picture(), new RegExp(`>avail ${states.length}<.*1 used.*1 pending`, "s"));
    assert.equal(device[DISPLAY]()["text/html"], queue.picture());
  });
}

testWith(["jupyter-kernel"], "Deno's Jupyter kernel shows a queue as its ring", async () => {
  const cell = `
    import { rng, virtioDriver, Vm } from ${JSON.stringify(import.meta.resolve("../../../mod.ts"))};
    const vm = await Vm.create({ modules: [rng()] });
    await virtioDriver(vm, "rng0").queue(0).request(16);
    vm.device("rng0").queue(0)`;
  const script = fileURLToPath(new URL("notebook.py", import.meta.url));
  // Debian's packages are for Debian's Python, whichever comes first on the path.
  const output = await runTool("/usr/bin/python3", [script, Deno.execPath(), cell]);
  const text = new TextDecoder().decode(output);
  assert.match(JSON.parse(text).data?.["text/html"] ?? text, /<svg.*>used 1<.*<details/s);
});
