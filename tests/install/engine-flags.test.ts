import assert from "node:assert/strict";
import config from "../../deno.json" with { type: "json" };
import { ENGINE_FLAGS } from "../../packaging/engine-flags.js";

Deno.test("the tasks that run guests ask the same of the engine as the package does", () => {
  for (const task of ["vm", "repl"]) {
    assert.ok(config.tasks[task].includes(` ${ENGINE_FLAGS} `), task);
  }
});
