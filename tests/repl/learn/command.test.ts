import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";
import { scratchFolder } from "../../support/tools.ts";

const inTree = (path) => fileURLToPath(new URL(`../../../${path}`, import.meta.url));
const solution = (file) => Deno.readTextFile(inTree(`examples/exercises/solutions/${file}`));

/** With no program on the path, and no Linux in the cache. */
async function learn({ path }, ...args) {
  const { code, stdout, stderr } = await new Deno.Command(Deno.execPath(), {
    args: ["run", "-A", "-c", inTree("deno.json"), inTree("repl/main.ts"), "learn", ...args],
    cwd: path,
    env: { PATH: "", RINGSIDE_CACHE: `${path}/cache` },
    signal: AbortSignal.timeout(300_000),
  }).output();
  const decoder = new TextDecoder();
  return { code, stdout: decoder.decode(stdout), stderr: decoder.decode(stderr) };
}

Deno.test("learn hands out a starter, and then checks it and leaves it alone", async () => {
  await using folder = await scratchFolder();
  const file = `${folder.path}/03-walk.ts`;
  assert.equal((await learn(folder, "3")).code, 0);
  assert.match((await learn(folder)).stdout, / 3 +Guest +Walk .* \(in 03-walk\.ts\)\n 4 /);

  const work = `${await Deno.readTextFile(file)}// my notes\n`;
  await Deno.writeTextFile(file, work);
  const { code, stdout } = await learn(folder, "3");
  assert.equal(code, 1);
  assert.match(stdout, /FAIL it translates .*\n +expected: .* to be 0x\w+\n +happened: it was 0x/);
  assert.equal(await Deno.readTextFile(file), work);

  const unknown = await learn(folder, "13");
  assert.equal(unknown.code, 2);
  assert.match(unknown.stderr, /no exercise 13; they run from 1 to 12/);
});

Deno.test("--json grades a folder, whatever its answers do", async () => {
  await using folder = await scratchFolder();
  const answers = {
    "02-batching.ts": "export function trace() {\n  throw new Error('\\x07no');\n}",
    "03-walk.ts": `\ufeff${await solution("03-walk.ts")}console.table(["noise"]);`
      .replaceAll("\n", "\r\n"),
    "04-ring.ts": "export function (",
    "06-loader.ts": "Deno.exit(0);",
    "07-disk.ts": await solution("07-disk.ts"),
    "08-hypercall.ts":
      "setTimeout(() => { throw new Error('late'); }); await new Promise(() => {});",
  };
  for (const [file, text] of Object.entries(answers)) {
    await Deno.writeTextFile(`${folder.path}/${file}`, text);
  }
  const { code, stdout, stderr } = await learn(folder, "--json", "--seed=1", "--timeout=200");
  const results = JSON.parse(stdout);
  const last = (number) => results[number - 1].steps.at(-1);
  assert.equal(code, 1);
  assert.deepEqual(results.filter(({ passed }) => passed).map(({ number }) => number), [3, 7]);
  assert.equal(results[0].status, "missing");
  assert.equal(last(2).happened, "line 2: Error: \\x07no");
  assert.match(stderr, /noise/);
  assert.match(last(4).happened, /04-ring\.ts:1/);
  assert.match(last(6).happened, /may not exit/);
  assert.equal(last(7).status, "skipped");
  assert.match(last(8).happened, /late/);
});

Deno.test("an answer that holds its thread is stopped", async () => {
  await using folder = await scratchFolder();
  await Deno.writeTextFile(`${folder.path}/03-walk.ts`, "export function walk() { for (;;); }");
  const { code, stdout } = await learn(folder, "3", "--json", "--timeout=1");
  assert.equal(code, 1);
  assert.match(JSON.parse(stdout).steps.at(-1).happened, /timed out/);
});
