/** The commands of the control queue. */

import { viewOf } from "../../runtime/bytes.ts";
import { hex } from "../../runtime/format.ts";
import type { Chain, ChainReader, VirtioContext } from "../virtio/definition.ts";
import { type Framing, wrongFraming } from "../virtio/framing.ts";
import { formatMac, isMulticast, MAC_SIZE, readMac } from "./ethernet.ts";
import { GUEST_OFFLOADS } from "./features.ts";
import type { Report } from "./rules.ts";
import { RECEIVE_MODES, type Settings } from "./settings.ts";

export const ACK = { OK: 0, ERR: 1 };
const ACK_SIZE = 1;
const COMMAND_SIZE = 2;
/** Each MAC table begins with its count. */
const COUNT_SIZE = 4;
const MOST_MACS = 1024;
const MOST_DATA = 2 * COUNT_SIZE + MOST_MACS * MAC_SIZE;
const VLAN_COUNT = 4096;

interface Command {
  readonly feature: string;
  /** Of its data, if that is fixed. */
  readonly size?: number;
  summary(data: Uint8Array): string;
  /** Returns false to refuse. */
  run(data: Uint8Array, settings: Settings, report: Report, device: VirtioContext): unknown;
}

const RECEIVE_COMMANDS = RECEIVE_MODES.map((mode, index): Command => ({
  feature: index < 2 ? "CTRL_RX" : "CTRL_RX_EXTRA",
  size: 1,
  summary: ([on]) => `${mode} ${on ? "on" : "off"}`,
  run: ([on], settings) => void (settings.modes[mode] = on !== 0),
}));

const MAC_COMMANDS: Command[] = [{
  feature: "CTRL_RX",
  summary: () => "set the MAC filter",
  run: setMacTable,
}, {
  feature: "CTRL_MAC_ADDR",
  size: MAC_SIZE,
  summary: (data) => `set the MAC address to ${formatMac(readMac(data))}`,
  run: (data, settings) => void (settings.mac = readMac(data)),
}];

const VLAN_COMMANDS = ["add", "remove"].map((verb): Command => ({
  feature: "CTRL_VLAN",
  size: 2,
  summary: ([low, high]) => `${verb} VLAN ${low | high << 8}`,
  run([low, high]: Uint8Array, settings: Settings, report: Report): boolean {
    const vlan = low | high << 8;
    if (vlan >= VLAN_COUNT) {
      report("net-control-malformed", `there is no VLAN ${vlan}`);
      return false;
    }
    settings.vlans = settings.vlans.filter((other) => other !== vlan);
    if (verb === "add") settings.vlans.push(vlan);
    return true;
  },
}));

const ANNOUNCE_COMMANDS: Command[] = [{
  feature: "GUEST_ANNOUNCE",
  size: 0,
  summary: () => "announced",
  run: (_, settings) => void (settings.announce = false),
}];

const OFFLOAD_COMMANDS: Command[] = [{
  feature: "CTRL_GUEST_OFFLOADS",
  size: 8,
  summary: ([low, high]) => `set the receive offloads to ${hex(low | high << 8)}`,
  run: setOffloads,
}];

/** By class, and then by command. */
const COMMANDS: Record<number, readonly Command[] | undefined> = {
  0: RECEIVE_COMMANDS,
  1: MAC_COMMANDS,
  2: VLAN_COMMANDS,
  3: ANNOUNCE_COMMANDS,
  5: OFFLOAD_COMMANDS,
};

export function serveCommand(
  chain: Chain,
  settings: Settings,
  device: VirtioContext,
  report: Report,
): void {
  if (chain.writableLength === 0) {
    return chain.refuse("net-control-no-ack", "the command has no writable buffer");
  }
  const isDone = run(chain, settings, device, report);
  chain.write(Uint8Array.of(isDone ? ACK.OK : ACK.ERR));
}

function run(chain: Chain, settings: Settings, device: VirtioContext, report: Report): boolean {
  const size = chain.readableLength - COMMAND_SIZE;
  const [group, number] = chain.read(COMMAND_SIZE);
  const command = COMMANDS[group]?.[number];
  const name = `command ${number} of class ${group}`;
  if (size < 0) report("net-control-malformed", `the command has ${chain.readableLength} bytes`);
  else if (!command || !device.hasFeature(command.feature)) {
    const needs = command?.feature ?? "a feature that is not offered";
    report("net-control-not-negotiated", `${name} needs ${needs}`);
  } else if (size !== (command.size ?? size)) {
    report("net-control-malformed", `${name} has ${size} bytes of data, not ${command.size}`);
  } else if (size > MOST_DATA) {
    // The filter is only a best effort, so letting all in is a fair answer to a huge table.
    settings.table = "all";
    return true;
  } else {
    const data = chain.read();
    const wrong = wrongFraming(device, chain, (framing) => isFramed(framing, command, data));
    if (wrong) report("net-legacy-framing", wrong);
    return command.run(data, settings, report, device) !== false;
  }
  return false;
}

function isFramed({ readable, writable }: Framing, command: Command, data: Uint8Array): boolean {
  const hasTables = command.run === setMacTable && data.length >= COUNT_SIZE;
  const first = hasTables ? COUNT_SIZE + viewOf(data).getUint32(0, true) * MAC_SIZE : data.length;
  const wanted = [COMMAND_SIZE, first, data.length - first].filter((length) => length > 0);
  return String(readable) === String(wanted) && writable.length === 1 && writable[0] === ACK_SIZE;
}

function setMacTable(data: Uint8Array, settings: Settings, report: Report): boolean {
  const refuse = (what: string): false => (report("net-mac-table", what), false);
  const table: number[] = [];
  let at = 0;
  for (const kind of ["unicast", "multicast"]) {
    if (at + COUNT_SIZE > data.length) return refuse(`the count of ${kind} addresses is missing`);
    const count = viewOf(data).getUint32(at, true);
    at += COUNT_SIZE;
    const end = at + count * MAC_SIZE;
    if (end > data.length) return refuse(`${count} ${kind} addresses do not fit the command`);
    for (; at < end; at += MAC_SIZE) {
      const mac = readMac(data, at);
      if (isMulticast(mac) !== (kind === "multicast")) {
        report("net-mac-table", `${formatMac(mac)} is among the ${kind} addresses`);
      }
      table.push(mac);
    }
  }
  if (at < data.length) return refuse(`${data.length - at} bytes follow the tables`);
  settings.table = table;
  return true;
}

function setOffloads(
  data: Uint8Array,
  settings: Settings,
  report: Report,
  device: VirtioContext,
): boolean {
  const wanted = viewOf(data).getBigUint64(0, true);
  const negotiated = Object.entries(GUEST_OFFLOADS)
    .reduce((bits, [name, bit]) => device.hasFeature(name) ? bits | 1 << bit : bits, 0);
  if (wanted & ~BigInt(negotiated)) {
    const what = `the offloads are 0x${wanted.toString(16)}; ${hex(negotiated)} were negotiated`;
    report("net-offload-not-negotiated", what);
    return false;
  }
  settings.offloadsOff = negotiated & ~Number(wanted);
  return true;
}

export function summarizeCommand(chain: ChainReader, answer?: Uint8Array): string {
  if (chain.readableLength < COMMAND_SIZE) return "no command";
  const [group, number] = chain.read(COMMAND_SIZE);
  const summary = COMMANDS[group]?.[number]?.summary(chain.read(MAC_SIZE)) ??
    `command ${number} of class ${group}`;
  return answer?.[0] === ACK.ERR ? `${summary}: refused` : summary;
}
