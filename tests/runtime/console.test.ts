import assert from "node:assert/strict";
import { fakeMachine } from "../support/machine.ts";

const encode = (text) => new TextEncoder().encode(text);

async function consoleMachine() {
  const vm = await fakeMachine();
  const port = vm.console.connect();
  return Object.assign(vm, { port, print: (text) => port.output(encode(text)) });
}

Deno.test("expect matches across chunks and within characters, and consumes", async () => {
  await using vm = await consoleMachine();
  const matches = Promise.all([vm.console.expect("né€"), vm.console.expect(/n=\d+;/gy)]);
  for (const byte of encode("a né€ then n=42; né€")) {
    vm.port.output(Uint8Array.of(byte));
    await null;
  }
  assert.deepEqual(await matches, ["a né€", " then n=42;"]);
  assert.equal(await vm.console.expect("né€"), " né€");
  await assert.rejects(vm.console.expect("né€", { timeout: 1 }), { name: "TimeoutError" });
  assert.equal(vm.console.text, "a né€ then n=42; né€");
});

Deno.test("a stop rejects a wait with the message and the last output", async () => {
  await using vm = await consoleMachine();
  const [found, lost] = [vm.console.expect("last"), vm.console.expect("never")];
  vm.print("last words\r\n");
  vm.stop("crash", "it broke");
  assert.equal(await found, "last");
  await assert.rejects(lost, /"never": it broke\n.*\nlast words$/);
  assert.equal(await vm.console.expect("words"), " words");
  await assert.rejects(vm.console.expect("never"), /it broke/);
});

Deno.test("a wait that gives up says why, and consumes nothing", async () => {
  await using vm = await consoleMachine();
  vm.print("so far");
  await assert.rejects(vm.console.expect("x", { timeout: 0 }), /paused\n.*\nso far/);
  const controller = new AbortController();
  const waiting = vm.console.expect("x", { signal: controller.signal, timeout: 2 ** 40 });
  controller.abort(new Error("enough"));
  await assert.rejects(waiting, /enough/);
  await assert.rejects(vm.console.expect("so", { signal: controller.signal }), /enough/);
  await assert.rejects(vm.console.expect("so", 1000), /\{ timeout/);
  vm.print("x");
  assert.equal(await vm.console.expect("x"), "so farx");
});

Deno.test("history is bounded, and a wait outlasts a flood", async () => {
  await using vm = await consoleMachine();
  const waiting = vm.console.expect("the end");
  for (let count = 0; count < 100; count++) await vm.print("x".repeat(100_000));
  vm.print("the end");
  assert.ok((await waiting).endsWith("xthe end"));
  assert.ok(vm.console.text.length > 1e6 && vm.console.text.length < 3e6);
});

Deno.test("readable has every byte, ends with the guest, and can be opened again", async () => {
  await using vm = await consoleMachine();
  vm.print("early");
  for await (const chunk of vm.console.readable) {
    assert.deepEqual(chunk, encode("early"));
    break;
  }
  const rest = new Response(vm.console.readable).bytes();
  vm.port.output(Uint8Array.of(0, 0xff, 0xc3));
  vm.stop();
  assert.deepEqual(await rest, Uint8Array.of(0, 0xff, 0xc3));
});

Deno.test("input keeps its order, and writable waits for the guest", async () => {
  await using vm = await consoleMachine();
  let arrivals = 0, written = false;
  vm.console.connect(() => arrivals++);
  vm.console.write("ab");
  assert.equal(arrivals, 1);
  const writing = vm.console.writable.getWriter().write(new Uint8Array(200_000).fill(7))
    .then(() => written = true);
  await new Promise((resolve) => setTimeout(resolve));
  assert.equal(written, false);
  assert.deepEqual([...vm.port.takeInput(3)], [97, 98, 7]);
  assert.equal(vm.port.takeInput(1e6).length, 199_999);
  await writing;
});
