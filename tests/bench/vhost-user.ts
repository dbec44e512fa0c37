/** Our block back end beside qemu-storage-daemon, each serving a disk of one guest under QEMU. */

import { linuxGuest } from "../../mod.ts";
import { serve, storageDaemon } from "../devices/vhost-user/daemons.ts";
import { qemuGuest } from "../devices/vhost-user/guests.ts";
import { scratchFolder } from "../support/tools.ts";
import { compare } from "./throughput.ts";

const IMAGE_MIB = 256;

/** What `dd` is given, and how many MiB that moves. */
const WORKLOADS: [name: string, options: string, mib: number][] = [
  ["read 1M", "if=DISK of=/dev/null bs=1M iflag=direct", IMAGE_MIB],
  ["write 1M", `if=/dev/zero of=DISK bs=1M count=${IMAGE_MIB} oflag=direct`, IMAGE_MIB],
  ["read 4K", "if=DISK of=/dev/null bs=4k count=2048 iflag=direct", 8],
  ["write 4K", "if=/dev/zero of=DISK bs=4k count=2048 oflag=direct", 8],
  ["read, buffered", "if=DISK of=/dev/null bs=64k count=1024", 64],
];

await using scratch = await scratchFolder("ringside-");
const [ours, theirs] = [`${scratch.path}/ours`, `${scratch.path}/theirs`];
for (const path of [ours, theirs]) {
  await Deno.writeFile(`${path}.img`, new Uint8Array(IMAGE_MIB * 2 ** 20).fill(0x5a));
}
await using _ours = await serve(ours, `blk,path=${ours}.img`);
await using _theirs = await storageDaemon(theirs, `${theirs}.img`, "raw");
await using guest = qemuGuest(
  await linuxGuest(),
  [ours, theirs].flatMap((path, index) => [
    ...["-chardev", `socket,id=disk${index},path=${path}`],
    ...["-device", `vhost-user-blk-pci,chardev=disk${index},queue-size=256`],
  ]),
);
await guest.booted();

await compare(
  "daemon",
  WORKLOADS.map(([name, options, mib]) => {
    const on = (disk: string): string => `dd ${options.replace("DISK", disk)}`;
    return { name, mib, ours: [guest, on("/dev/vda")], theirs: [guest, on("/dev/vdb")] };
  }),
);
