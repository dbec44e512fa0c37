/** `ringside serve`: a device as a vhost-user back end. */

import type { Command } from "commander";
import { InputError, vhostUserServer } from "../mod.ts";
import type { Lifetime } from "./lifetime.ts";
import { finding } from "./prompt/views/devices.ts";
import { start } from "./start.ts";
import { note } from "./terminal.ts";

/** The machine is only a home for the device, and no guest uses its RAM. */
const MEMORY = "16M";
const PLUGIN_FILE = /^[^=]*\.[cm]?[jt]s$/;

interface ServeFlags {
  socket: string;
  repl?: boolean;
}

export function defineServe(command: Command, lifetime: Lifetime): void {
  command
    .summary("serve a device to another machine, such as QEMU, over vhost-user")
    .description("Serves a device over vhost-user, to one front end at a time, until it is ended.")
    .argument(
      "<device>",
      "a device such as blk,path=disk.img, or a TypeScript file that exports one",
    )
    .requiredOption("--socket <path>", "the Unix socket to listen on")
    .option("--repl", "open the prompt on the device")
    .action((device: string, flags: ServeFlags) => serve(device, flags, lifetime));
}

async function serve(device: string, flags: ServeFlags, lifetime: Lifetime): Promise<void> {
  const { socket, repl } = flags;
  const started = await start({
    platform: "pc",
    memory: MEMORY,
    modules: [vhostUserServer({ socket })],
    [PLUGIN_FILE.test(device) ? "plugin" : "device"]: [device],
  }, lifetime);
  const { vm } = started;
  if (vm.devices.length === 0) throw new InputError(`${device} has no virtio device to serve`);
  // Its clock must run, for the device's timers and for injected delays.
  vm.resume();
  note(`serving ${vm.devices[0].name} on ${socket}`);
  if (repl) {
    const { openPrompt } = await import("./prompt/open.ts");
    return await openPrompt(started, lifetime, { kind: "served", paused: false });
  }
  vm.on("finding", (found) => note(finding(found)));
  await vm.wait({ signal: lifetime.signal });
}
