/** Virtio devices, their rings and their findings as text. */

import type { ChainInfo, Device, Finding, InjectedFault, QueueInfo } from "../../../mod.ts";
import { address, counted, indented, place } from "./layout.ts";

const SLOTS_PER_ROW = 32;
/** Of each list of chains, and of each chain's buffers. */
const MOST_LISTED = 6;

const MARKS = { used: "u", inFlight: "F", pending: "P", none: "." };

export function devices(list: readonly Device[]): string {
  if (list.length === 0) return "no devices; add one with --device blk,path=FILE";
  return list.map(({ name, type, transport, status, features, queues }) =>
    [
      `${name}: ${type} on ${transport.kind}, irq ${transport.irq}` +
      (transport.base === undefined ? "" : `, at ${address(transport.base)}`),
      `  status    ${status.join(" ") || "reset"}`,
      `  features  ${features.join(" ") || "none negotiated"}`,
      `  queues    ${some(queues, ({ name }, index) => `${index} ${name}`).join(", ")}`,
    ].join("\n")
  ).join("\n");
}

export function finding(found: Finding): string {
  const { severity, rule, device, queue, message, eip, symbol, count = 1 } = found;
  const where = queue === undefined ? device : `${device} queue ${queue}`;
  const repeats = count > 1 ? `, ${count} times` : "";
  return `${severity}: ${where}: ${message} [${rule}, eip ${place(eip, symbol)}${repeats}]`;
}

export function fault(
  device: string,
  { fault: { kind, ...options }, hits }: InjectedFault,
): string {
  const settings = Object.entries(options).map(([key, value]) => ` ${key}=${Deno.inspect(value)}`);
  return `${device}: ${kind}${settings.join("")} (${counted(hits, "hit")})`;
}

export function ring(device: Device, index: number): string {
  const queue = device.queue(index);
  const info = queue.inspect();
  const { layout, size, ready, areas, counts, interrupts } = info;
  const heading = `${device.name} queue ${index} (${queue.name}): ${layout}, size ${size}`;
  if (!ready) return `${heading}, not ready: the driver has not set it up`;
  const wanted = typeof interrupts === "number" ? `after used index ${interrupts}` : interrupts;
  return [
    heading,
    `  descriptors ${address(areas.descriptor)}, driver area ${address(areas.driver)}, ` +
    `device area ${address(areas.device)}`,
    `  ${counted(counts.notifications, "notification")}, ${counts.used} used, ` +
    `${counted(counts.interrupts, "interrupt")}; interrupts ${wanted}`,
    "",
    ...drawing(info, queue.slots().map((slot) => MARKS[slot?.state ?? "none"])),
    "",
    chains(`pending (${MARKS.pending})`, info.pending),
    chains(`in flight (${MARKS.inFlight})`, info.inFlight),
    chains(`lately used (${MARKS.used}), newest first`, info.used.toReversed()),
  ].join("\n");
}

/** A mark for each slot, in rows, with an arrow under each index. */
function drawing(info: QueueInfo, marks: readonly string[]): string[] {
  const arrows = (["used", "avail"] as const).map((name) => {
    const index = info[`${name}Index`];
    const wrap = info.wrap ? `, wrap ${Number(info.wrap[name])}` : "";
    return { slot: index % info.size, label: `^ ${name} index ${index}${wrap}` };
  });
  const lines: string[] = [];
  let above: string | undefined;
  for (let first = 0; first < info.size; first += SLOTS_PER_ROW) {
    const row = marks.slice(first, first + SLOTS_PER_ROW).join(" ");
    const margin = `${String(first).padStart(5)} [`;
    const under = arrows.filter(({ slot }) => slot >= first && slot < first + SLOTS_PER_ROW)
      .map(({ slot, label }) => " ".repeat(margin.length + 2 * (slot - first)) + label);
    const ditto = "*".padStart(5);
    if (row !== above || under.length > 0) lines.push(`${margin}${row}]`, ...under);
    else if (lines.at(-1) !== ditto) lines.push(ditto);
    above = row;
  }
  return lines;
}

function chains(title: string, list: readonly ChainInfo[]): string {
  return [`${title}: ${list.length}`, ...some(list, chain).map(indented)].join("\n");
}

function chain({ head, summary, buffers, indirect, broken, fault, written }: ChainInfo): string {
  const notes = [
    indirect && "indirect",
    broken && `breaks ${broken}`,
    fault && `fault: ${fault}`,
    written !== undefined && `${counted(written, "byte")} written`,
  ].filter(Boolean).join(", ");
  const parts = some(
    buffers,
    (buffer) => `${address(buffer.address)} ${buffer.writable ? "w" : "r"} ${buffer.length}`,
  );
  const heading = `head ${head}: ${summary}${notes && ` [${notes}]`}`;
  return parts.length > 0 ? `${heading}\n  ${parts.join(" -> ")}` : heading;
}

/** Shows the first few items of a list, and counts the rest. */
function some<Item>(list: readonly Item[], show: (item: Item, index: number) => string): string[] {
  const more = list.length > MOST_LISTED ? [`and ${list.length - MOST_LISTED} more`] : [];
  return [...list.slice(0, MOST_LISTED).map(show), ...more];
}
