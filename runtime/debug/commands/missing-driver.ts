/** Says which option a kernel lacks, when the guest has booted and its agent cannot be reached. */

import type { Device } from "../../machine.ts";

/** guests/init.sh prints these. */
export const PROMPT = "guest# ";
const COMPLAINT = /^init: the kernel lacks (CONFIG_\w+)/m;

/** Undefined while the guest boots, or if nothing is missing. */
export function missingDriver(device: Device, output: string): string | undefined {
  if (!output.includes(PROMPT)) return undefined;
  const option = COMPLAINT.exec(output)?.[1] ?? optionFor(device);
  return option &&
    `the guest's kernel cannot take commands, as it lacks ${option}; build it with ${option}=y`;
}

/** A transport's driver sets ACKNOWLEDGE on each device that it finds. */
function optionFor({ status }: Device): string | undefined {
  if (status.includes("DRIVER_OK")) return undefined;
  return status.includes("ACKNOWLEDGE") ? "CONFIG_VIRTIO_CONSOLE" : "CONFIG_VIRTIO_PCI";
}
