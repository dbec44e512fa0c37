/** Made the version-1 fixtures. They stand for users' files, so a release never makes them again. */

import {
  balloon,
  blk,
  demoGuest,
  net,
  rng,
  virtioConsole,
  virtioDriver,
  Vm,
  vsock,
} from "../../../../mod.ts";
import { busyGuest } from "../replay/busy-guest.ts";

const modules = [
  blk({ size: "64K" }),
  net({ transport: "pci-legacy" }),
  rng({ transport: "mmio" }),
  balloon({ transport: "pci-modern" }),
  virtioConsole({ console: false }),
  vsock(),
];
await using pc = await Vm.create({ ...await busyGuest(), clock: "virtual", modules });
for (const { name } of pc.devices.slice(1)) virtioDriver(pc, name);
const WRITE_SECTOR_0 = Uint8Array.of(1, ...new Uint8Array(15));
await virtioDriver(pc, "blk0").queue(0).request(WRITE_SECTOR_0, "version 1".padEnd(512), 1);
pc.console.write("before");
await pc.step(100_000);
await pc.save(new URL("version-1-pc.snap", import.meta.url));

await using lguest = await Vm.create(demoGuest());
lguest.resume();
await lguest.console.expect("guest# ");
lguest.console.write("write 1 version 1\n");
await lguest.console.expect("guest# ");
await lguest.save(new URL("version-1-lguest.snap", import.meta.url));
