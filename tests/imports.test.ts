/** Imports point one way, with no cycles. Type imports count. */

import assert from "node:assert/strict";
import { relative } from "node:path";
import { fileURLToPath } from "node:url";

const ROOT = fileURLToPath(new URL("..", import.meta.url));

/** What a plug-in could have too: the contracts, and helpers that hold no state. */
const PUBLIC = /^runtime\/(machine|module|roles|errors|format|size|bytes|byte-queue|saved)\.ts$/;

/** What each top-level entry may import from outside itself. */
const ALLOWED = {
  "runtime": /^$/,
  "devices": PUBLIC,
  "guests": new RegExp(`${PUBLIC.source}|^devices/`),
  "boards.ts": /^(runtime|devices|guests)\//,
  "revive.ts": /^(runtime|devices)\//,
  "compose.ts": /^(runtime\/|devices\/|(boards|revive)\.ts$)/,
  "mod.ts": /^(runtime\/|devices\/|guests\/|compose\.ts$)/,
  "repl": /^mod\.ts$/,
  "examples": /^mod\.ts$/,
};

function* sources(path) {
  if (path.endsWith(".ts")) yield path;
  else if (Deno.statSync(ROOT + path).isDirectory) {
    for (const { name } of Deno.readDirSync(ROOT + path)) yield* sources(`${path}/${name}`);
  }
}

function importsOf(path) {
  const text = Deno.readTextFileSync(ROOT + path);
  const base = new URL(`../${path}`, import.meta.url);
  return [...text.matchAll(/(?:from |import |import\()"(\.[^"]*\.ts)"/g)]
    .map(([, target]) => relative(ROOT, fileURLToPath(new URL(target, base))));
}

const graph = new Map(
  Object.keys(ALLOWED).flatMap((top) => [...sources(top)]).map((path) => [path, importsOf(path)]),
);
const topOf = (path) => path.split("/")[0];

Deno.test("each part imports only what lies below it", () => {
  assert.ok(graph.get("mod.ts").includes("compose.ts"));
  const wrong = [...graph].flatMap(([path, targets]) =>
    targets
      .filter((target) => topOf(target) !== topOf(path) && !ALLOWED[topOf(path)].test(target))
      .map((target) => `${path} imports ${target}`)
  );
  assert.deepEqual(wrong, []);
});

Deno.test("no import comes back round", () => {
  const cleared = new Set();
  const visit = (path, trail) => {
    assert.ok(!trail.includes(path), [...trail.slice(trail.indexOf(path)), path].join(" -> "));
    if (cleared.has(path)) return;
    for (const target of graph.get(path) ?? []) visit(target, [...trail, path]);
    cleared.add(path);
  };
  for (const path of graph.keys()) visit(path, []);
});
