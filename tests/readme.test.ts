import assert from "node:assert/strict";

const ROOT = new URL("..", import.meta.url);

Deno.test("the README's table lists every page of the manual, and no other", async () => {
  const readme = await Deno.readTextFile(new URL("README.md", ROOT));
  const listed = [...readme.matchAll(/^\| \[.*?\]\(docs\/(.*?)\)/gm)].map(([, page]) => page);
  const pages = await Array.fromAsync(Deno.readDir(new URL("docs", ROOT)), ({ name }) => name);
  assert.deepEqual(listed.sort(), pages.filter((name) => name.endsWith(".md")).sort());
});
