import assert from "node:assert/strict";
import { fileURLToPath } from "node:url";
import * as api from "../../mod.ts";
import { runTool } from "../support/tools.ts";

Deno.test("every export has a doc comment", async () => {
  const entry = fileURLToPath(new URL("../../mod.ts", import.meta.url));
  const output = await runTool(Deno.execPath(), ["doc", "--json", entry]);
  const [{ symbols }] = Object.values(JSON.parse(new TextDecoder().decode(output)).nodes);
  const names = symbols.map(({ name }) => name);
  assert.deepEqual(Object.keys(api).filter((name) => !names.includes(name)), []);

  const isDocumented = ({ declarationKind, jsDoc }) =>
    declarationKind === "private" || jsDoc?.doc?.trim();
  const bare = symbols.filter(({ declarations }) => !declarations.some(isDocumented));
  assert.deepEqual(bare.map(({ name }) => name), []);
});
