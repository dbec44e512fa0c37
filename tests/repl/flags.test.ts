/** The flags that shape a machine. */

import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";
import { runTool, scratchFolder, testWith } from "../support/tools.ts";
import { demoGuest } from "../../mod.ts";
import { converse, ringside, spawn } from "./cli.ts";

Deno.test("--device makes every type, and reads each kind of option", async () => {
  await using folder = await scratchFolder("ringside");
  await Deno.writeFile(`${folder.path}/image`, new Uint8Array(512));
  const specs = [
    `blk,path=${folder.path}/image,overlay,queues=2,transport=mmio,queue-size=16`,
    "net,mac=02:00:00:00:00:09,link=off,mtu=1400",
    "rng,packed,transport=pci-modern",
    "balloon,target=8M,deflate_on_oom",
    `console,port=a,output=${folder.path}/a.log,port=b,name=ports`,
    `virtiofs,path=${folder.path},tag=here,readonly`,
    "vsock,cid=7",
  ];
  await converse(["--platform", "pc", ...specs.flatMap((spec) => ["--device", spec])], [
    ["vm.devices.map(({ name }) => name).join()", /blk0,net0,rng0,balloon0,ports,\w+0,vsock0/],
    ["devices", /^blk0: blk on mmio, irq \d+, at 0x[^]*queues +0 \S+, 1 \S+\n/],
    ["vm.device('blk0').queue(0).inspect().size", /^16$/],
    ["[vm.device('net0').mac, vm.device('net0').link]", /"02:00:00:00:00:09", false/],
    ["'RING_PACKED' in vm.device('rng0').offered", /^true$/],
    ["vm.device('ports').ports.map(({ name }) => name)", /undefined, "a", "b"/],
    ["vm.device('vsock0').cid", /^7$/],
  ]);
  assert.ok((await Deno.stat(`${folder.path}/a.log`)).isFile);
});

Deno.test("a device takes the place of the bundled guest's own", async () => {
  const { stdout } = await ringside(["run", "--device", "blk,size=2M"], "ping\npoweroff\n");
  assert.match(stdout, /disk: 4096 sectors[^]*alive/);
});

Deno.test("run reports a driver's mistake on stderr", async () => {
  const { code, stderr } = await ringside(["run", "--clock", "virtual"], "bug loop\npoweroff\n");
  assert.equal(code, 0);
  assert.match(stderr, /^ringside: error: blk0 queue 0: .*descriptor-loop.*\n$/);
});

Deno.test("--clock virtual and --seed make a run repeat", async () => {
  const script = "step 200000\nvm.random(8).toHex()\nvm.clock.now()";
  const answer = async (seed) =>
    (await ringside(["repl", "--paused", "--clock=virtual", "--seed", seed], script)).stdout;
  const first = await answer("1");
  assert.equal(await answer("1"), first);
  assert.notEqual(await answer("2"), first);
});

Deno.test("--replay shows what --record saw, with no input and no write to the disk", async () => {
  await using folder = await scratchFolder();
  const [image, log] = [`${folder.path}/image`, `${folder.path}/run.rec`];
  await Deno.writeTextFile(image, "before".padEnd(512, "\0"));
  const typed = "read\nwrite 0 after\nsleep 30\nuptime\nping\ncrash null\n";
  const recorded = await ringside(["run", "--device", `blk,path=${image}`, "--record", log], typed);
  assert.equal(recorded.code, 70);
  assert.match(recorded.stdout, /"before"[^]*written[^]*ticks[^]*alive/);
  await Deno.writeTextFile(image, "later".padEnd(512, "\0"));
  assert.deepEqual(await ringside(["run", "--replay", log]), recorded);
  assert.match(await Deno.readTextFile(image), /^later\0/);

  await Deno.truncate(log, (await Deno.stat(log)).size - 1);
  const { code, stderr } = await ringside(["run", "--replay", log]);
  assert.equal(code, 0);
  assert.match(stderr, /the recording is unfinished/);
});

Deno.test("--symbols adds names", async () => {
  await using folder = await scratchFolder();
  await Deno.writeTextFile(`${folder.path}/map`, "00002000 D here\n00003000 D there\n");
  await converse(["--platform", "pc", "--symbols", `${folder.path}/map`], [
    ["x here+1 1", /^0x00002001 .*here\+0x1$/],
  ]);
});

testWith(["gdb"], "--gdb waits for gdb, which can go back from a crash", async () => {
  const child = spawn(["run", "--gdb", "0"], { stdout: "null" });
  await new Blob(["crash overflow\n"]).stream().pipeTo(child.stdin);
  const notes = child.stderr.pipeThrough(new TextDecoderStream()).values();
  const [target] = /target remote 127.0.0.1:\d+/.exec((await notes.next()).value);
  const commands = [target, "break shell", "continue", "monitor devices", "monitor step", "delete"]
    .concat("continue", "watch visitor.greet", "reverse-continue", "bt", "kill");
  const output = await runTool("sh", [
    ...["-c", 'gdb "$@" 2>&1', "gdb", "-nx", "-batch", fileURLToPath(demoGuest().kernel)],
    ...commands.flatMap((command) => ["-ex", command]),
  ]);
  assert.match(
    new TextDecoder().decode(output),
    /shell \(\) at examples\/guest\/shell.c[^]*blk0: blk on lguest[^]*\nregs [^]* in sign_in /,
  );
  await Array.fromAsync(notes);
  assert.equal((await child.status).code, 0);
});
