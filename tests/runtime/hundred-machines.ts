/** Makes and disposes of many machines, and prints what is left. It must then end by itself. */

import { blk, demoGuest, Vm } from "../../mod.ts";

const [folder] = Deno.args;
const [image, snapshot, record] = ["image", "snapshot", "run"].map((name) => `${folder}/${name}`);
const machines = [];
await Deno.writeFile(image, new Uint8Array(1 << 20));

/** Four machines, of both boards. */
async function round() {
  await using vm = await Vm.create({ ...demoGuest(), modules: [blk({ path: image })], record });
  vm.resume();
  await vm.console.expect("guest# ", { timeout: 120_000 });
  await vm.save(snapshot);
  await using restored = await Vm.restore(snapshot, { history: true });
  await using pc = await Vm.create({ memory: "16M" });
  pc.memory.write(1 << 20, new Uint8Array(4 << 20).fill(1));
  await using forked = await pc.fork();
  for (const machine of [vm, restored, pc, forked]) {
    machine.resume();
    machines.push(new WeakRef(machine));
  }
}

async function measure() {
  for (let pass = 0; pass < 3; pass++) {
    await new Promise((resolve) => setTimeout(resolve));
    gc();
  }
  const { heapUsed, external } = Deno.memoryUsage();
  const alive = machines.filter((machine) => machine.deref()).length;
  return {
    descriptors: [...Deno.readDirSync("/dev/fd")].length,
    bytes: heapUsed + external,
    alive,
  };
}

for (let count = 0; count < 3; count++) await round();
const before = await measure();
for (let count = 0; count < 25; count++) await round();
console.log(JSON.stringify({ before, after: await measure() }));
