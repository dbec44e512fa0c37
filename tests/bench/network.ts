/**
 * TCP throughput as the same Linux guest sees it, on Ringside and on QEMU. It all happens in a
 * network namespace of its own. The argument is how many MiB to move in each round.
 */

import { linuxGuest } from "../../mod.ts";
import { enterNamespace, inNamespace, ip, isInNamespace } from "../devices/net/namespace.ts";
import { type OutsideGuest, qemuGuest } from "../devices/vhost-user/guests.ts";
import { scratchFolder } from "../support/tools.ts";
import { compare, ringsideGuest, type Row } from "./throughput.ts";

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

/** Makes a guest with a socket to listen on, a NAT and that tap; with no tap, one that connects. */
type Machine = (socket: string, tap?: string) => OutsideGuest;

const ringside: Machine = (socket, tap) => {
  const cards = tap ? [`listen=${socket}`, "nat", `tap=${tap}`] : [`connect=${socket}`];
  return ringsideGuest(guest, cards.map((card) => `net,${card}`));
};

const qemu: Machine = (socket, tap) => {
  const cards = [
    `stream,server=${tap ? "on" : "off"},addr.type=unix,addr.path=${socket}`,
    ...tap ? ["user,ipv6=off", `tap,ifname=${tap},script=no,downscript=no`] : [],
  ];
  const args = cards.flatMap((card, index) => [
    ...["-netdev", `${card},id=card${index}`, "-device"],
    `virtio-net-pci,netdev=card${index},romfile=,mac=52:54:00:00:0${tap ? 1 : 0}:0${index}`,
  ]);
  return qemuGuest(guest, args, false);
};

async function serve(port: number, work: (peer: Deno.Conn) => Promise<void>): Promise<void> {
  const listener = Deno.listen({ port });
  listener.unref();
  for await (const peer of listener) work(peer).finally(() => peer.close());
}

await using scratch = await scratchFolder("ringside-");
await using guests = new AsyncDisposableStack();

/** Boots two guests, and returns the first. The host's end of its tap is 10.`subnet`.0.1. */
async function start(machine: Machine, subnet: number): Promise<OutsideGuest> {
  const [socket, tap] = [`${scratch.path}/socket${subnet}`, `tap${subnet}`];
  const first = guests.use(machine(socket, tap));
  await first.booted();
  const second = guests.use(machine(socket));
  await second.booted();
  await ip(`addr add 10.${subnet}.0.1/24 dev ${tap}`);
  await ip(`link set ${tap} up`);
  for (const [index, address] of ["10.1.0.1", "10.0.2.15", `10.${subnet}.0.2`].entries()) {
    await first.shell(`ifconfig eth${index} ${address} netmask 255.255.255.0 up`);
  }
  await second.shell("ifconfig eth0 10.1.0.2 netmask 255.255.255.0 up");
  await second.shell(`(nc -ll -p ${SINK} -e ${CONSUME} >/dev/null 2>&1 &)`);
  return first;
}

const buffer = new Uint8Array(2 ** 20);
serve(SINK, async (peer) => {
  while (await peer.read(buffer) !== null);
});
serve(SOURCE, async (peer) => {
  for (let left = MIB * 2 ** 20; left > 0;) left -= await peer.write(buffer.subarray(0, left));
});
const [ours, theirs] = [await start(ringside, 2), await start(qemu, 3)];
const send = (host: string): string => `nc ${host} ${SINK} -e ${PRODUCE}`;
const receive = (host: string): string => `nc ${host} ${SOURCE} -e ${CONSUME}`;
const row = (name: string, job: typeof send, ourHost: string, theirHost = ourHost): Row => (
  { name, mib: MIB, ours: [ours, job(ourHost)], theirs: [theirs, job(theirHost)] }
);
await compare("QEMU", [
  row("NAT, sending", send, "10.0.2.2"),
  row("NAT, receiving", receive, "10.0.2.2"),
  row("tap, sending", send, "10.2.0.1", "10.3.0.1"),
  row("tap, receiving", receive, "10.2.0.1", "10.3.0.1"),
  row("guest to guest", send, "10.1.0.2"),
]);
