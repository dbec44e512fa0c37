/** Says what a guest lacks, when it has booted and its agent cannot be reached. */

import type { Device } from "../../machine.ts";

/** guests/init.sh and guests/agent/first.c print these. */
const PROMPT = "guest# ";
const COMPLAINT = /^ringside-agent: ([ -~]+)\r?\n/m;
const NO_PORT = "no port to the host";

/** On the command line just when guests/carry-agent.ts has put the agent before the guest's init. */
const CARRIED = "rdinit=";
/** Linux says this only if it has found no program to run in its initrd. */
const NO_INITRD = "VFS: Mounted root";

/** Undefined while the guest boots, or if nothing is missing. */
export function missingDriver(device: Device, output: string, cmdline: string): string | undefined {
  const isCarried = cmdline.includes(CARRIED);
  if (isCarried && output.includes(NO_INITRD)) return lacks("CONFIG_BLK_DEV_INITRD");
  const complaint = COMPLAINT.exec(output)?.[1];
  if (complaint && complaint !== NO_PORT) {
    const option = /^the kernel lacks (\w+)/.exec(complaint)?.[1];
    return option ? lacks(option) : `the guest cannot boot: ${complaint}`;
  }
  // The Linux guest loads its drivers before it prompts. Of any other, only the agent can tell.
  const hasBooted = isCarried ? complaint === NO_PORT : output.includes(PROMPT);
  if (!hasBooted || device.status.includes("DRIVER_OK")) return undefined;
  // A transport's driver sets ACKNOWLEDGE on each device that it finds.
  const driver = device.status.includes("ACKNOWLEDGE")
    ? "CONFIG_VIRTIO_CONSOLE"
    : "CONFIG_VIRTIO_PCI";
  return `${lacks(driver)}, or give an initrd that has its module`;
}

function lacks(option: string): string {
  return `the guest's kernel cannot take commands, as it lacks ${option}; build it with ${option}=y`;
}
