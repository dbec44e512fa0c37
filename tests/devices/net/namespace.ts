/** Runs a script in a network namespace of its own, where nothing that it does can leave. */

import assert from "node:assert/strict";
import { networkInterfaces } from "node:os";
import { fileURLToPath } from "node:url";
import { runTool } from "../../support/tools.ts";

const MARK = "RINGSIDE_OUTER_NAMESPACE";
const currentNamespace = () => Deno.readLinkSync("/proc/self/ns/net");

export const NAMESPACE_TOOLS = ["unshare", "ip"];

export const ip = (command: string) => runTool("ip", command.split(" "));

export function isInNamespace(): boolean {
  return Deno.env.has(MARK);
}

export function inNamespace(
  deno: string[],
  script: string,
  stdout: "piped" | "inherit",
  args: string[] = [],
) {
  const user = Deno.uid() === 0 ? [] : ["--map-root-user"];
  return new Deno.Command("unshare", {
    args: [...user, "--net", Deno.execPath(), ...deno, fileURLToPath(script), ...args],
    env: { [MARK]: currentNamespace(), PATH: `${Deno.env.get("PATH")}:/usr/sbin:/sbin` },
    stdout,
    stderr: stdout,
  }).output();
}

/** Makes sure that this process came through `inNamespace`, and brings its loopback up. */
export async function enterNamespace(): Promise<void> {
  assert.ok(isInNamespace() && Deno.env.get(MARK) !== currentNamespace(), "not in a namespace");
  await ip("link set lo up");
  assert.deepEqual(Object.keys(networkInterfaces()), ["lo"]);
}
