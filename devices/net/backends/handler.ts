/** A script's own function at the other end of the cable. */

import { InputError } from "../../../runtime/errors.ts";
import { ETHERNET_HEADER_SIZE, LARGEST_FRAME } from "../ethernet.ts";
import { wireFrames } from "../offload.ts";
import type { Packet } from "../packet.ts";
import type { Switch } from "../switch.ts";
import type { Backend } from "./backend.ts";

/**
 * Gets each Ethernet frame that the guest sends, with its checksums complete. It answers by
 * returning a frame or a promise of one, or by calling `send` at any time.
 */
export type FrameHandler = (frame: Uint8Array, send: (frame: Uint8Array) => void) => unknown;

/** Checks and copies a frame that a script gives. */
export function packetFromScript(frame: Uint8Array): Packet {
  const isBytes = frame instanceof Uint8Array;
  if (isBytes && frame.length >= ETHERNET_HEADER_SIZE && frame.length <= LARGEST_FRAME) {
    return { frame: new Uint8Array(frame) };
  }
  throw new InputError(
    `a frame is a Uint8Array of ${ETHERNET_HEADER_SIZE} to ${LARGEST_FRAME} bytes; ` +
      `this is ${isBytes ? `one of ${frame.length}` : `a ${typeof frame}`}`,
  );
}

/** `fail` hears what the handler throws, which is no business of whoever sent the frame. */
export function attachHandler(
  network: Switch,
  handler: FrameHandler,
  fail: (error: unknown) => void,
): Backend {
  const send = (frame: Uint8Array): void => cable.send(packetFromScript(frame));
  const answer = (reply: unknown): void => {
    if (reply instanceof Uint8Array) send(reply);
    else if (reply instanceof Promise) reply.then(answer).catch(fail);
  };
  const cable = network.plug({
    receive(packet: Packet): void {
      try {
        for (const frame of wireFrames(packet)) answer(handler(frame.slice(), send));
      } catch (error) {
        fail(error);
      }
    },
  });
  return { close: cable.unplug };
}
