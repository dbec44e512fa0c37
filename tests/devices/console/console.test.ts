import assert from "node:assert/strict";
import { reviveConsole, virtioConsole } from "../../../devices/console/console.ts";
import { CONSOLE_RULES } from "../../../devices/console/rules.ts";
import type { ConsoleControls } from "../../../devices/console/types.ts";
import { virtioDriver } from "../../../devices/virtio/driver/driver.ts";
import { concat, viewOf, words } from "../../../runtime/bytes.ts";
import type { Machine } from "../../../runtime/machine.ts";
import { scratchFolder } from "../../support/tools.ts";
import {
  bare,
  noise,
  refuses,
  rulesOf,
  stallsOf,
  summariesOf,
  textOf,
  turns,
  until,
  utf8,
} from "../bare.ts";

const [DEVICE_READY, ADD, REMOVE, PORT_READY, CONSOLE_PORT, RESIZE, OPEN, NAME] = Array(8).keys();
const controlsOf = (vm: Machine) => vm.device<ConsoleControls>("console0");

function multiport(vm: Machine, options = {}) {
  const driver = virtioDriver(vm, "console0", options);
  const tell = (port: number, event: number, value = 1) =>
    driver.queue(3).request(words(port, value << 16 | event));
  const hear = async () => {
    const { data } = await driver.queue(2).request(256);
    const view = viewOf(data);
    const message = [view.getUint32(0, true), view.getUint16(4, true), view.getUint16(6, true)];
    return data.length > 8 ? [...message, textOf(data.subarray(8))] : message;
  };
  return {
    ...{ driver, tell, hear },
    read: async (port = 1) => (await driver.queue(2 * port + 2).request(4096)).data,
    write: (data: Uint8Array | string, port = 1) => driver.queue(2 * port + 3).request(data),
    /** For a console whose only port is 1. Returns what the driver is told of it. */
    async open(messages = 2) {
      await tell(0, DEVICE_READY);
      assert.deepEqual(await hear(), [1, ADD, 1]);
      await tell(1, PORT_READY);
      await tell(1, OPEN);
      const heard = [];
      while (heard.length < messages) heard.push(await hear());
      return heard;
    },
  };
}

Deno.test("without MULTIPORT, port 0 is the machine's console", async () => {
  await using vm = await bare(virtioConsole({ maxPorts: 1, columns: 80, rows: 24 }));
  vm.console.write("early ");
  const d = virtioDriver(vm, "console0");
  assert.equal(textOf((await d.queue(0).request(3)).data), "ear");
  await d.queue(1).request("hello", " you");
  d.writeConfig(8, 4, 0x21);
  assert.equal(vm.console.text, "hello you!");
  assert.deepEqual(summariesOf(vm, "console0", 1), ['output of 9 bytes "hello you"']);
  controlsOf(vm).port(0).resize(100, 50);
  await until(() => d.configChanges === 1);
  assert.deepEqual([d.readConfig(0, 2), d.readConfig(2, 2), rulesOf(vm)], [100, 50, []]);
});

Deno.test("ports are announced, opened and closed both ways, and plugged in and out", async () => {
  await using vm = await bare(virtioConsole({ console: false, ports: ["a"] }));
  const port = controlsOf(vm).port("a");
  const events: string[] = [];
  port.on("open", () => events.push("open"));
  port.on("close", () => events.push("close"));
  const writer = port.writable.getWriter();
  await writer.write(utf8("before the boot"));
  const d = multiport(vm);
  assert.deepEqual(await d.open(), [[1, OPEN, 1], [1, NAME, 1, "a"]]);

  await writer.close();
  let ended = false;
  const end = d.hear().finally(() => ended = true);
  await turns();
  assert.ok(!ended && stallsOf(vm, "console0").includes("no-receive-buffers"));
  assert.equal(textOf(await d.read()), "before the boot");
  assert.deepEqual(await end, [1, OPEN, 0]);
  await d.tell(1, OPEN, 0);
  assert.deepEqual([await d.hear(), events], [[1, OPEN, 1], ["open", "close"]]);

  const terminal = await controlsOf(vm).addPort({ console: true });
  assert.deepEqual(await d.hear(), [2, ADD, 1]);
  await d.tell(2, PORT_READY);
  assert.deepEqual([await d.hear(), await d.hear()], [[2, CONSOLE_PORT, 1], [2, OPEN, 1]]);
  terminal.resize(0x41, 0x41);
  assert.deepEqual(await d.hear(), [2, RESIZE, 0, "A\0A\0"]);

  await d.write("last words");
  await port.remove();
  assert.deepEqual(await d.hear(), [1, REMOVE, 1]);
  assert.equal(await new Response(port.readable).text(), "last words");
  await assert.rejects(port.writable.getWriter().write(utf8("late")), /unplugged/);
  assert.deepEqual([summariesOf(vm, "console0", 2)[2], rulesOf(vm)], [
    'PORT_NAME "a" for port 1',
    [],
  ]);
});

Deno.test("a slow side holds the other back, and a stop loses nothing", async () => {
  await using vm = await bare(virtioConsole({ console: false, ports: ["a"] }));
  const d = multiport(vm);
  await d.open();
  const port = controlsOf(vm).port("a");
  const big = noise(300_000);

  let written = false;
  const writing = port.writable.getWriter().write(big).then(() => written = true);
  const input = [await d.read()];
  await turns();
  assert.equal(written, false);
  while (input.length * 4096 < big.length) input.push(await d.read());
  assert.deepEqual([await writing, concat(input)], [true, big]);

  await d.write(big);
  const held = d.write("held");
  await until(() => stallsOf(vm, "console0").includes("console-reader-slow"));
  await using copy = await vm.fork();
  const reader = port.readable.getReader();
  assert.deepEqual((await reader.read()).value, big);
  await held;
  reader.releaseLock();

  await d.write(big);
  d.write("in the ring").catch(() => {});
  await until(() => stallsOf(vm, "console0").includes("console-reader-slow"));
  vm.stop("poweroff");
  const rest = concat(await Array.fromAsync(port.readable));
  assert.deepEqual(rest, concat([utf8("held"), big, utf8("in the ring")]));

  await until(() => copy.device("console0").queue(5).inspect().inFlight.length === 0);
  copy.stop();
  assert.equal(await new Response(controlsOf(copy).port("a").readable).text(), "");
});

Deno.test("a port reads and writes files", async () => {
  await using folder = await scratchFolder();
  const [input, output] = [`${folder.path}/in`, `${folder.path}/out`];
  await Deno.writeTextFile(input, "question");
  {
    await using vm = await bare(virtioConsole({ console: false, ports: [{ input, output }] }));
    await until(() => JSON.stringify(controlsOf(vm).ports).includes('"hostOpen":false'));
    const d = multiport(vm);
    assert.deepEqual(await d.open(1), [[1, OPEN, 1]]);
    await d.write("answer");
    assert.deepEqual([textOf(await d.read()), await d.hear()], ["question", [1, OPEN, 0]]);
  }
  assert.equal(await Deno.readTextFile(output), "answer");

  await Deno.remove(output);
  await using _ = await bare(reviveConsole({ output, ports: [{ output }] }));
  await assert.rejects(Deno.stat(output), Deno.errors.NotFound);
});

Deno.test("a socket's port is open while a client is there", async () => {
  await using folder = await scratchFolder();
  const path = `${folder.path}/port`;
  {
    await using vm = await bare(virtioConsole({ console: false, ports: [{ socket: path }] }));
    const d = multiport(vm);
    await d.open(0);
    for (const word of ["one", "two"]) {
      await d.write(`for ${word}`);
      const client = await Deno.connect({ transport: "unix", path });
      assert.deepEqual(await d.hear(), [1, OPEN, 1]);
      const buffer = new Uint8Array(16);
      assert.equal(textOf(buffer.subarray(0, (await client.read(buffer))!)), `for ${word}`);
      await client.write(utf8(word));
      client.close();
      assert.deepEqual([textOf(await d.read()), await d.hear()], [word, [1, OPEN, 0]]);
    }
  }
  await assert.rejects(Deno.lstat(path), Deno.errors.NotFound);
});

Deno.test("a terminal with no client is open, logged, and never held back", async () => {
  await using folder = await scratchFolder();
  const ports = [{ console: true, socket: `${folder.path}/tty` }, { console: true }];
  await using vm = await bare(virtioConsole({ console: false, ports }));
  const d = multiport(vm);
  assert.deepEqual(await d.open(2), [[1, CONSOLE_PORT, 1], [1, OPEN, 1]]);
  await d.hear();
  for (const port of [1, 1, 1, 2, 2, 2]) await d.write(String(port).repeat(150_000), port);
  assert.equal(vm.console.text, "1".repeat(450_000) + "2".repeat(450_000));
});

Deno.test("each rule can be tripped", async () => {
  await using vm = await bare(virtioConsole({ transport: "pci-legacy" }));
  const d = multiport(vm, { features: ["MULTIPORT"] });
  assert.ok(stallsOf(vm, "console0").includes("console-not-ready"));
  await d.tell(0, PORT_READY);
  await d.driver.queue(3).request("sho", "rt");
  await d.tell(0, NAME);
  await d.tell(0, DEVICE_READY);
  await d.tell(5, OPEN);
  d.driver.queue(2).request(4).catch(() => {});
  await until(() => vm.findings.length === 6);
  assert.deepEqual(new Set(rulesOf(vm)), new Set(Object.keys(CONSOLE_RULES)));
});

Deno.test("bad ports get one line that names the cause", async () => {
  await using folder = await scratchFolder();
  const make = (options: object) => () => bare(virtioConsole(options));
  await refuses(make({ ports: ["a", "a"] }), /has a port "a" already/);
  await refuses(make({ ports: ["a"], maxPorts: 1 }), /room for 1 ports/);
  await refuses(make({ ports: [{ name: "a\nb" }] }), /on one line/);
  await refuses(make({ ports: [{ socket: "s", output: "o" }] }), /only one of/);
  await refuses(make({ ports: [{ input: `${folder.path}/none` }] }), /input .* cannot be opened/);
  await refuses(make({ columns: 80 }), /rows is undefined/);
  await using vm = await bare(virtioConsole({ ports: ["a"], maxPorts: 2 }));
  await refuses(() => controlsOf(vm).addPort("b"), /raise maxPorts/);
  await refuses(() => controlsOf(vm).port("b"), /no port "b"; it has 0, a/);
});
