/** Installs Ringside outside the checkout, in each way that docs/install.md gives, and uses it. */

import assert from "node:assert/strict";
import { cpSync, existsSync, globSync, readFileSync, realpathSync } from "node:fs";
import { delimiter, dirname, join } from "node:path";
import { fileURLToPath, pathToFileURL } from "node:url";
import config from "../../deno.json" with { type: "json" };
import manifest from "../../package.json" with { type: "json" };
import { INCLUDED } from "../../packaging/compile.ts";
import { runTool, scratchFolder, testWith } from "../support/tools.ts";

const ROOT = fileURLToPath(new URL("../..", import.meta.url));
const TIMEOUT_MS = 600_000;
const NPM_FLAGS = ["--no-audit", "--no-fund", "--prefer-offline"];
const EXERCISE = "03-walk.ts";

/** A machine with only Node. */
const PATH = Deno.env.get("PATH").split(delimiter)
  .filter((folder) => !existsSync(join(folder, "deno"))).join(delimiter);

const SCRIPT = `
  import { demoGuest, type Exit, Vm } from "@ringside/vm";
  await using vm = await Vm.create(demoGuest());
  // @ts-expect-error: this would pass if the types were lost
  const _wrong: string = vm.regs.eip;
  vm.resume();
  vm.console.write("poweroff\\n");
  const exit: Exit = await vm.wait();
  console.log(exit.reason);
`;

const PLUGIN = `
  import { defineModule } from "@ringside/vm";
  const name: string = "my-plugin";
  export default defineModule({ name, setup() {} });
`;

/** Runs a command to its end, checks that it succeeded, and returns its stdout. */
async function execute(cwd, command, { input = "", env = {} } = {}) {
  const child = new Deno.Command(command[0], {
    args: command.slice(1),
    cwd,
    env: { NO_COLOR: "1", ...env },
    stdin: "piped",
    stdout: "piped",
    stderr: "piped",
    signal: AbortSignal.timeout(TIMEOUT_MS),
  }).spawn();
  await new Blob([input]).stream().pipeTo(child.stdin);
  const { code, stdout, stderr } = await child.output();
  const output = new TextDecoder().decode(stdout);
  assert.equal(code, 0, `${command.join(" ")}\n${output}${new TextDecoder().decode(stderr)}`);
  return output;
}

/** An empty folder, with a way to run commands there that finds Node and npm, and no Deno. */
async function userOf(folder, name) {
  const path = join(folder.path, name), tools = join(folder.path, `${name} tools`);
  await Deno.mkdir(path);
  await Deno.mkdir(tools);
  for (const tool of ["node", "npm", "npx", "git"]) {
    const found = (await execute(path, ["sh", "-c", `command -v ${tool}`])).trim();
    await Deno.symlink(found, join(tools, tool));
  }
  // An empty cache shows that Deno has nothing left to fetch.
  const env = { PATH: tools + delimiter + PATH, DENO_DIR: join(tools, "cache") };
  return { path, run: (command, options = {}) => execute(path, command, { ...options, env }) };
}

/** A repository that holds the work tree's files, committed or not. */
async function repositoryIn(folder) {
  const path = join(folder.path, "repository");
  const files = await execute(ROOT, ["git", "ls-files", "-zco", "--exclude-standard", ":!tests"]);
  for (const file of files.split("\0").filter((file) => file && existsSync(join(ROOT, file)))) {
    cpSync(join(ROOT, file), join(path, file));
  }
  const git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"];
  for (const args of [["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Test"]]) {
    await execute(path, [...git, ...args]);
  }
  return path;
}

async function checkCommand({ path, run }, ringside) {
  await Deno.writeTextFile(join(path, "plugin.ts"), PLUGIN);
  const input = 'expect "guest# "\ndis shell 1\nmodules\nsave s.snap\n6 * (7 as number)\n';
  const prompt = await run([...ringside, "repl", "--web", "--plugin", "plugin.ts"], { input });
  assert.match(prompt, /push ebp[^]*my-plugin[^]*42/);

  await run([...ringside, "learn", "3"]);
  const starter = readFileSync(join(ROOT, "examples/exercises", EXERCISE), "utf8");
  assert.equal(readFileSync(join(path, EXERCISE), "utf8"), starter);
  cpSync(join(ROOT, "examples/exercises/solutions", EXERCISE), join(path, EXERCISE));
  await run([...ringside, "learn", "3"]);
}

async function checkInstalled(user) {
  assert.match(await user.run(["npx", "--no", "--", "ringside", "--help"]), /Usage: ringside/);
  await checkCommand(user, [join(user.path, "node_modules/.bin/ringside")]);
  await Deno.writeTextFile(join(user.path, "script.ts"), SCRIPT);
  const deno = [join(user.path, "node_modules/.bin/deno"), "run", "--check", "-R", "script.ts"];
  assert.equal(await user.run(deno), "poweroff\n");
}

async function install(user, ...args) {
  await Deno.writeTextFile(join(user.path, "package.json"), "{}");
  await user.run(["npm", "install", ...NPM_FLAGS, ...args]);
}

testWith(["git", "npm"], "the package installs from a tarball, with only Node", async () => {
  await using folder = await scratchFolder();
  const repository = await repositoryIn(folder);
  const env = { PATH: dirname(realpathSync(Deno.execPath())) + delimiter + Deno.env.get("PATH") };
  await execute(repository, ["npm", "pack"], { env });
  const user = await userOf(folder, "user");
  await install(user, "--ignore-scripts", join(repository, `ringside-vm-${manifest.version}.tgz`));
  assert.ok(existsSync(join(user.path, "node_modules/@ringside/vm/dist/mod.js")));
  await checkInstalled(user);
});

testWith(
  ["git", "npm"],
  "the package installs from git, with only Node and no scripts",
  async () => {
    // npm does not decode the spaces of a git URL.
    await using folder = await scratchFolder("ringside-test-");
    const user = await userOf(folder, "a user");
    await install(user, "--ignore-scripts", `git+${pathToFileURL(await repositoryIn(folder))}`);
    await checkInstalled(user);
  },
);

Deno.test({
  name: "the single binary runs (needs RINGSIDE_TEST_COMPILE=1: Deno downloads its runtime)",
  ignore: Deno.env.get("RINGSIDE_TEST_COMPILE") !== "1",
  async fn() {
    await using folder = await scratchFolder();
    const binary = join(folder.path, "ringside");
    const args = ["task", "--cwd", ROOT, "compile", "--output", binary];
    await runTool(Deno.execPath(), args, { timeout: TIMEOUT_MS });
    await checkCommand(await userOf(folder, "user"), [binary]);
  },
});

function* productSources() {
  const patterns = ["*.ts", "{runtime,devices,guests,repl}/**/*.ts"];
  for (const path of globSync(patterns, { cwd: ROOT, exclude: ["**/build.ts"] })) {
    yield { url: pathToFileURL(join(ROOT, path)), text: readFileSync(join(ROOT, path), "utf8") };
  }
}

Deno.test("the single binary is given every file that the source opens by URL", () => {
  const byUrl = /new URL\(\s*["`](\.[^"`$]*)[^,]*,\s*import\.meta\.url|meta\.resolve\("(\.[^"]*)/g;
  const opened = [...productSources()].flatMap(({ url, text }) =>
    [...text.matchAll(byUrl)].map(([, data, module]) => fileURLToPath(new URL(data ?? module, url)))
  );
  const covers = (included, path) => path.startsWith(join(ROOT, included));
  assert.deepEqual(opened.filter((path) => !INCLUDED.some((each) => covers(each, path))), []);
  assert.deepEqual(INCLUDED.filter((each) => !opened.some((path) => covers(each, path))), []);
});

// Deno's own binary stands in for the runtime, which gives all of the real file but a way to run.
Deno.test("deno compile embeds all that the command loads late or reads", async () => {
  await using folder = await scratchFolder();
  const binary = join(folder.path, "ringside");
  const command = [Deno.execPath(), "task", "compile", "--output", binary];
  await execute(ROOT, command, { env: { DENORT_BIN: Deno.execPath() } });
  const embedded = readFileSync(binary, "latin1");

  const late = /import\("(\.[^"]*)"\)|from "([^"]*)" with \{/g;
  const loaded = [...productSources()].flatMap(({ url, text }) =>
    [...text.matchAll(late)].map(([, module, data]) => module ?? data)
      .map((name) => new URL(name.startsWith(".") ? name : import.meta.resolve(name), url))
  );
  const read = globSync(INCLUDED.flatMap((path) => [path, `${path}/*.ts`]), { cwd: ROOT })
    .map((path) => join(ROOT, path)).filter((path) => Deno.statSync(path).isFile);
  assert.ok(loaded.length > 20 && read.length > 12);
  const missing = [...loaded, ...read].filter((file) =>
    !embedded.includes(readFileSync(file, "latin1"))
  );
  assert.deepEqual(missing.map(String), []);
  assert.deepEqual([...productSources()].filter(({ text }) => text.includes("execPath")), []);
});

Deno.test("the package depends on what the source imports, at the checkout's versions", () => {
  const text = [...productSources()].map(({ text }) => text).join();
  const imported = Object.entries(config.imports)
    .filter(([name, target]) => target.startsWith("npm:") && RegExp(`"${name}["/]`).test(text))
    .map(([name, target]) => [name, target.split("@").at(-1)]);
  assert.deepEqual(manifest.dependencies, Object.fromEntries(imported));
});
