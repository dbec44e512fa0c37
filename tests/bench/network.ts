/**
 * TCP throughput as the same Linux guest sees it, on Ringside and on QEMU. It all happens in a
 * network namespace of its own. The argument is how many MiB to move in each round.
 */

import { linuxGuest } from "../../mod.ts";
import { enterNamespace, inNamespace, ip, isInNamespace } from "../devices/net/namespace.ts";
import { MAIN } from "../devices/vhost-user/daemons.ts";
import { type OutsideGuest, outsideGuest, qemuGuest } from "../devices/vhost-user/guests.ts";
import { scratchFolder } from "../support/tools.ts";
import { printRatios, speedOf } from "./throughput.ts";

// The guest cannot be built where there is no network.
const guest = await linuxGuest();
if (!isInNamespace()) {
  Deno.exit((await inNamespace(["run", "-A"], import.meta.url, "inherit", Deno.args)).code);
}
await enterNamespace();

const MIB = Number(Deno.args[0] ?? 128);
const [SOURCE, SINK] = [5001, 5002];
const PRODUCE = `dd if=/dev/zero bs=64k count=${MIB * 16}`;
const CONSUME = "dd of=/dev/null bs=64k";

/** Each makes a guest with a NAT, a tap and a socket to listen on, or a guest that connects. */
const MACHINES: Record<string, (socket: string, isFirst: boolean) => OutsideGuest> = {
  ringside(socket, isFirst) {
    const cards = isFirst ? [`listen=${socket}`, "nat", "tap=tap0"] : [`connect=${socket}`];
    return outsideGuest(Deno.execPath(), [
      ...["run", "-A", MAIN, "run", guest.kernel, "--initrd", guest.initrd],
      ...["--append", guest.cmdline, "--memory", `${guest.memory / 2 ** 20}M`],
      ...cards.flatMap((card) => ["--device", `net,${card}`]),
    ]);
  },
  qemu(socket, isFirst) {
    const cards = [
      `stream,server=${isFirst ? "on" : "off"},addr.type=unix,addr.path=${socket}`,
      ...isFirst ? ["user,ipv6=off", "tap,ifname=tap0,script=no,downscript=no"] : [],
    ];
    const args = cards.flatMap((card, index) => [
      ...["-netdev", `${card},id=card${index}`, "-device"],
      `virtio-net-pci,netdev=card${index},romfile=,mac=52:54:00:00:0${Number(isFirst)}:0${index}`,
    ]);
    return qemuGuest(guest, args);
  },
};

async function serve(port: number, work: (peer: Deno.Conn) => Promise<void>): Promise<void> {
  const listener = Deno.listen({ port });
  listener.unref();
  for await (const peer of listener) work(peer).finally(() => peer.close());
}

async function measure(machine: typeof MACHINES[string]): Promise<Map<string, number>> {
  await using scratch = await scratchFolder("ringside-");
  await using first = machine(`${scratch.path}/socket`, true);
  await first.booted();
  await using second = machine(`${scratch.path}/socket`, false);
  await second.booted();
  await ip("addr add 10.2.0.1/24 dev tap0");
  await ip("link set tap0 up");
  for (const [index, address] of ["10.1.0.1", "10.0.2.15", "10.2.0.2"].entries()) {
    await first.shell(`ifconfig eth${index} ${address} netmask 255.255.255.0 up`);
  }
  await second.shell("ifconfig eth0 10.1.0.2 netmask 255.255.255.0 up");
  await second.shell(`(nc -ll -p ${SINK} -e ${CONSUME} >/dev/null 2>&1 &)`);
  const speeds = new Map<string, number>();
  for (const [name, host] of [["NAT", "10.0.2.2"], ["tap", "10.2.0.1"]]) {
    speeds.set(`${name}, sending`, await speedOf(first, `nc ${host} ${SINK} -e ${PRODUCE}`, MIB));
    speeds.set(
      `${name}, receiving`,
      await speedOf(first, `nc ${host} ${SOURCE} -e ${CONSUME}`, MIB),
    );
  }
  speeds.set("guest to guest", await speedOf(first, `nc 10.1.0.2 ${SINK} -e ${PRODUCE}`, MIB));
  return speeds;
}

const buffer = new Uint8Array(2 ** 20);
serve(SINK, async (peer) => {
  while (await peer.read(buffer) !== null);
});
serve(SOURCE, async (peer) => {
  for (let left = MIB * 2 ** 20; left > 0;) left -= await peer.write(buffer.subarray(0, left));
});
const [ours, theirs] = [await measure(MACHINES.ringside), await measure(MACHINES.qemu)];
printRatios("QEMU", [...ours].map(([name, speed]) => [name, speed, theirs.get(name)!]));
