import assert from "node:assert/strict";
import committed from "../../guests/agent/agent.json" with { type: "json" };
import { buildAgent } from "../../guests/agent/build.ts";
import { testWith } from "../support/tools.ts";

testWith(["gcc"], "the committed agent is what its source builds", async () => {
  const built = await buildAgent();
  const advice = "run `deno task build:agent`";
  assert.equal(committed.source, built.source, advice);
  // Another compiler makes other bytes of the same source.
  if (built.compiler === committed.compiler) assert.equal(committed.program, built.program, advice);
});
