/** The tests that make interfaces or run a NAT. `linux.test.ts` runs them in a namespace. */

import assert from "node:assert/strict";
import { createCipheriv, createHash } from "node:crypto";
import { fileURLToPath } from "node:url";
import { linuxGuest, net, Vm, vsock } from "../../../mod.ts";
import { PATIENCE } from "../../linux/shell.ts";
import { runTool, scratchFolder } from "../../support/tools.ts";
import { arpRequest, card, eventually, MAC } from "./card.ts";
import { enterNamespace, ip } from "./namespace.ts";

await enterNamespace();

const MIB = 2 ** 20;
const md5 = (bytes) => createHash("md5").update(bytes).digest("hex");
const noise = (length) =>
  new Uint8Array(
    createCipheriv("aes-128-ctr", new Uint8Array(16), new Uint8Array(16))
      .update(new Uint8Array(length)),
  );
const FILE = noise(2 * MIB);

async function sh(vm, command) {
  const { code, stdout, stderr } = await vm.exec(command, PATIENCE);
  assert.equal(code, 0, `${command}: ${stdout}${stderr}`);
  return stdout.trim();
}

/** The guest's interface for a card, with an address if one is given. */
async function bringUp(vm, name, address) {
  const file = await sh(vm, `grep -l ${vm.device(name).mac} /sys/class/net/*/address`);
  const link = file.split("/")[4];
  await sh(vm, `ip link set ${link} up ${address ? `&& ip addr add ${address} dev ${link}` : ""}`);
  return link;
}

const ping = (vm, address) => sh(vm, `ping -c 1 -W 60 -s 3000 ${address}`);

async function download(vm, host) {
  assert.equal(await sh(vm, `wget -q -O - http://${host}/file | md5sum`), `${md5(FILE)}  -`);
}

async function fetchFrom(hostname, port) {
  const connection = await Deno.connect({ hostname, port });
  await connection.write(new TextEncoder().encode("GET /file HTTP/1.0\r\n\r\n"));
  const answer = await new Response(connection.readable).bytes();
  assert.equal(md5(answer.subarray(-FILE.length)), md5(FILE));
}

Deno.test("two guests", async (t) => {
  await using folder = await scratchFolder();
  for (
    const step of ["link add br0 type bridge", "addr add 10.3.0.1/24 dev br0", "link set br0 up"]
  ) {
    await ip(step);
  }
  await using server = Deno.serve({ port: 0, onListen() {} }, () => new Response(FILE));
  const { port } = server.addr;
  const share = `${folder.path}/lan`;
  const guest = await linuxGuest();
  await using a = await Vm.create({
    ...guest,
    modules: [
      net({ switch: "lan", transport: "pci-modern" }),
      net({ nat: true, forward: "0:80" }),
      net({ hostAddress: "10.2.0.1/24", transport: "mmio" }),
      net({ share, transport: "mmio-legacy" }),
      vsock(),
    ],
  });
  await using b = await Vm.create({
    ...guest,
    modules: [
      net({ switch: "lan", transport: "pci-legacy" }),
      net({ switch: "lan", offloads: false }),
      net({ bridge: "br0", tap: "guest%d", mtu: 1400 }),
      net({ share }),
      vsock({ transport: "mmio", cid: 42 }),
    ],
  });
  await Promise.all([a, b].map(async (vm) => {
    await vm.writeFile("/tmp/file", FILE, PATIENCE);
    await sh(vm, "httpd -h /tmp");
  }));

  const converse = async (subnet) => {
    await ping(a, `${subnet}.2`);
    await download(a, `${subnet}.2`);
    await download(b, `${subnet}.1`);
  };

  await t.step("on a switch, with offloads at both ends and at one", async () => {
    await bringUp(a, "net0", "10.1.0.1/24");
    for (const name of ["net0", "net1"]) {
      const link = await bringUp(b, name, "10.1.0.2/24");
      await converse("10.1.0");
      await sh(b, `ip addr flush dev ${link}; ip link set ${link} down`);
      await sh(a, "arp -d 10.1.0.2");
    }
    const [whole, cut] = ["net0", "net1"].map((name) => b.device(name).counters.received);
    assert.ok(cut > FILE.length / 1500 && whole < cut, `${whole} and ${cut} packets`);
  });

  await t.step("through a socket", async () => {
    await bringUp(a, "net3", "10.4.0.1/24");
    await bringUp(b, "net3", "10.4.0.2/24");
    await converse("10.4.0");
  });

  await t.step("through the NAT, with DHCP and a forward", async () => {
    const link = await bringUp(a, "net1");
    await sh(a, `udhcpc -i ${link} -q -n -t 20`);
    assert.match(await sh(a, `ip addr show ${link}`), /10\.0\.2\.15\/24/);
    await ping(a, "10.0.2.2");
    await download(a, `10.0.2.2:${port}`);
    await fetchFrom("127.0.0.1", a.device("net1").forwards[0].hostPort);
  });

  await t.step("through a tap device, and one in a bridge", async () => {
    for (const [vm, subnet] of [[a, "10.2.0"], [b, "10.3.0"]]) {
      await bringUp(vm, "net2", `${subnet}.2/24`);
      await ping(vm, `${subnet}.1`);
      await download(vm, `${subnet}.1:${port}`);
      await fetchFrom(`${subnet}.2`, 80);
    }
    assert.deepEqual([a.device("net2").tap, b.device("net2").tap], ["tap0", "guest0"]);
  });

  await t.step("Linux sees the MTU and the link, and changes the address", async () => {
    const link = await bringUp(b, "net2");
    assert.equal(await sh(b, `cat /sys/class/net/${link}/mtu`), "1400");
    for (const up of [false, true]) {
      b.device("net2").link = up;
      await sh(b, `until grep -q ${Number(up)} /sys/class/net/${link}/carrier; do :; done`);
    }
    await sh(b, `ip link set ${link} address ${MAC}`);
    assert.equal(b.device("net2").mac, MAC);
    await ping(b, "10.3.0.1");
  });

  await t.step("64 MiB each way through vsock, to a slow reader", async () => {
    const source = fileURLToPath(import.meta.resolve("../vsock/echo.c"));
    await runTool("gcc", ["-m32", "-O1", "-static", "-s", "-o", `${folder.path}/echo`, source]);
    for (const vm of [a, b]) await vm.copyIn(`${folder.path}/echo`, "/tmp/echo");
    const echoes = async (device, connection, data) => {
      const writer = connection.writable.getWriter();
      const writing = writer.write(data).then(() => writer.close());
      // Nothing is read until every buffer on the way is full, in both directions.
      await eventually(() => device.diagnose().some(({ message }) => /not reading/.test(message)));
      const hash = createHash("md5");
      for await (const bytes of connection.readable) {
        hash.update(bytes);
        await new Promise((resolve) => setTimeout(resolve, 1));
      }
      await writing;
      assert.equal(hash.digest("hex"), md5(data));
    };

    const [first, second] = [a.device("vsock0"), b.device("vsock0")];
    await assert.rejects(first.connect(52), Deno.errors.ConnectionRefused);
    await sh(a, "/tmp/echo listen 52");
    await echoes(first, await first.connect(52), noise(64 * MIB));

    assert.match((await b.exec("/tmp/echo connect 53")).stderr, /reset by peer/);
    using listener = second.listen(53);
    const running = sh(b, "/tmp/echo connect 53");
    await echoes(second, await listener.accept(PATIENCE), FILE);
    await running;
  });

  for (const vm of [a, b]) {
    assert.deepEqual(vm.findings.filter(({ severity }) => severity === "error"), []);
    assert.deepEqual(vm.findings.filter(({ rule }) => /^(net|vsock)-/.test(rule)), []);
  }
  await Promise.all([a, b].map((vm) => vm[Symbol.asyncDispose]()));
  assert.doesNotMatch(new TextDecoder().decode(await ip("link")), /tap0|guest0/);
});

Deno.test("QEMU understands the stream, and is understood", async () => {
  await using folder = await scratchFolder();
  const path = `${folder.path}/socket`;
  await using nic = await card({ listen: path });
  await using _qemu = new Deno.Command("qemu-system-i386", {
    args: [
      ...["-M", "none", "-nodefaults", "-display", "none"],
      ...[
        `stream,id=us,server=off,addr.type=unix,addr.path=${path}`,
        "user,id=router,restrict=on,ipv6=off",
        ...["us", "router"].map((id) => `hubport,id=to-${id},hubid=0,netdev=${id}`),
      ].flatMap((netdev) => ["-netdev", netdev]),
    ],
    stderr: "null",
  }).spawn();
  const { done } = nic.driver.queue(0).offer(1526);
  await eventually(async () => {
    await nic.send(arpRequest(MAC, "10.0.2.15", "10.0.2.2"));
    return nic.device.counters.received > 0;
  });
  await done;
  assert.match(nic.device.queue(0).inspect().used[0].summary, /^ARP 10.0.2.2 is-at 52:55:/);
});

Deno.test("what the host refuses is said in one line, and nothing is left open", async () => {
  const refuses = (options, message) =>
    assert.rejects(card(options), { name: "InputError", message });
  await refuses({ bridge: "absent" }, "cannot add tap0 to the bridge absent: No such device");
  await refuses({ tap: "lo" }, /cannot make the tap device lo/);
  using taken = Deno.listen({ hostname: "127.0.0.1", port: 0 });
  await refuses({ tap: true, forward: `${taken.addr.port}:80` }, /forward tcp port .* in use/);
  assert.doesNotMatch(new TextDecoder().decode(await ip("link")), /tap0/);
});
