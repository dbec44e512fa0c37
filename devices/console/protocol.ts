/** The console's queues and control messages (virtio 1.2, section 5.3). */

import { viewOf } from "../../runtime/bytes.ts";
import { pack, u16, u32 } from "../bytes.ts";
import type { ChainReader, QueueDefinition } from "../virtio/definition.ts";

export const CONTROL_RECEIVE = 2;
export const CONTROL_TRANSMIT = 3;
export const CONTROL_SIZE = 8;

export const EVENTS = [
  "DEVICE_READY",
  "DEVICE_ADD",
  "DEVICE_REMOVE",
  "PORT_READY",
  "CONSOLE_PORT",
  "RESIZE",
  "PORT_OPEN",
  "PORT_NAME",
] as const;

export interface Control {
  readonly port: number;
  /** A number if the specification has no such event. */
  readonly event: typeof EVENTS[number] | number;
  readonly value: number;
}

export function encodeControl(
  port: number,
  event: typeof EVENTS[number],
  value = 1,
  rest: Uint8Array = new Uint8Array(),
): Uint8Array {
  return pack(u32(port), u16(EVENTS.indexOf(event)), u16(value), rest);
}

export function decodeControl(bytes: Uint8Array): Control {
  const view = viewOf(bytes);
  const event = view.getUint16(4, true);
  return {
    port: view.getUint32(0, true),
    event: EVENTS[event] ?? event,
    value: view.getUint16(6, true),
  };
}

/** The control queues lie between those of port 0 and port 1. Each transmit queue comes next. */
export function receiveQueue(port: number): number {
  return port === 0 ? 0 : 2 * port + 2;
}

export function portOfQueue(queue: number): number {
  return Math.max((queue >> 1) - 1, 0);
}

/** Linux takes its sent buffers back when it next sends, and seldom asks to hear of them. */
export function queueDefinitions(maxPorts: number): QueueDefinition[] {
  const pair = (name: string, rest: Partial<QueueDefinition>): QueueDefinition[] => [
    { name: `${name} receive`, buffers: "writable", onDemand: true, ...rest },
    { name: `${name} transmit`, buffers: "readable", onDemand: true, polled: true, ...rest },
  ];
  const queues = pair("port 0", { optional: maxPorts > 1 });
  if (maxPorts > 1) queues.push(...pair("control", { feature: "MULTIPORT" }));
  for (let port = 1; port < maxPorts; port++) {
    queues.push(...pair(`port ${port}`, { feature: "MULTIPORT", optional: true }));
  }
  return queues;
}

const SHOWN_BYTES = 32;

export function summarize(chain: ChainReader, answer?: Uint8Array): string {
  const isReceive = chain.queue % 2 === 0;
  if (isReceive && !answer) return `room for ${chain.writableLength} bytes`;
  const bytes = isReceive ? answer! : chain.read(SHOWN_BYTES + 1);
  if (chain.queue !== CONTROL_RECEIVE && chain.queue !== CONTROL_TRANSMIT) {
    return isReceive
      ? `input ${quote(bytes)}`
      : `output of ${chain.readableLength} bytes ${quote(bytes)}`;
  }
  if (bytes.length < CONTROL_SIZE) return `malformed: a control message of ${bytes.length} bytes`;
  const { port, event, value } = decodeControl(bytes);
  if (event === "DEVICE_READY") return `${event} ${value}`;
  const detail = event === "PORT_NAME" ? quote(bytes.subarray(CONTROL_SIZE)) : value;
  return `${typeof event === "number" ? `event ${event},` : event} ${detail} for port ${port}`;
}

function quote(bytes: Uint8Array): string {
  const text = JSON.stringify(new TextDecoder().decode(bytes.subarray(0, SHOWN_BYTES)));
  return text.replace(/\p{C}/gu, "\ufffd") + (bytes.length > SHOWN_BYTES ? "…" : "");
}
