/** What a snapshot keeps of a network card. */

import { saved, type Shape } from "../../runtime/saved.ts";
import { BROADCAST, ETHERNET_HEADER_SIZE, LARGEST_FRAME } from "./ethernet.ts";
import { RECEIVE_MODES, type Settings } from "./settings.ts";

const MAC = saved.int(0, BROADCAST);

const TABLE: Shape<Settings["table"]> = (table, place) =>
  table === "all" ? table : saved.list(MAC)(table, place);

const PACKET = saved.object({
  frame: saved.bytes(ETHERNET_HEADER_SIZE, LARGEST_FRAME),
  checksum: saved.optional(saved.object({ start: saved.u16, offset: saved.u16 })),
  segments: saved.optional(saved.object({
    version: saved.oneOf(4, 6),
    ecn: saved.flag,
    size: saved.u16,
    headers: saved.u16,
  })),
  verified: saved.optional(saved.flag),
});

export const CARD_STATE = saved.object({
  builtInMac: MAC,
  link: saved.flag,
  settings: saved.object({
    mac: MAC,
    modes: saved.object(
      Object.fromEntries(RECEIVE_MODES.map((mode) => [mode, saved.optional(saved.flag)])),
    ),
    table: TABLE,
    vlans: saved.list(saved.u16),
    offloadsOff: saved.u16,
    announce: saved.flag,
  }),
  counters: saved.object({ sent: saved.count, received: saved.count, dropped: saved.count }),
  waiting: saved.list(PACKET),
});
