/**
 * Writes dist/: the source as JavaScript, with its data. Deno runs no TypeScript that lies under
 * node_modules. This file imports no package, so it runs before any is installed.
 */

import { chmodSync, existsSync, globSync, rmSync } from "node:fs";
import { stripTypeScriptTypes } from "node:module";
import { dirname, join } from "node:path";
import manifest from "../package.json" with { type: "json" };

const ROOT = dirname(import.meta.dirname!);
const NOT_PRODUCT = ["dist", "docs", "packaging"];
const READABLE_BY_ALL = 0o755;

const RELATIVE_SPECIFIER = /\b((?:from |import[ (]|import\.meta\.resolve\()"\.[^"]*)\.ts"/g;

function toJavaScript(source: string): string {
  return stripTypeScriptTypes(source, { mode: "transform" }).replace(RELATIVE_SPECIFIER, '$1.js"');
}

function productFiles(): string[] {
  const entries = manifest.files.filter((entry) => !NOT_PRODUCT.includes(entry));
  return globSync(entries.flatMap((entry) => [entry, `${entry}/**`]), { cwd: ROOT })
    .filter((path) => Deno.statSync(join(ROOT, path)).isFile);
}

function writeTree(folder: string): void {
  for (const path of new Set(productFiles())) {
    const from = join(ROOT, path), to = join(folder, path);
    const isModule = path.endsWith(".ts") && !path.endsWith(".d.ts");
    Deno.mkdirSync(dirname(to), { recursive: true });
    if (isModule) {
      Deno.writeTextFileSync(to.replace(/ts$/, "js"), toJavaScript(Deno.readTextFileSync(from)));
    }
    // The exercises hand their TypeScript to the user.
    if (!isModule || path.startsWith("examples")) Deno.copyFileSync(from, to);
  }
}

// The tree appears whole or not at all, so two first runs at once do no harm.
const dist = join(ROOT, "dist");
const replace = Deno.args.includes("--replace");
const draft = Deno.makeTempDirSync({ dir: ROOT, prefix: "dist-" });
try {
  writeTree(draft);
  chmodSync(draft, READABLE_BY_ALL);
  if (replace) rmSync(dist, { recursive: true, force: true });
  Deno.renameSync(draft, dist);
} catch (error) {
  Deno.removeSync(draft, { recursive: true });
  if (replace || !existsSync(dist)) throw error;
}
