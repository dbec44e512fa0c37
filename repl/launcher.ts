/** `ringside lguest`: the command line of lguest's Launcher. */

import { type Command, Option } from "commander";
import { blk, InputError, type Module, net, rng, type Vm } from "../mod.ts";
import { withMachineFlags } from "./flags.ts";
import { type Lifetime, STATUS } from "./lifetime.ts";
import { type QuitKeys, run } from "./run.ts";
import { start, type StartFlags } from "./start.ts";
import { CTRL_C, note } from "./terminal.ts";

const PRESSES_TO_QUIT = 3;
const WITHIN_MS = 1500;

const WITH_MAC = /^(.*):((?:[\da-f]{1,2}:){5}[\da-f]{1,2})$/is;

interface LauncherFlags extends StartFlags {
  verbose?: boolean;
  username?: string;
  chroot?: string;
}

export function defineLauncher(command: Command, lifetime: Lifetime): void {
  // The Guest finds its devices in the order of their flags, whatever their types.
  const modules: Module[] = [];
  const add = (make: (value: string) => Module) => (value: string) => modules.push(make(value));
  command
    .summary("run an lguest kernel, with the original Launcher's command line")
    .description("Runs an lguest kernel, with its console on stdin and stdout. Three Ctrl-C quit.")
    .argument("<mem-in-mb>", "the size of RAM, in MiB")
    .argument("<kernel>", "a vmlinux or bzImage built with CONFIG_LGUEST_GUEST")
    .argument("[args...]", "the kernel's command line")
    .option("--initrd <file>", "the initial RAM disk")
    .option("--block <file>", "add a disk", add((path) => blk({ path })))
    .option("--tunnet <where>", "add a card on a tap: IP[:MAC] or bridge:NAME[:MAC]", add(tunnet))
    .option("--sharenet <name>", "add a card that reaches all guests given NAME", add(sharenet))
    .option("--rng", "add a source of entropy", add(() => rng()))
    .option("-v, --verbose", "tell of the devices and their notifications, on stderr")
    .addOption(new Option("--username <name>").hideHelp())
    .addOption(new Option("--chroot <path>").hideHelp());

  withMachineFlags(command)
    .action(async (size: string, kernel: string, args: string[], flags: LauncherFlags) => {
      if (flags.username !== undefined || flags.chroot !== undefined) {
        throw new InputError(
          "--username and --chroot are not supported; start Ringside without root",
        );
      }
      const guest = { kernel, memory: mebibytes(size), append: args.join(" "), modules };
      const started = await start({ ...flags, ...guest, platform: "lguest" }, lifetime);
      if (flags.verbose) narrate(started.vm);
      await run(started, lifetime, threeInterrupts());
    });
}

function mebibytes(size: string): string {
  if (/^\d+m?$/i.test(size)) return `${parseInt(size)}M`;
  throw new InputError(`"${size}" is no number of MiB; write, say, ringside lguest 64 vmlinux`);
}

function tunnet(spec: string): Module {
  const [where, mac] = splitMac(spec);
  const bridge = /^bridge:(.*)/s.exec(where)?.[1];
  return net(bridge === undefined ? { hostAddress: where, mac } : { bridge, mac });
}

function sharenet(spec: string): Module {
  const [share, mac] = splitMac(spec);
  return net({ share, mac });
}

function splitMac(spec: string): [rest: string, mac: string | undefined] {
  const [, rest = spec, mac] = WITH_MAC.exec(spec) ?? [];
  return [rest, mac?.replace(/\b\w\b/g, "0$&")];
}

function narrate(vm: Vm): void {
  note(
    `the Guest speaks the ABI of ${vm.lguest?.abi}, and starts at 0x${vm.regs.eip.toString(16)}`,
  );
  for (const { name, type, transport } of vm.devices) {
    note(`${name}: ${type}, irq ${transport.irq}`);
  }
  vm.on("notify", ({ device, queue }) => note(`${device}: queue ${queue} notified`));
}

/** Each Ctrl-C also reaches the Guest. One that comes amid other bytes is data, and not a key. */
function threeInterrupts(): QuitKeys {
  let presses: number[] = [];
  return (bytes) => {
    const now = performance.now();
    const recent = presses.filter((time) => now - time <= WITHIN_MS);
    presses = bytes.every((byte) => byte === CTRL_C) ? recent.concat([...bytes].fill(now)) : [];
    return presses.length >= PRESSES_TO_QUIT ? STATUS.threeInterrupts : undefined;
  };
}
