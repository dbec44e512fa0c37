/** Writes the manual's table of rules from the code's. */

import { BALLOON_RULES } from "../../../devices/balloon/rules.ts";
import { BLK_RULES } from "../../../devices/blk/rules.ts";
import { CONSOLE_RULES } from "../../../devices/console/rules.ts";
import { NET_RULES } from "../../../devices/net/rules.ts";
import type { Rule } from "../../../devices/virtio/definition.ts";
import { RULES_BY_TOPIC } from "../../../devices/virtio/rules.ts";
import { VIRTIOFS_RULES } from "../../../devices/virtiofs/rules.ts";
import { VSOCK_RULES } from "../../../devices/vsock/rules.ts";

export const PAGE = new URL("../../../docs/virtio-rules.md", import.meta.url);

const TOPICS: Record<string, Record<string, Rule>> = {
  ...RULES_BY_TOPIC,
  "Disks": BLK_RULES,
  "Consoles": CONSOLE_RULES,
  "Networks": NET_RULES,
  "Sockets": VSOCK_RULES,
  "Balloons": BALLOON_RULES,
  "Shared folders": VIRTIOFS_RULES,
};

const INTRODUCTION = `# Virtio rules

These are the rules that [the checker](debugging-a-driver.md) holds a driver to. The task
\`docs:rules\` writes this page from the code.

Sections are those of virtio 1.2, for PCI and split rings. A finding cites the section for the
transport and ring in use. A _fatal_ rule is an error that also stops the device and sets
NEEDS_RESET. A _warning_ is a SHOULD, or a lapse that does no harm on this machine.
`;

const GAPS = `
## What is not a rule

Something that a driver owes and has not done yet is no finding; \`diagnose()\` tells of it. That goes
for a notification, an interrupt's acknowledgement, a console's PORT_OPEN, a card's ANNOUNCE_ACK, and
a balloon's \`actual\` and statistics. These requirements are not checked:

| Requirement | Why not |
|-|-|
| Memory barriers; what a driver ignores, assumes or reads in RAM | A device cannot see them. So only a write to a page in the balloon is found, when the page is deflated |
| Those of features that no device here offers, such as \`size_max\` | Accepting such a feature is \`feature-not-offered\` |
| Accepting RING_PACKED or ANY_LAYOUT; sparing notifications and descriptors | Sound drivers do otherwise, at no cost but speed |
| The source address and finished checksums of frames | A bridge or a raw socket may rightly send any |
| A header of its own in a legacy driver's mergeable buffers; one write for a legacy \`actual\` | Linux does neither |
| Reading \`guest_cid\` again after a transport reset | The address never changes here |
`;

function section([topic, rules]: [string, Record<string, Rule>]) {
  const rows = Object.entries(rules)
    .map(([id, { level, section, advice }]) =>
      `| \`${id}\` | ${level} | ${section} | ${advice} |\n`
    );
  return `\n## ${topic}\n\n| Rule | Level | Section | What to do |\n|-|-|-|-|\n${rows.join("")}`;
}

export async function ruleTable(): Promise<string> {
  const formatter = new Deno.Command(Deno.execPath(), {
    args: ["fmt", "--ext=md", "-"],
    cwd: new URL(".", PAGE),
    stdin: "piped",
    stdout: "piped",
  }).spawn();
  const text = INTRODUCTION + Object.entries(TOPICS).map(section).join("") + GAPS;
  await new Blob([text]).stream().pipeTo(formatter.stdin);
  return new TextDecoder().decode((await formatter.output()).stdout);
}

if (import.meta.main) await Deno.writeTextFile(PAGE, await ruleTable());
