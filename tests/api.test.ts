import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";
import * as api from "../mod.ts";
import { assemble } from "./support/guest.ts";
import { runTool, scratchFolder, testWith } from "./support/tools.ts";

const pathOf = (relative) => fileURLToPath(new URL(relative, import.meta.url));
const deno = async (...args) => new TextDecoder().decode(await runTool(Deno.execPath(), args));

Deno.test("mod.ts exports these values and types, and no others", async () => {
  assert.deepEqual(Object.keys(api), [
    "InputError",
    "Vm",
    "balloon",
    "blk",
    "defineModule",
    "demoGuest",
    "linuxGuest",
    "net",
    "rng",
    "saved",
    "vhostUser",
    "vhostUserServer",
    "virtioConsole",
    "virtioDevice",
    "virtioDriver",
    "virtiofs",
    "vsock",
    "x86Cpu",
  ]);
  const source = await Deno.readTextFile(pathOf("../mod.ts"));
  const types = [...source.matchAll(/export type \{([^}]*)\}/g)].flatMap(([, names]) =>
    names.match(/\w+/g)
  );
  assert.equal(
    types.sort().join(" "),
    "AccessSize BalloonControls BalloonOptions BlkControls BlkOptions BlockStorage BootModule " +
      "BreakpointOptions BusHandler Chain ChainInfo ConsoleControls ConsoleOptions Cpu Crash " +
      "DemoGuest Device Events ExecOptions ExecResult Exit Fault Finding Frame GuestProcess Hit " +
      "Hook Hypercalls InjectedFault Instruction InterruptController LguestHost LinuxGuest " +
      "LinuxGuestOptions Machine Mmu Module ModuleInstance NetControls NetOptions PageWalk " +
      "Place Port PortOptions Profile QueueInfo Registers ReplayOptions RestoreOptions " +
      "SavePurpose ShadowEntry Switcher Symbols Timer VhostUserControls VhostUserMessage " +
      "VhostUserOptions VhostUserServerOptions VirtioBehavior VirtioContext VirtioDefinition " +
      "VirtioDriver VirtioOptions VirtiofsOptions VmOptions VsockConnection VsockControls " +
      "VsockOptions WaitOptions WatchOptions",
  );
});

testWith(["gcc", "xz"], "a guest runs with leave to read its kernel, and no other", async () => {
  await using folder = await scratchFolder();
  const kernel = `${folder.path}/kernel`;
  await Deno.writeFile(kernel, await assemble("mov $'y', %al; out %al, $0xe9; ud2"));
  await runTool("xz", [kernel]);
  const script = pathOf("../examples/boot.ts");
  const output = await deno("run", `--allow-read=${kernel}.xz`, script, `${kernel}.xz`);
  assert.match(output, /^y\ncrash after 2 instructions: /);
});

Deno.test("the example of a bare machine runs", async () => {
  const output = await deno("run", "--allow-read", pathOf("../examples/step.ts"));
  assert.equal(output.split("\n").at(-2), "eax = 6 after 11 instructions");
});

Deno.test("the example of a plug-in runs", async () => {
  assert.equal(await deno("run", pathOf("../examples/watchdog.ts")), "crash: the watchdog bit\n");
});
