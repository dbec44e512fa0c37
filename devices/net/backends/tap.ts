/** A tap device. The host's kernel speaks virtio's header too, so offloads pass straight through. */

import { EAGAIN, EINTR, errno, errorText, libc } from "../../host/libc.ts";
import { POLL, watch } from "../../host/poller.ts";
import { openTap, type TapSetup } from "../../host/tap.ts";
import { LARGEST_FRAME } from "../ethernet.ts";
import { decodePacket, encodeHeader, HEADER_SIZE, type Packet } from "../packet.ts";
import type { Switch } from "../switch.ts";
import type { Backend } from "./backend.ts";

/** A flood from the host must leave the guest time to run. */
const BATCH = 256;

export function attachTap(network: Switch, setup: Omit<TapSetup, "headerSize">): Backend {
  const { fd, name } = openTap({ ...setup, headerSize: HEADER_SIZE });
  const c = libc();
  const buffer = new Uint8Array(HEADER_SIZE + LARGEST_FRAME);
  let trouble: string | undefined;

  const readFrames = (): void => {
    for (let count = 0; count < BATCH && !trouble && !cable.isBlocked; count++) {
      const length = c.read(fd, buffer, BigInt(buffer.length));
      if (length < 0) {
        if (![EAGAIN, EINTR].includes(errno())) trouble = `${name} has failed: ${errorText()}`;
        break;
      }
      cable.send(decodePacket(buffer.slice(0, length), HEADER_SIZE));
    }
  };
  let isWatched = false;
  const watcher = watch(() => {
    isWatched = !trouble && !cable.isBlocked;
    return isWatched ? [{ fd, events: POLL.IN }] : [];
  }, readFrames);
  const cable = network.plug({
    receive(packet: Packet): void {
      buffer.set(encodeHeader(packet));
      buffer.set(packet.frame, HEADER_SIZE);
      // A frame that the host will not take is lost, as on any network.
      c.write(fd, buffer, BigInt(HEADER_SIZE + packet.frame.length));
    },
    resume: () => isWatched || watcher.refresh(),
  });
  return {
    facts: { tap: name },
    get trouble(): string | undefined {
      return trouble;
    },
    async close(): Promise<void> {
      cable.unplug();
      await watcher.stop();
      c.close(fd);
    },
  };
}
