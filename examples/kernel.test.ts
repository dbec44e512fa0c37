// A kernel test: boots Linux with a disk, and checks that its driver reads what is there.
//
//   deno test -A examples/kernel.test.ts

import assert from "node:assert/strict";
import { blk, linuxGuest, Vm } from "../mod.ts";

Deno.test("virtio_blk reads the disk, and breaks no rule", async () => {
  const data = new TextEncoder().encode("hello".padEnd(4096));
  await using vm = await Vm.create({ ...await linuxGuest(), modules: [blk({ data })] });
  const { code, stdout } = await vm.exec("head -c 5 /dev/vda");
  assert.deepEqual([code, stdout], [0, "hello"]);
  assert.deepEqual(vm.findings, []);
});
