import assert from "node:assert/strict";
import { NET_RULES } from "../../../devices/net/rules.ts";
import { turns } from "../bare.ts";
import {
  card,
  EVERYONE,
  frame,
  header,
  join,
  le32,
  MAC,
  mac,
  OTHER,
  pattern,
  segmenting,
  tcp,
} from "./card.ts";

const LEGACY = { transport: "pci-legacy" };
const OLD_FEATURES = ["MAC", "CTRL_VQ", "CTRL_RX"];

const large = (options = {}) => tcp(pattern(3000), { partial: true, ...options });
const refused = async (answer) => assert.equal(await answer, 1);
const arriving = (room) => (nic) => {
  nic.device.send(frame(MAC, OTHER));
  return nic.driver.queue(0).request(room);
};

/** Each rule, a mistake that breaks it, the driver's features and the card's options. */
const CASES = [
  ["net-mac-not-accepted", () => {}, []],
  ["net-mac-written", (nic) => nic.driver.writeConfig(0, 1, 2)],
  ["net-mtu-not-accepted", () => {}, ["MAC"], { mtu: 1400 }],
  ["net-frame-over-mtu", (nic) => nic.send(frame(OTHER, MAC, pattern(1401))), , { mtu: 1400 }],
  ["net-short-packet", (nic) => nic.send(new Uint8Array(13))],
  ["net-long-packet", (nic) => nic.send(new Uint8Array(70_000))],
  ["net-num-buffers", (nic) => nic.send(tcp([]), header({ buffers: 1 }))],
  ["net-header-flags", (nic) => nic.send(tcp([]), header({ flags: 2 }))],
  ["net-header-flags", (nic) => nic.send(tcp([]), header({ flags: 1 })), ["MAC"]],
  ["net-checksum-range", (nic) => nic.send(tcp([]), header({ flags: 1, start: 37, offset: 16 }))],
  ["net-checksum-seed", (nic) => nic.send(tcp([1]), header({ flags: 1, start: 34, offset: 16 }))],
  ["net-checksum-seed", (nic) => nic.send(large(), header({ flags: 1, start: 34, offset: 6 }))],
  [
    "net-checksum-seed",
    (nic) => nic.send(tcp([1], { version: 6 }), header({ flags: 1, start: 54, offset: 16 })),
  ],
  [
    "net-gso-cwr",
    (nic) => nic.send(large({ flags: 0x90 }), segmenting(1000)),
    ["MAC", "CSUM", "HOST_TSO4"],
  ],
  ...[
    (nic) => nic.driver.queue(1).request(join(new Uint8Array(10), tcp([]))),
    arriving(1526),
    (nic) => nic.command(0, 0, 1),
    (nic) => nic.driver.queue(2).request("\0\0", "\0", 2),
    (nic) => nic.driver.queue(2).request("\x01\0", new Uint8Array(8), 1),
  ].map((mistake) => ["net-legacy-framing", mistake, OLD_FEATURES, LEGACY]),
  [
    "net-no-room-for-mtu",
    (nic) => {
      nic.device.send(frame(MAC, OTHER));
      return Promise.race([
        ...[12, 12, 12, 12].map((room) => nic.driver.queue(0).request(room)),
        turns(),
      ]);
    },
    ["MAC", "MTU", "MRG_RXBUF"],
    { mtu: 1500, queueSize: 4 },
  ],
  ["net-gso-not-negotiated", (nic) => nic.send(large(), segmenting(1000)), ["MAC", "CSUM"]],
  ["net-gso-not-negotiated", (nic) => nic.send(large(), segmenting(1000, 4, { gso: 3 }))],
  ["net-gso-header", (nic) => nic.send(large(), segmenting(0))],
  ["net-gso-header", (nic) => nic.send(large(), segmenting(1000, 6))],
  ["net-gso-header", (nic) => nic.send(large(), segmenting(1000, 4, { flags: 0 }))],
  ["net-gso-ecn", (nic) => nic.send(large({ flags: 0x90 }), segmenting(1000))],
  ["net-header-length", (nic) => nic.send(large(), segmenting(1000, 4, { headers: 53 }))],
  ["net-small-receive-buffer", arriving(1525), ["MAC"]],
  ["net-small-receive-buffer", arriving(1526), ["MAC", "GUEST_CSUM", "GUEST_TSO4"]],
  ["net-no-room-for-header", arriving(11)],
  ["net-no-room-for-mtu", arriving(1526), ["MAC", "MTU"], { mtu: 9000 }],
  ["net-control-no-ack", (nic) => assert.rejects(nic.driver.queue(2).request("\0\0\0"))],
  ["net-control-malformed", (nic) => refused(nic.command(0))],
  ["net-control-malformed", (nic) => refused(nic.command(0, 0, 1, 1))],
  ["net-control-malformed", (nic) => refused(nic.command(2, 0, 0, 16))],
  ["net-control-not-negotiated", (nic) => refused(nic.command(0, 0, 1)), ["MAC", "CTRL_VQ"]],
  ["net-control-not-negotiated", (nic) => refused(nic.command(4, 0, 1, 0))],
  ["net-mac-table", (nic) => refused(nic.command(1, 0, ...le32(1e9), ...le32(0)))],
  ["net-mac-table", (nic) => nic.command(1, 0, ...le32(1), ...mac(EVERYONE), ...le32(0))],
  ["net-offload-not-negotiated", (nic) => refused(nic.command(5, 0, ...le32(1024), ...le32(0)))],
];

for (const [index, [rule, mistake, features, options]] of CASES.entries()) {
  Deno.test(`mistake ${index} breaks ${rule}`, async () => {
    await using nic = await card(options, { features });
    await mistake(nic);
    assert.deepEqual(nic.rules(), [rule]);
    assert.ok(nic.vm.findings[0].message.includes(`section ${NET_RULES[rule].section})`));
  });
}

Deno.test("the framing that a legacy driver owes is no mistake", async () => {
  await using nic = await card(LEGACY, { features: OLD_FEATURES });
  await nic.send(tcp([]), new Uint8Array(10));
  nic.device.send(frame(MAC, OTHER));
  await nic.driver.queue(0).request(10, 1514);
  await nic.driver.queue(2).request("\0\0", "\0", 1);
  await nic.driver.queue(2).request("\x01\0", join(le32(1), mac(OTHER)), join(le32(0)), 1);
  assert.deepEqual(nic.rules(), []);
});

Deno.test("diagnose tells of an announcement until the driver answers it", async () => {
  await using nic = await card();
  const isOwed = () => nic.device.diagnose().some(({ rule }) => rule === "net-announce-unanswered");
  nic.device.announce();
  assert.ok(isOwed());
  await nic.command(3, 0);
  assert.ok(!isOwed());
});

Deno.test("each network rule has a mistake that breaks it", () => {
  assert.deepEqual(new Set(CASES.map(([rule]) => rule)), new Set(Object.keys(NET_RULES)));
});
