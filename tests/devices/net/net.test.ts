import assert from "node:assert/strict";
import { summarizeFrame } from "../../../devices/net/summary.ts";
import { demoGuest, InputError, net, Vm } from "../../../mod.ts";
import { runTool, scratchFolder, testWith } from "../../support/tools.ts";
import { randomNumbers } from "../board.ts";
import {
  arpRequest,
  card,
  drive,
  EVERYONE,
  frame,
  header,
  join,
  le16,
  le32,
  MAC,
  mac,
  OTHER,
  pattern,
  segmenting,
  tcp,
} from "./card.ts";

const PLAIN = { features: ["MAC", "STATUS"] };

for (const transport of ["pci", "pci-legacy", "mmio", "mmio-legacy"] as const) {
  Deno.test(`a handler answers a frame on ${transport}, however the chain is split`, async () => {
    await using nic = await card({ transport, handler: (bytes) => bytes.reverse() }, PLAIN);
    const size = transport.endsWith("legacy") ? 10 : 12;
    const packet = join(new Uint8Array(size), frame(OTHER, MAC));
    await nic.driver.queue(1).request(packet.slice(0, 3), packet.slice(3, 20), packet.slice(20));
    const { data } = await nic.driver.queue(0).request(5, 1521);
    assert.deepEqual(data.slice(size), frame(OTHER, MAC).reverse());
    assert.deepEqual(nic.device.counters, { sent: 1, received: 1, dropped: 0 });
    const framing = transport.endsWith("legacy") ? ["net-legacy-framing"] : [];
    assert.deepEqual(nic.rules(), [...framing, ...framing]);
  });
}

Deno.test("a handler may answer later, and what it throws reaches the script", async () => {
  const handler = async (bytes, send) => {
    await undefined;
    if (bytes.length === 14) throw new Error("no data");
    send(bytes);
    return frame(MAC, OTHER);
  };
  await using nic = await card({ handler });
  await nic.send(frame(OTHER, MAC));
  assert.deepEqual(await nic.receive(), frame(OTHER, MAC));
  assert.deepEqual(await nic.receive(), frame(MAC, OTHER));
  await assert.rejects(nic.send(frame(OTHER, MAC, [])).then(() => nic.receive()), /no data/);
  assert.throws(() => nic.device.send(new Uint8Array(13)), InputError);
});

Deno.test("a frame is spread over mergeable buffers, and waits until there are enough", async () => {
  await using nic = await card();
  const big = frame(MAC, OTHER, pattern(2500));
  const offers = [1000, 1000].map((room) => nic.driver.queue(0).offer(room).done);
  nic.device.send(big);
  nic.driver.queue(0).notify();
  assert.equal(nic.device.queue(0).inspect().usedIndex, 0);
  assert.deepEqual(nic.device.diagnose().map(({ rule }) => rule), ["no-receive-buffers"]);
  const parts = await Promise.all([...offers, nic.driver.queue(0).request(1000)]);
  assert.deepEqual(join(...parts.map(({ data }) => data)), join(header({ buffers: 3 }), big));
  assert.deepEqual(nic.device.queue(0).inspect().used.map(({ summary }) => summary), [
    `Ethernet type 0x88b5 ${OTHER} > ${MAC}`,
    "more of a frame",
    "more of a frame",
  ]);
});

Deno.test("frames that nobody takes are kept only up to a limit", async () => {
  await using nic = await card();
  const big = frame(MAC, OTHER, new Uint8Array(60_000));
  for (let count = 0; count < 1000; count++) nic.device.send(big);
  assert.ok(nic.device.counters.dropped > 800);
  assert.deepEqual(await nic.receive(65562), big);
});

Deno.test("the link goes down and up, and the driver is told", async () => {
  const heard = [];
  await using nic = await card({ mtu: 9000, handler: (bytes) => void heard.push(bytes) });
  const config = () => [0, 1, 2, 3, 4, 5].map((at) => nic.driver.readConfig(at, 1));
  assert.deepEqual(config(), [...mac(MAC)]);
  assert.deepEqual([nic.driver.readConfig(6, 2), nic.driver.readConfig(10, 2)], [1, 9000]);
  nic.device.link = false;
  nic.device.send(frame(MAC, OTHER));
  await nic.send(frame(OTHER, MAC));
  assert.deepEqual([nic.driver.readConfig(6, 2), nic.driver.configChanges], [0, 1]);
  assert.deepEqual([heard, nic.device.counters.dropped], [[], 2]);
  assert.ok(nic.device.diagnose().some(({ rule }) => rule === "net-link-down"));
  nic.device.link = true;
  nic.device.announce();
  await nic.send(frame(OTHER, MAC));
  assert.deepEqual([nic.driver.readConfig(6, 2), heard.length], [3, 1]);
  assert.equal(await nic.command(3, 0), 0);
  assert.equal(nic.driver.readConfig(6, 2), 1);
});

Deno.test("the control queue sets the filters and the address, until a reset", async () => {
  await using nic = await card();
  const [GROUP, STRANGER, NEW] = ["01:00:5e:00:00:01", "02:00:00:00:00:09", "02:00:00:00:00:aa"];
  const probes = {
    own: frame(MAC, OTHER),
    broadcast: frame(EVERYONE, OTHER),
    group: frame(GROUP, OTHER),
    stranger: frame(STRANGER, OTHER),
    vlan: frame(MAC, OTHER, [0, 5, 0x88, 0xb5], 0x8100),
  };
  const passing = async () => {
    const last = frame(nic.device.mac, STRANGER);
    for (const bytes of [...Object.values(probes), last]) nic.device.send(bytes);
    const names = [];
    for (let got; (got = (await nic.receive()).toHex()) !== last.toHex();) {
      names.push(Object.keys(probes).find((name) => probes[name].toHex() === got));
    }
    return names.join(" ");
  };
  const after = async (...command) => (assert.equal(await nic.command(...command), 0), passing());
  assert.equal(await passing(), "own broadcast group stranger vlan");
  assert.equal(await after(0, 0, 0), "own broadcast");
  assert.equal(await after(2, 0, ...le16(5)), "own broadcast vlan");
  assert.equal(await after(2, 1, ...le16(5)), "own broadcast");
  assert.equal(await after(0, 1, 1), "own broadcast group");
  assert.equal(await after(0, 3, 1), "own broadcast");
  assert.equal(await after(0, 5, 1), "own");
  assert.equal(await after(1, 0, ...le32(1), ...mac(STRANGER), ...le32(0)), "own stranger");
  assert.equal(await after(1, 1, ...mac(NEW)), "stranger");
  assert.equal(nic.device.queue(2).inspect().used.at(-1).summary, `set the MAC address to ${NEW}`);
  assert.equal(nic.device.mac, NEW);
  nic.driver.start();
  assert.equal(await passing(), "own broadcast group stranger vlan");
  assert.deepEqual([nic.device.mac, nic.rules()], [MAC, []]);
});

Deno.test("a legacy driver may write its address", async () => {
  await using nic = await card({}, { legacy: true });
  nic.driver.writeConfig(5, 1, 2);
  assert.deepEqual([nic.device.mac, nic.rules()], [OTHER, []]);
});

Deno.test("a switch learns who is where, and a full guest holds up nobody", async () => {
  const THIRD = "52:54:00:00:00:03";
  await using a = await card({ switch: "learning" });
  await using b = await card({ switch: "learning", mac: OTHER });
  await using c = await card({ switch: "learning", mac: THIRD });
  await using elsewhere = await card({ switch: "another" });
  await a.send(frame(OTHER, MAC));
  assert.deepEqual([await b.receive(), await c.receive()], [frame(OTHER, MAC), frame(OTHER, MAC)]);
  await b.send(frame(MAC, OTHER));
  await b.send(frame(EVERYONE, OTHER));
  assert.deepEqual(await a.receive(), frame(MAC, OTHER));
  assert.deepEqual(await c.receive(), frame(EVERYONE, OTHER));
  const big = frame(EVERYONE, MAC, new Uint8Array(60_000));
  for (let count = 0; count < 200; count++) {
    await a.send(big);
    assert.equal((await c.receive(65562)).length, big.length);
  }
  assert.ok(b.device.counters.dropped > 0);
  assert.ok(!elsewhere.device.diagnose().some(({ message }) => /frames that wait/.test(message)));
});

Deno.test("cards that draw the same address on one switch still differ", async () => {
  const options = { clock: "virtual", seed: 1, modules: [net({ switch: "twins" })] } as const;
  await using first = await Vm.create(options);
  await using second = await Vm.create(options);
  assert.notEqual(first.device("net0").mac, second.device("net0").mac);
});

Deno.test("a large packet passes whole to a driver that takes it, and else in segments", async () => {
  await using sender = await card({ switch: "offloads" });
  await using receiver = await card({ switch: "offloads", mac: OTHER });
  const data = pattern(2500);
  for (const version of [4, 6]) {
    const whole = tcp(data, { version, partial: true, flags: 0x19 });
    await receiver.command(5, 0, ...le32(0x382), ...le32(0));
    await sender.send(whole, segmenting(1000, version));
    const { data: got } = await receiver.driver.queue(0).request(4000);
    assert.deepEqual(got, join(segmenting(1000, version, { buffers: 1 }), whole));

    await receiver.command(5, 0, ...le32(0), ...le32(0));
    await sender.send(whole, segmenting(1000, version));
    for (const [index, flags] of [0x10, 0x10, 0x19].entries()) {
      const start = 1000 * index;
      const wanted = tcp(data.subarray(start, start + 1000), {
        version,
        sequence: 1 + start,
        flags,
      });
      // Each IPv4 segment has its own ID, and so its own header checksum.
      assert.deepEqual((await receiver.receive()).slice(26), wanted.slice(26));
    }
  }
  await sender.send(tcp([1, 2, 3], { partial: true }), header({ flags: 1, start: 34, offset: 16 }));
  assert.deepEqual(await receiver.receive(), tcp([1, 2, 3]));
  assert.deepEqual([...sender.rules(), ...receiver.rules()], []);
});

Deno.test("segments that follow one another are joined, but never a damaged one", async () => {
  await using nic = await card();
  const data = pattern(5000);
  const segments = [0, 1000, 2000, 3000, 4000]
    .map((at) => tcp(data.subarray(at, at + 1000), { sequence: 1 + at }));
  segments[3][100] ^= 1;
  for (const segment of segments) nic.device.send(segment);
  assert.deepEqual(
    (await nic.driver.queue(0).request(8000)).data,
    join(segmenting(1000, 4, { buffers: 1 }), tcp(data.subarray(0, 3000), { partial: true })),
  );
  for (const segment of segments.slice(3)) {
    const { data } = await nic.driver.queue(0).request(8000);
    assert.deepEqual(data, join(header({ buffers: 1 }), segment));
  }
});

testWith(["tcpdump"], "tcpdump reads a capture, and finds every checksum right", async () => {
  await using folder = await scratchFolder();
  const pcap = `${folder.path}/frames.pcap`;
  await using nic = await card({ pcap });
  nic.device.send(arpRequest(OTHER, "10.0.0.2", "10.0.0.1"));
  await nic.receive();
  await nic.send(tcp(pattern(2501), { partial: true }), segmenting(1000));
  await nic.send(tcp(pattern(1001), { version: 6, partial: true }), segmenting(1000, 6));
  const text = new TextDecoder().decode(await runTool("tcpdump", ["-nvvS", "-r", pcap]));
  assert.match(text, /who-has 10.0.0.1 tell 10.0.0.2/);
  assert.deepEqual(
    [...text.matchAll(/\(correct\), seq (\S+),/g)].map(([, range]) => range),
    ["1:1001", "1001:2001", "2001:2502", "1:1001", "1001:1002"],
  );
  assert.deepEqual(text.match(/id \d+/g), ["id 7", "id 8", "id 9"]);
  assert.doesNotMatch(text, /bad|incorrect|truncated/);
});

Deno.test("the inspector says what a frame is", async () => {
  await using nic = await card();
  nic.driver.queue(1).offer(header(), arpRequest(MAC, "10.0.2.15", "10.0.2.2"));
  nic.driver.queue(1).offer(segmenting(1000, 6), tcp(pattern(3000), { version: 6, flags: 0x18 }));
  nic.driver.queue(0).offer(1526);
  const pending = (queue) => nic.device.queue(queue).inspect().pending.map((c) => c.summary);
  assert.deepEqual([...pending(1), ...pending(0)], [
    "ARP who-has 10.0.2.2 tell 10.0.2.15",
    "TCP [fd00::1]:1000 > [fd00::2]:80 [PSH ACK] seq 1, 3000 bytes in segments of 1000",
    "room for 1526 bytes",
  ]);
});

Deno.test("any cut or damaged frame has a summary", () => {
  const random = randomNumbers(1);
  const samples = [tcp([1]), tcp([1], { version: 6 }), arpRequest(MAC, "1.1.1.1", "2.2.2.2")];
  for (let round = 0; round < 5000; round++) {
    const bytes = samples[round % 3].slice(0, random(90));
    for (let count = random(4); count > 0; count--) bytes[random(40)] = random(2) * random(256);
    assert.match(summarizeFrame(bytes), /^[ -~]{3,200}$/);
  }
});

Deno.test("a snapshot keeps the address, the filter and waiting frames, and no back end", async () => {
  await using folder = await scratchFolder();
  const pcap = `${folder.path}/frames.pcap`;
  await using nic = await card({ mac: undefined, pcap });
  await nic.command(1, 1, ...mac(OTHER));
  await nic.command(0, 0, 0);
  nic.device.send(frame(OTHER, MAC));
  await nic.vm.save(`${folder.path}/saved`);
  await Deno.remove(pcap);
  await using copy = await Vm.restore(`${folder.path}/saved`);
  copy.device("net0").send(frame(MAC, OTHER));
  assert.equal(copy.device("net0").mac, OTHER);
  assert.ok(copy.device("net0").diagnose().some(({ message }) => /wait: 1;/.test(message)));
  assert.equal(drive(copy).device.mac, (nic.driver.start(), nic.device.mac));
  await assert.rejects(Deno.stat(pcap), Deno.errors.NotFound);
});

Deno.test("a replay gets what the recorded guest got, and calls no back end", async () => {
  await using folder = await scratchFolder();
  const record = `${folder.path}/recording`;
  const vm = await Vm.create({ ...demoGuest(), record });
  vm.resume();
  await vm.console.expect("guest# ", { timeout: 60_000 });
  vm.console.write("ping\n");
  await vm.console.expect("guest# ", { timeout: 60_000 });
  await vm[Symbol.asyncDispose]();
  const pcap = `${folder.path}/frames.pcap`;
  await using copy = await Vm.replay(record, { modules: [net({ pcap, handler: assert.fail })] });
  await copy.run({ timeout: 60_000 });
  const received = (vm) => vm.device("net0").queue(0).inspect().used.map(({ summary }) => summary);
  assert.match(received(vm).at(-1), /^ICMP echo reply 10.0.2.2 > /);
  assert.deepEqual([received(copy), copy.console.text], [received(vm), vm.console.text]);
  await assert.rejects(Deno.stat(pcap), Deno.errors.NotFound);
});

Deno.test("bad options are refused by name", async () => {
  const cases = [
    [{ mac: "01:00:00:00:00:01" }, /mac .* unicast/],
    [{ mac: "52:54" }, /mac/],
    [{ mtu: 10 }, /mtu/],
    [{ forward: ["80"] }, /forward .* 8022:22/],
    [{ forward: "tcp:70000:80" }, /forward/],
    [{ hostAddress: "10.0.0.256" }, /hostAddress/],
    [{ tap: "a name that is far too long" }, /tap/],
    [{ bridge: "br0", hostAddress: "10.0.0.1" }, /both/],
    [{ nat: false, forward: "1:1" }, /both/],
    [{ user: true }, /no option "user"/],
  ];
  for (const [options, message] of cases) {
    assert.throws(() => net(options), { name: "InputError", message });
  }
  await using folder = await scratchFolder();
  await assert.rejects(card({ pcap: `${folder.path}/no/file` }), /cannot write the capture/);
});
