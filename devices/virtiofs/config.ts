/** How a file system device presents itself, whether it is served here or over vhost-user. */

import { pack, u32, zeros } from "../bytes.ts";
import type { OptionType } from "../options.ts";

export const FILE_SYSTEM_DEVICE_ID = 26;
const TAG_SIZE = 36;

export const TAG: OptionType = {
  wanted: `text of 1 to ${TAG_SIZE} bytes on one line`,
  accepts: (tag) =>
    typeof tag === "string" && /^\P{C}+$/u.test(tag) &&
    new TextEncoder().encode(tag).length <= TAG_SIZE,
};

export const CONFIG_FIELDS = [
  { name: "tag", offset: 0, size: TAG_SIZE, bytes: true },
  { name: "num_request_queues", offset: TAG_SIZE, size: 4 },
];

export function fileSystemConfig(tag: string, requestQueues: number): Uint8Array {
  const name = zeros(TAG_SIZE);
  new TextEncoder().encodeInto(tag, name);
  return pack(name, u32(requestQueues));
}
