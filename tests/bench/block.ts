/** Block throughput as the same Linux guest sees it, on Ringside and on QEMU. */

import { linuxGuest } from "../../mod.ts";
import { qemuGuest } from "../devices/vhost-user/guests.ts";
import { scratchFolder } from "../support/tools.ts";
import { compare, ringsideGuest } from "./throughput.ts";

const IMAGE_MIB = 256;

/** What `dd` is given, and how many MiB that moves. */
const WORKLOADS: [name: string, options: string, mib: number][] = [
  ["read 1M", "if=/dev/vda of=/dev/null bs=1M iflag=direct", IMAGE_MIB],
  ["write 1M", `if=/dev/zero of=/dev/vda bs=1M count=${IMAGE_MIB} oflag=direct`, IMAGE_MIB],
  ["read 4K", "if=/dev/vda of=/dev/null bs=4k count=4096 iflag=direct", 16],
  ["write 4K", "if=/dev/zero of=/dev/vda bs=4k count=4096 oflag=direct", 16],
  ["read cached", "if=/dev/vda of=/dev/null bs=64k count=2048", 128],
  ["write, sync", "if=/dev/zero of=/dev/vda bs=64k count=1024 conv=fsync", 64],
];

const guest = await linuxGuest();
await using scratch = await scratchFolder("ringside-");
const images = [`${scratch.path}/ours.img`, `${scratch.path}/theirs.img`];
for (const path of images) {
  await Deno.writeFile(path, new Uint8Array(IMAGE_MIB * 2 ** 20).fill(0x5a));
}
await using ours = ringsideGuest(guest, [`blk,path=${images[0]}`]);
await ours.booted();
await using theirs = qemuGuest(guest, ["-drive", `file=${images[1]},format=raw,if=virtio`], false);
await theirs.booted();

await compare(
  "QEMU",
  WORKLOADS.map(([name, options, mib]) => (
    { name, mib, ours: [ours, `dd ${options}`], theirs: [theirs, `dd ${options}`] }
  )),
);
