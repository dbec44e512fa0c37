import assert from "node:assert/strict";
import { Vm } from "../../../mod.ts";
import { words } from "../../../runtime/bytes.ts";
import { encodeFrame, FrameReader, Type } from "../../../runtime/debug/commands/frames.ts";

const encode = (text) => new TextEncoder().encode(text);

Deno.test("frames are read however they are split, and an oversized one is not awaited", () => {
  const frames = [
    { job: 1, type: Type.OUTPUT, payload: encode("hello") },
    { job: 2, type: Type.TAKEN, payload: new Uint8Array() },
  ];
  const bytes = Uint8Array.from(frames.flatMap((frame) => [...encodeFrame(frame)]));
  for (let split = 0; split <= bytes.length; split++) {
    const [first, restored] = [new FrameReader(), new FrameReader()];
    const early = [...first.read(bytes.subarray(0, split))];
    restored.partial = first.partial;
    assert.deepEqual([...early, ...restored.read(bytes.subarray(split))], frames);
  }
  assert.deepEqual([...new FrameReader().read(words(1, Type.OUTPUT, 0xffffffff))], [undefined]);
});

Deno.test("a bad command is refused before the guest is resumed", async () => {
  await using vm = await Vm.create({ memory: "1M" });
  const cases = [
    [[[]], /an array of a program/],
    [["a\0b"], /without NUL/],
    [[["echo", 1]], /takes strings/],
    [["x".repeat(2 ** 20)], /may be 1M long/],
    [["true", { input: "" }], /no option input/],
    [["true", { stdin: 1 }], /stdin is a string/],
    [["true", { env: { "A=B": "" } }], /name without "="/],
    [["true", { encoding: "utf8" }], /"text" or "bytes"/],
    [["true"], /takes no commands; make it from .*linuxGuest/],
  ];
  for (const [args, message] of cases) {
    await assert.rejects(vm.exec(...args), { name: "InputError", message });
  }
  assert.equal(vm.state, "paused");
});

Deno.test("a guest that prompts without its drivers has the missing option named", async () => {
  const cases = [["", /CONFIG_VIRTIO_PCI=y/], [
    "ringside-agent: the kernel lacks CONFIG_SYSFS\n",
    /CONFIG_SYSFS=y/,
  ]];
  for (const [output, message] of cases) {
    await using vm = await Vm.create({ memory: "1M", agent: true });
    const result = vm.exec("true");
    vm.console.connect().output(encode(`${output}guest# `));
    await assert.rejects(result, { name: "InputError", message });
    await assert.rejects(vm.exec("true"), { message });
  }
});
