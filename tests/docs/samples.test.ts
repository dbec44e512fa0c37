/** Runs every `ts` block of the README and the manual. settings.ts completes the fragments. */

import assert from "node:assert/strict";
import { globSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { APT } from "../linux/shell.ts";
import { scratchFolder, testWith } from "../support/tools.ts";
import { SETTINGS } from "./settings.ts";

const ROOT = new URL("../../", import.meta.url);
const TIMEOUT_MS = 600_000;

/** What the samples know as the library. Linux starts from a snapshot where it can, to save time. */
const LIBRARY = `
  import * as api from "${new URL("mod.ts", ROOT)}";
  export * from "${new URL("mod.ts", ROOT)}";
  export const linuxGuest = (options) => api.linuxGuest({ booted: true, ...options });
`;

/** A fragment leaves its imports out, so every export is a global too. */
const RUNNER = `
  import assert from "node:assert/strict";
  import * as api from "./mod.ts";
  Object.assign(globalThis, api, { assert });
`;

function samplesOf(page) {
  const text = Deno.readTextFileSync(new URL(page, ROOT));
  return [...text.matchAll(/^ *```(?:ts|typescript|js)\n([^]*?)^ *```/gm)].map((match) => {
    const code = match[1];
    const line = text.slice(0, match.index).split("\n").length;
    const setting = SETTINGS.find((each) => each.page === page && code.includes(each.holding));
    const { before = "", edit = (code) => code, after = "" } = setting ?? {};
    return { name: `${page}:${line}`, setting, script: `${before}\n${edit(code)}\n${after}\n` };
  });
}

const samples = globSync(["README.md", "docs/*.md"], { cwd: fileURLToPath(ROOT) })
  .flatMap(samplesOf);
const needsLinux = ({ script }) => script.includes("linuxGuest(");

/** One process runs them all, in a folder of its own, as they name files by relative paths. */
async function run(samples) {
  await using folder = await scratchFolder();
  const write = (name, text) => Deno.writeTextFile(`${folder.path}/${name}`, text);
  await write("mod.ts", LIBRARY);
  for (const [index, { script }] of samples.entries()) await write(`${index}.ts`, script);
  const tests = samples.map(({ name }, index) =>
    `Deno.test("${name}", async () => void await import("./${index}.ts"));`
  );
  await write("all.test.ts", RUNNER + tests.join("\n"));

  const config = fileURLToPath(new URL("deno.json", ROOT));
  const { success, stdout, stderr } = await new Deno.Command(Deno.execPath(), {
    args: ["test", "-A", "--no-check", "--config", config, "all.test.ts"],
    cwd: folder.path,
    env: { NO_COLOR: "1", NO_PROXY: "127.0.0.1" },
    signal: AbortSignal.timeout(TIMEOUT_MS),
  }).output();
  const output = new TextDecoder().decode(stdout) + new TextDecoder().decode(stderr);
  // The indent keeps this run's summary from passing for that of the whole suite.
  assert.ok(success, output.replace(/^/gm, "  "));
  assert.ok(samples.length > 0 && output.includes(`ok | ${samples.length} passed`));
}

Deno.test("every setting belongs to a sample", () => {
  const unused = SETTINGS.filter((each) => !samples.some(({ setting }) => setting === each));
  assert.deepEqual(unused.map(({ page, holding }) => `${page}: ${holding}`), []);
});

testWith(["gcc"], "the manual's samples run", () => run(samples.filter((s) => !needsLinux(s))));

testWith(APT, "the manual's samples run on Linux", () => run(samples.filter(needsLinux)));
