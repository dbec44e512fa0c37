/** From the flags of the command line to a machine. */

import { demoGuest, InputError, linuxGuest, type Module, Vm, type VmOptions } from "../mod.ts";
import { parseDevice } from "./device-flag.ts";
import { loadPlugin } from "./plugin.ts";
import { errorMessage } from "./text.ts";

export interface MachineFlags {
  kernel?: string;
  linux?: boolean;
  packages?: string[];
  pae?: boolean;
  initrd?: string;
  append?: string;
  memory?: string;
  platform?: VmOptions["platform"];
  restore?: string;
  replay?: string;
  /** Devices that are made already, to come before those of `device`. */
  modules?: Module[];
  device?: string[];
  plugin?: string[];
  clock?: VmOptions["clock"];
  seed?: number;
  symbols?: string;
  record?: string;
  history?: boolean;
  pauseOnFinding?: boolean;
  exec?: string;
  agent?: boolean;
}

export type GuestKind = "replay" | "restore" | "linux" | "own" | "bare" | "bundled";

/** What a snapshot settles for good. */
const IN_SNAPSHOT = [
  "linux",
  "packages",
  "pae",
  "initrd",
  "append",
  "memory",
  "platform",
  "agent",
] as const;

export function guestKind(flags: MachineFlags): GuestKind {
  if (flags.replay !== undefined) return "replay";
  if (flags.restore !== undefined) return "restore";
  // Commands need programs to run, so with no root file system given they get the Linux guest's.
  const hasRoot = flags.agent || flags.initrd !== undefined ||
    /(^|\s)root=/.test(flags.append ?? "");
  const isWhole = flags.kernel !== undefined && hasRoot;
  if (flags.linux || (flags.exec !== undefined && !isWhole)) return "linux";
  if (flags.kernel !== undefined) return "own";
  return flags.platform === "pc" ? "bare" : "bundled";
}

export async function createMachine(flags: MachineFlags, signal: AbortSignal): Promise<Vm> {
  try {
    const modules = [...flags.modules ?? [], ...(flags.device ?? []).map(parseDevice)];
    for (const path of flags.plugin ?? []) modules.push(...await loadPlugin(path));
    const vm = await open(flags, modules, signal);
    await using onFailure = new AsyncDisposableStack();
    onFailure.use(vm);
    if (flags.symbols !== undefined) await vm.symbols.load(flags.symbols);
    onFailure.move();
    return vm;
  } catch (error) {
    // No guest has run yet, so the cause lies in what was given: a plug-in, say, or a permission.
    throw new InputError(errorMessage(error), { cause: error });
  }
}

async function open(flags: MachineFlags, modules: Module[], signal: AbortSignal): Promise<Vm> {
  const { replay, restore, record, clock, seed, history, pauseOnFinding } = flags;
  const common = { modules, history, pauseOnFinding };
  if (replay !== undefined) {
    if (record !== undefined) throw new InputError("give either --record or --replay");
    // The recording has the guest in it, so the rest of the recorded command line may stay.
    return await Vm.replay(replay, common);
  }
  if (restore !== undefined) {
    const settled = flags.kernel ?? IN_SNAPSHOT.filter((name) => flags[name]).map(flag)[0];
    if (settled) throw new InputError(`a snapshot holds its whole guest; leave out ${settled}`);
    return await Vm.restore(restore, { ...common, clock, seed, record });
  }
  const guest = await guestOptions(flags, signal);
  const { memory = guest.memory, platform = guest.platform } = flags;
  // A disk of the user's takes the place of the guest's own, and so for each type of device.
  const kept = (guest.modules ?? []).filter((own) => !modules.some((m) => m.name === own.name));
  modules.unshift(...kept);
  return await Vm.create({ ...guest, ...common, memory, platform, clock, seed, record });
}

async function guestOptions(flags: MachineFlags, signal: AbortSignal): Promise<VmOptions> {
  const { kernel, initrd, append, exec } = flags;
  const kind = guestKind(flags);
  if (kind === "linux") {
    const guest = await linuxGuest({
      kernel: flags.pae ? "686-pae" : "686",
      packages: flags.packages?.flatMap((list) => list.match(/[^,\s]+/g) ?? []),
      signal,
    });
    const cmdline = append ? `${guest.cmdline} ${append}` : guest.cmdline;
    return { ...guest, kernel: kernel ?? guest.kernel, initrd: initrd ?? guest.initrd, cmdline };
  }
  for (const name of ["packages", "pae"] as const) {
    if (flags[name]) {
      throw new InputError(`${flag(name)} applies to the guest of --linux; add --linux`);
    }
  }
  const agent = flags.agent || exec !== undefined;
  if (kind !== "bundled") return { kernel, initrd, cmdline: append, agent };
  for (const name of ["initrd", "append", "agent"] as const) {
    if (flags[name]) throw new InputError(`${flag(name)} needs a kernel file, or --linux`);
  }
  return demoGuest();
}

function flag(name: string): string {
  return `--${name}`;
}
