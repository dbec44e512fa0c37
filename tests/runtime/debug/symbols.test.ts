import assert from "node:assert/strict";
import { Vm } from "../../../mod.ts";
import { findKallsyms } from "../../../runtime/debug/symbols/kallsyms.ts";
import { assemble } from "../../support/guest.ts";
import { runTool, scratchFolder, testWith } from "../../support/tools.ts";

const encode = (text) => new TextEncoder().encode(text);

const PROGRAM = `
  int counter = 1;
  __attribute__((noinline)) void inner(void) { counter++; }
  __attribute__((noinline)) void outer(void) { inner(); counter++; }`;

const build = () => assemble("mov $0x90000, %esp; call outer; hlt", { c: PROGRAM, flags: ["-O0"] });

testWith(["gcc", "nm"], "a kernel's symbols are those that nm lists", async () => {
  await using folder = await scratchFolder();
  const kernel = `${folder.path}/kernel`;
  await Deno.writeFile(kernel, await build());
  const listing = await runTool("nm", [kernel]);
  await using vm = await Vm.create({ kernel });
  await using bare = await Vm.create();
  await bare.symbols.load(listing, { offset: 0x1000 });
  const rows = new TextDecoder().decode(listing).trim().split("\n").map((row) => row.split(" "));
  assert(rows.length >= 4);
  for (const [digits, , name] of rows) {
    assert.equal(vm.symbols.address(name), parseInt(digits, 16), name);
    assert.equal(bare.symbols.address(name), parseInt(digits, 16) + 0x1000, name);
  }
  assert.equal(vm.symbols.describe(vm.symbols.resolve("outer+3")), "outer+0x3");
  assert.equal(vm.symbols.describe(vm.symbols.resolve("counter+4")), undefined);
  assert.deepEqual(vm.symbols.names("out"), ["outer"]);
  assert.equal((await vm.disassemble("inner", 1))[0].symbol, "inner");
});

testWith(["gcc"], "the backtrace is whole at each instruction of a function", async () => {
  await using vm = await Vm.create({ kernel: await build() });
  vm.breakpoint("inner");
  await vm.run();
  const names = () => vm.backtrace().map(({ symbol }) => symbol.split("+")[0]);
  let steps = 0;
  for (; names()[0] === "inner"; steps++, await vm.step()) {
    assert.deepEqual(names(), ["inner", "outer", "_start"]);
  }
  assert(steps >= 5);
});

Deno.test("a System.map works however it was saved", async () => {
  const map =
    "c0100000 T first\nc0100040 t second\t[mouse]\n         U absent\nc0100080 T _etext\n";
  const windows = `\ufeff${map.replaceAll("\n", "\r\n")}`;
  const retyped = map.replaceAll("\n", "\r").replaceAll(" ", "\t");
  const utf16 = new Uint8Array(Uint16Array.from(windows, (it) => it.charCodeAt(0)).buffer);
  for (const file of [encode(map), encode(windows), utf16, encode(retyped)]) {
    await using vm = await Vm.create({ memory: "1M" });
    assert.equal(await vm.symbols.load(file), 3);
    assert.deepEqual(
      [0xc00fffff, 0xc0100000, 0xc0100041, 0xc0100084].map((at) => vm.symbols.describe(at)),
      [undefined, "first", "second+0x1 [mouse]", undefined],
    );
  }
});

Deno.test("a file without symbols is refused", async () => {
  await using vm = await Vm.create({ memory: "1M" });
  const stub = "ffffffffffffffff B The real System.map is in the linux-image-dbg package\n";
  for (const file of [encode(stub), encode("\x7fELF"), "/no/such/file"]) {
    await assert.rejects(vm.symbols.load(file), { name: "InputError", message: /symbol file/ });
  }
  assert.throws(() => vm.symbols.resolve("main"), /the guest has no symbols/);
});

/** Debian's kernel has one layout, and tests/linux checks that against /proc/kallsyms. */
Deno.test("kallsyms are found in the layouts of old and new kernels", () => {
  const BASE = 0xc1000000;
  const symbols = Array.from({ length: 700 }, (_, index) => ({
    name: index === 300 ? "long".repeat(50) : `function_${index}`,
    address: BASE + 0x340 + 16 * index,
  }));
  const words = (values) => [...new Uint8Array(Uint32Array.from(values).buffer)];
  const padded = (bytes) => [...bytes, ...Array(-bytes.length & 3).fill(0)];
  const entries = symbols.map(({ name }) => {
    const length = name.length + 1;
    return [...length < 128 ? [length] : [length & 127 | 128, length >> 7], ...encode(`T${name}`)];
  });
  const markers = words([0, 256, 512].map((count) => entries.slice(0, count).flat().length));
  const names = [...words([symbols.length]), ...padded(entries.flat()), ...markers];
  const all = Array.from({ length: 256 }, (_, token) => token);
  const tokens = [
    ...all.flatMap((token) => [token > 0 && token < 128 ? token : 0x5f, 0]),
    ...new Uint8Array(Uint16Array.from(all, (token) => 2 * token).buffer),
  ];
  const absolute = words(symbols.map(({ address }) => address));
  const relative = words([...symbols.map(({ address }) => address - BASE), BASE]);
  const order = padded(symbols.flatMap((_, index) => [0, index >> 8, index & 255]));
  const layouts = [
    [absolute, names, tokens],
    [relative, names, tokens],
    [relative, names, order, tokens],
    [names, tokens, relative, order],
  ];
  for (const [index, layout] of layouts.entries()) {
    const ram = new Uint8Array(1 << 20);
    ram.set(encode("0\x001\x002\x003\x004\x005\x006\x007\x008\x009\0"), 77);
    ram.set(layout.flat(), 0x8000 + 4 * index);
    assert.deepEqual(findKallsyms(ram).map(({ name, address }) => ({ name, address })), symbols);
  }
  assert.equal(findKallsyms(new Uint8Array(1 << 20)), undefined);
});
