/** Frames, and a card with a script for its driver. */

import { net, type NetOptions, virtioDriver, Vm } from "../../../mod.ts";

export const MAC = "52:54:00:00:00:01";
export const OTHER = "52:54:00:00:00:02";
export const EVERYONE = "ff:ff:ff:ff:ff:ff";

export const join = (...parts) => Uint8Array.from(parts.flatMap((part) => [...part]));
export const mac = (text) => Uint8Array.fromHex(text.replaceAll(":", ""));
export const ip = (text) => text.split(".").map(Number);
export const be16 = (value) => [value >> 8 & 255, value & 255];
export const be32 = (value) => [...be16(value >>> 16), ...be16(value)];
export const le16 = (value) => be16(value).reverse();
export const le32 = (value) => be32(value).reverse();
export const pattern = (length, seed = 0) =>
  Uint8Array.from({ length }, (_, at) => at * 7 + (at >> 8) + seed);

export const frame = (to, from, body = pattern(50), type = 0x88b5) =>
  join(mac(to), mac(from), be16(type), body);

export const arpRequest = (from, sender, target) =>
  frame(
    EVERYONE,
    from,
    join([0, 1, 8, 0, 6, 4, 0, 1], mac(from), ip(sender), new Uint8Array(6), ip(target)),
    0x806,
  );

function sum(bytes) {
  let total = 0;
  for (let at = 0; at < bytes.length; at += 2) total += bytes[at] << 8 | (bytes[at + 1] ?? 0);
  while (total > 0xffff) total = (total >>> 16) + (total & 0xffff);
  return total;
}

/** A TCP segment from port 1000 to 80. A `partial` checksum covers only the pseudo-header. */
export function tcp(data, { version = 4, sequence = 1, flags = 0x10, partial = false } = {}) {
  const addresses = version === 4
    ? join(ip("10.0.0.1"), ip("10.0.0.2"))
    : Uint8Array.fromHex(["1", "2"].map((last) => "fd".padEnd(31, "0") + last).join(""));
  const segment = join(be16(1000), be16(80), be32(sequence), be32(9), [0x50, flags, 255, 255], [
    ...[0, 0, 0, 0],
    ...data,
  ]);
  const pseudo = join(addresses, [0, 6], be16(segment.length));
  segment.set(be16(partial ? sum(pseudo) : ~sum(join(pseudo, segment))), 16);
  const head = version === 4
    ? join([0x45, 0], be16(20 + segment.length), [0, 7, 0x40, 0, 64, 6, 0, 0], addresses)
    : join([0x60, 0, 0, 0], be16(segment.length), [6, 64], addresses);
  if (version === 4) head.set(be16(~sum(head)), 10);
  return frame(OTHER, MAC, join(head, segment), version === 4 ? 0x800 : 0x86dd);
}

export const header = (
  { flags = 0, gso = 0, headers = 0, size = 0, start = 0, offset = 0, buffers = 0 } = {},
) => join([flags, gso], ...[headers, size, start, offset, buffers].map(le16));

/** The header that asks for a TCP packet to be cut into segments of `size`. */
export const segmenting = (size, version = 4, more = {}) => {
  const start = version === 4 ? 34 : 54;
  const gso = version === 4 ? 1 : 4;
  return header({ flags: 1, gso, headers: start + 20, size, start, offset: 16, ...more });
};

export async function card(options: NetOptions = {}, driverOptions = {}) {
  const vm = await Vm.create({ memory: "32M", modules: [net({ mac: MAC, ...options })] });
  return drive(vm, driverOptions);
}

export function drive(vm, driverOptions = {}) {
  const driver = virtioDriver(vm, "net0", driverOptions);
  return {
    vm,
    driver,
    device: vm.device("net0"),
    rules: () => vm.findings.map(({ rule }) => rule),
    send: (bytes, head = header()) => driver.queue(1).request(head, bytes),
    receive: async (room = 1526) => (await driver.queue(0).request(room)).data.slice(12),
    command: async (...bytes) => (await driver.queue(2).request(join(bytes), 1)).data[0],
    [Symbol.asyncDispose]: () => vm[Symbol.asyncDispose](),
  };
}

/** Waits for something that no event tells of. */
export async function eventually(condition) {
  for (const end = Date.now() + 60_000; !await condition();) {
    if (Date.now() > end) throw new Error(`never came true: ${condition}`);
    await new Promise((resolve) => setTimeout(resolve, 5));
  }
}
