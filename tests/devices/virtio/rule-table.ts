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

These are the rules that [the checker](debugging-a-driver.md) holds a driver to. \`deno task
docs:rules\` writes this page from the code.

Sections are those of virtio 1.2, for PCI and split rings. A finding cites the section for the
transport and ring in use. A _fatal_ rule is an error that also stops the device and sets
NEEDS_RESET. A _warning_ is a SHOULD, or a lapse that does no harm on this machine.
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
  const text = INTRODUCTION + Object.entries(TOPICS).map(section).join("");
  await new Blob([text]).stream().pipeTo(formatter.stdin);
  return new TextDecoder().decode((await formatter.output()).stdout);
}

if (import.meta.main) await Deno.writeTextFile(PAGE, await ruleTable());
