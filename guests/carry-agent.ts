/** Carries the agent into a Linux guest that has an initrd or a root disk of its own. */

import { concat, findSignature } from "../runtime/bytes.ts";
import { alignUp } from "../runtime/size.ts";
import agent from "./agent/agent.json" with { type: "json" };
import { Archive, RECORD_ALIGNMENT } from "./archive.ts";
import { AGENT_PATH } from "./root.ts";

/** agent/first.c reads its settings here. */
const FOLDER = ".ringside";
const SETTINGS = ["rdinit", "init", "root", "rootfstype", "rootflags"];

/** The kernel's own rule: spaces part words, except between double quotes. */
const WORD = /(?:"[^"]*"?|[^\s"])+/g;

/** Adds an archive to the initrd, and has the kernel start the agent from it in place of init. */
export function carryAgent(
  initrd: Uint8Array = new Uint8Array(),
  cmdline: string,
): { initrd: Uint8Array; cmdline: string } {
  const hasAgent = !findSignature(initrd, `${AGENT_PATH}\0`).next().done;
  if (hasAgent && !cmdline.includes("rdinit=")) return { initrd, cmdline };

  const words: string[] = cmdline.match(WORD) ?? [];
  const forKernel = words.splice(0, words.includes("--") ? words.indexOf("--") : words.length);
  const archive = new Archive();
  archive.addDirectory("dev");
  archive.addDirectory(`${FOLDER}/mount`);
  archive.addFile(`${FOLDER}/agent`, Uint8Array.fromBase64(agent.program), 0o755);
  for (const [name, value] of settingsOf(forKernel)) archive.addFile(`${FOLDER}/${name}`, value);

  // A word of zeros tells Linux that a compressed archive has ended.
  const gap = alignUp(initrd.length, RECORD_ALIGNMENT) - initrd.length + RECORD_ALIGNMENT;
  const kept = forKernel.filter((word) => !word.startsWith("rdinit="));
  return {
    initrd: concat([...initrd.length ? [initrd, new Uint8Array(gap)] : [], ...archive.toCpio()]),
    cmdline: [`rdinit=/${FOLDER}/agent`, ...kept, ...words].join(" "),
  };
}

/** What the kernel would have gone by to find init. A later word overrules an earlier. */
function settingsOf(words: readonly string[]): Map<string, string> {
  const settings = new Map([["rdinit", "/init"]]);
  for (const word of words) {
    const [name, ...value] = word.replaceAll('"', "").split("=");
    if (SETTINGS.includes(name)) settings.set(name, value.join("="));
    if (word === "rw") settings.set("rw", "yes");
    if (word === "ro") settings.delete("rw");
  }
  return settings;
}
