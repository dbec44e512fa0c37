/** From the flags of the command line to a machine. */

import { InputError, linuxGuest, Vm, type VmOptions } from "../mod.ts";
import { parseDevice } from "./device-flag.ts";
import { loadPlugin } from "./plugin.ts";
import { errorMessage } from "./text.ts";

export interface MachineFlags {
  linux?: boolean;
  packages?: string[];
  pae?: boolean;
  initrd?: string;
  append?: string;
  memory?: string;
  platform?: VmOptions["platform"];
  device?: string[];
  plugin?: string[];
}

export async function createMachine(
  kernel: string | undefined,
  flags: MachineFlags,
  signal: AbortSignal,
): Promise<Vm> {
  try {
    const modules = (flags.device ?? []).map(parseDevice);
    for (const path of flags.plugin ?? []) modules.push(...await loadPlugin(path));
    const guest = flags.linux ? await debianGuest(kernel, flags, signal) : ownGuest(kernel, flags);
    const memory = flags.memory ?? guest.memory;
    return await Vm.create({ ...guest, memory, platform: flags.platform, modules });
  } catch (error) {
    // No guest has run yet, so the cause lies in what was given: a plug-in, say, or a permission.
    throw new InputError(errorMessage(error), { cause: error });
  }
}

function ownGuest(kernel: string | undefined, flags: MachineFlags): VmOptions {
  for (const name of ["packages", "pae"] as const) {
    if (flags[name]) throw new InputError(`--${name} applies to the guest of --linux; add --linux`);
  }
  return { kernel, initrd: flags.initrd, cmdline: flags.append };
}

async function debianGuest(
  kernel: string | undefined,
  flags: MachineFlags,
  signal: AbortSignal,
): Promise<VmOptions> {
  if (kernel !== undefined) {
    throw new InputError(`--linux brings its own kernel; give either it or ${kernel}`);
  }
  const guest = await linuxGuest({
    kernel: flags.pae ? "686-pae" : "686",
    packages: flags.packages?.flatMap((list) => list.match(/[^,\s]+/g) ?? []),
    signal,
  });
  const cmdline = flags.append ? `${guest.cmdline} ${flags.append}` : guest.cmdline;
  return { ...guest, initrd: flags.initrd ?? guest.initrd, cmdline };
}
