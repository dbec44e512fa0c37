/** Carries the agent into a Linux guest that has an initrd or a root disk of its own. */

import { concat, findSignature, hasSignature } from "../runtime/bytes.ts";
import { alignUp } from "../runtime/size.ts";
import agent from "./agent/agent.json" with { type: "json" };
import { Archive, RECORD_ALIGNMENT } from "./archive.ts";
import init from "./init.sh" with { type: "text" };

/** agent/first.c reads its settings here. */
const FOLDER = ".ringside";
const PROGRAM = `${FOLDER}/agent`;
const SETTINGS = ["rdinit", "init", "root", "rootfstype", "rootflags"];

/** How the cpio header of /init ends: the name's size, no checksum, the name, and padding. */
const INIT_HEADER_END = "500000000init\0\0";

/** The kernel's own rule: spaces part words, except between double quotes. */
const WORD = /(?:"[^"]*"?|[^\s"])+/g;

/** Adds an archive to the initrd, and has the kernel start the agent from it in place of init. */
export function carryAgent(
  initrd: Uint8Array = new Uint8Array(),
  cmdline: string,
): { initrd: Uint8Array; cmdline: string } {
  if (startsAgent(initrd) && !cmdline.includes("rdinit=")) return { initrd, cmdline };

  const words: string[] = cmdline.match(WORD) ?? [];
  const forKernel = words.splice(0, words.includes("--") ? words.indexOf("--") : words.length);
  const archive = new Archive();
  archive.addDirectory("dev");
  archive.addDirectory(`${FOLDER}/mount`);
  archive.addFile(PROGRAM, Uint8Array.fromBase64(agent.program), 0o755);
  for (const [name, value] of settingsOf(forKernel)) archive.addFile(`${FOLDER}/${name}`, value);

  // A word of zeros tells Linux that a compressed archive has ended.
  const gap = alignUp(initrd.length, RECORD_ALIGNMENT) - initrd.length + RECORD_ALIGNMENT;
  const kept = forKernel.filter((word) => !word.startsWith("rdinit="));
  return {
    initrd: concat([...initrd.length ? [initrd, new Uint8Array(gap)] : [], ...archive.toCpio()]),
    cmdline: [`rdinit=/${PROGRAM}`, ...kept, ...words].join(" "),
  };
}

/** Whether /init is the Linux guest's, and no later archive has replaced it. */
function startsAgent(initrd: Uint8Array): boolean {
  const last = [...findSignature(initrd, INIT_HEADER_END)].at(-1);
  return last !== undefined && hasSignature(initrd, last + INIT_HEADER_END.length, init);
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
