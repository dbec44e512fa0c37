// A disk that fails under ext4: every write gets an error, and the file system says so.
//
//   deno run -A examples/failing-disk.ts

import { blk, linuxGuest, Vm } from "../mod.ts";

await using vm = await Vm.create({ ...await linuxGuest(), modules: [blk({ size: "8M" })] });
await vm.exec("mke2fs /dev/vda && mount -t ext4 /dev/vda /mnt");

const write = (name: string): string[] => ["dd", `of=/mnt/${name}`, "conv=fsync", "status=none"];
console.log("a sound disk:", await vm.exec(write("kept"), { stdin: "precious" }));

using fault = vm.device("blk0").inject({ kind: "fail", match: "write" });
console.log("a failing disk:", await vm.exec(write("lost"), { stdin: "precious" }));
console.log(`${fault.hits} requests failed`);
console.log((await vm.exec("dmesg | grep -m 3 'EXT4-fs.*I/O error'")).stdout);
