import assert from "node:assert/strict";
import { once } from "node:events";
import { connect } from "node:net";
import { scratchFolder } from "../../support/tools.ts";
import { be32, card, eventually, EVERYONE, frame, join, MAC, OTHER, pattern } from "./card.ts";

const framed = (bytes) => join(be32(bytes.length), bytes);
const says = (nic, rule) => nic.device.diagnose().some((finding) => finding.rule === rule);

/** A peer joins some time after it has connected, so this says it until it is heard. */
async function reaches(sender, receiver, mark) {
  const bytes = frame(EVERYONE, sender.device.mac, pattern(50, mark));
  let isHeard = false;
  const hearing = (async () => {
    while (!isHeard) isHeard = (await receiver.receive()).toHex() === bytes.toHex();
  })();
  await eventually(async () => (await sender.send(bytes), isHeard));
  await hearing;
}

Deno.test("frames are found in a stream however it is cut, and nonsense ends it", async () => {
  await using folder = await scratchFolder();
  const path = `${folder.path}/socket`;
  {
    await using nic = await card({ listen: path });
    assert.equal((await Deno.stat(path)).mode & 0o777, 0o600);
    using peer = await Deno.connect({ transport: "unix", path });
    const frames = [frame(MAC, OTHER), frame(MAC, OTHER, pattern(300))];
    for (const byte of join(framed(frames[0]), framed([]), framed([1]), framed(frames[1]))) {
      await peer.write(Uint8Array.of(byte));
    }
    assert.deepEqual([await nic.receive(), await nic.receive()], frames);
    await nic.send(frames[0]);
    const room = new Uint8Array(1000);
    assert.deepEqual(room.slice(0, await peer.read(room)), framed(frames[0]));
    await peer.write(new TextEncoder().encode("GET / HTTP/1.0\r\n\r\n"));
    assert.equal(await peer.read(room), null);
    await assert.rejects(card({ listen: path }), /something listens there already/);
  }
  await assert.rejects(Deno.stat(path), Deno.errors.NotFound);
  await assert.rejects(card({ connect: path }), { name: "InputError", message: /cannot connect/ });
  await assert.rejects(card({ listen: folder.path }), /is not a socket/);
  await assert.rejects(card({ listen: `${path}${"s".repeat(100)}` }), /1 to 107/);
});

Deno.test("a card and its peer wait for each other, and lose no frame", async () => {
  await using folder = await scratchFolder();
  await using receiver = await card({ listen: `${folder.path}/socket` });
  await using sender = await card({ connect: `${folder.path}/socket`, mac: OTHER });
  const big = frame(MAC, OTHER, new Uint8Array(60_000));
  const numbered = (number) => (big.set(be32(number), 14), big);
  const sending = (async () => {
    for (let number = 0; number < 400; number++) await sender.send(numbered(number));
  })();
  await eventually(() => says(sender, "net-peer-stalled"));
  for (let number = 0; number < 400; number++) {
    assert.deepEqual([...(await receiver.receive(65562)).slice(14, 18)], be32(number));
  }
  await sending;
});

Deno.test("a peer that never reads does not keep a machine from being disposed", async () => {
  await using folder = await scratchFolder();
  const path = `${folder.path}/socket`;
  const nic = await card({ listen: path });
  const peer = connect(path).pause();
  await once(peer, "connect");
  const big = frame(OTHER, MAC, new Uint8Array(60_000));
  await eventually(() => {
    nic.driver.queue(1).offer(new Uint8Array(12), big);
    nic.driver.queue(1).notify();
    return says(nic, "net-peer-stalled");
  });
  await nic[Symbol.asyncDispose]();
  await once(peer.resume(), "close");
});

Deno.test("a card connects over TCP, and again when its peer is back", async () => {
  const first = await card({ listen: "127.0.0.1:0" });
  const { address } = first.device;
  await using nic = await card({ connect: address, mac: OTHER });
  await reaches(nic, first, 1);
  await first[Symbol.asyncDispose]();
  await eventually(() => says(nic, "net-back-end"));
  await using second = await card({ listen: address });
  await reaches(second, nic, 2);
  assert.ok(!says(nic, "net-back-end"));
});

Deno.test("a shared name joins any number, and outlives the process that had it first", async () => {
  await using folder = await scratchFolder();
  const share = `${folder.path}/lan`;
  const script = `import { card } from ${JSON.stringify(import.meta.resolve("./card.ts"))};
    await card({ share: Deno.args[0], handler: (frame) => frame.reverse() });
    console.log("up");`;
  await using first = new Deno.Command(Deno.execPath(), {
    args: ["eval", script, share],
    stdout: "piped",
  }).spawn();
  for await (const _ of first.stdout) break;
  const cards = await Promise.all(
    [2, 3, 4].map((n) => card({ share, mac: `52:54:00:00:00:0${n}` })),
  );
  await using stack = new AsyncDisposableStack();
  for (const nic of cards) stack.use(nic);
  await cards[0].send(frame(EVERYONE, OTHER));
  assert.deepEqual(await cards[0].receive(), frame(EVERYONE, OTHER).reverse());
  await reaches(cards[1], cards[2], 1);
  first.kill("SIGKILL");
  await first.status;
  for (const [index, nic] of cards.entries()) await reaches(nic, cards[(index + 1) % 3], 2 + index);
});
