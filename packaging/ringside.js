#!/usr/bin/env node
/** The `ringside` command of the npm package: finds Deno, and hands the command line to it. */

import { spawn, spawnSync } from "node:child_process";
import { accessSync, constants, existsSync } from "node:fs";
import { createRequire } from "node:module";
import { constants as os } from "node:os";
import { dirname, join, sep } from "node:path";
import process from "node:process";
import { fileURLToPath } from "node:url";
import { ENGINE_FLAGS } from "./engine-flags.js";

const ROOT = dirname(dirname(fileURLToPath(import.meta.url)));
const BAD_INSTALLATION = 2;
const KILLED_BY_SIGNAL = 128;

function fail(message) {
  console.error(`ringside: ${message}`);
  process.exit(BAD_INSTALLATION);
}

function failToStart(error) {
  fail(`cannot start Deno (${error.message}); install Deno 2.9, or npm's optional dependencies`);
}

/** The binary that npm installed, which is there even if no install script ran; else the PATH's. */
function findDeno() {
  const { platform, arch } = process;
  const name = `@deno/${platform}-${arch}${platform === "linux" ? "-glibc" : ""}`;
  try {
    const wrapper = createRequire(import.meta.url).resolve("deno/package.json");
    const folder = dirname(createRequire(wrapper).resolve(`${name}/package.json`));
    return join(folder, platform === "win32" ? "deno.exe" : "deno");
  } catch {
    return "deno";
  }
}

/** An install from git has no dist/ if npm was told to run no scripts. */
function build(deno) {
  try {
    accessSync(ROOT, constants.W_OK);
  } catch {
    fail(`${ROOT} was installed without its build step; run ringside once as the folder's owner`);
  }
  const flags = ["-A", "--quiet", "--no-config", "--no-lock", "--node-modules-dir=none"];
  const { error, status } = spawnSync(deno, ["run", ...flags, join(ROOT, "packaging/build.ts")], {
    stdio: ["ignore", "ignore", "inherit"],
    env: { ...process.env, DENO_NO_PACKAGE_JSON: "1" },
  });
  if (error) failToStart(error);
  if (status !== 0) fail(`cannot build ${join(ROOT, "dist")}`);
}

/** What to give `deno run`. A deno.json in the user's folder has no say in either case. */
function entry(deno) {
  const isCheckout = !ROOT.split(sep).includes("node_modules");
  if (isCheckout) return ["--config", join(ROOT, "deno.json"), join(ROOT, "repl/main.ts")];
  if (!existsSync(join(ROOT, "dist"))) build(deno);
  return [
    "--no-config",
    "--no-lock",
    "--node-modules-dir=manual",
    `--import-map=${join(ROOT, "packaging/import-map.json")}`,
    join(ROOT, "dist/repl/main.js"),
  ];
}

const deno = findDeno();
const args = ["run", "-A", ENGINE_FLAGS, ...entry(deno), ...process.argv.slice(2)];
const child = spawn(deno, args, { stdio: "inherit" });
child.on("error", failToStart);
child.on("exit", (status, signal) => process.exit(status ?? KILLED_BY_SIGNAL + os.signals[signal]));
for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) process.on(signal, () => child.kill(signal));
