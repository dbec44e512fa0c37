import assert from "node:assert/strict";
import committed from "../../guests/agent/agent.json" with { type: "json" };
import { buildAgent } from "../../guests/agent/build.ts";
import { Archive } from "../../guests/archive.ts";
import { carryAgent } from "../../guests/carry-agent.ts";
import init from "../../guests/init.sh" with { type: "text" };
import { concat } from "../../runtime/bytes.ts";
import { testWith } from "../support/tools.ts";

testWith(["gcc"], "the committed agent is what its source builds", async () => {
  const built = await buildAgent();
  const advice = "run `deno task build:agent`";
  assert.equal(committed.source, built.source, advice);
  // Another compiler makes other bytes of the same source.
  if (built.compiler === committed.compiler) assert.equal(committed.program, built.program, advice);
});

Deno.test("a carried agent takes the place of rdinit, and is told how to find init", () => {
  const given = 'rdinit=/mine root=/dev/vda ro rootflags="a=b c" rw -- root=/dev/vdb rdinit=x';
  const { initrd, cmdline } = carryAgent(Uint8Array.of(1, 2, 3), given);
  assert.equal(cmdline, given.replace("/mine", "/.ringside/agent"));
  const text = new TextDecoder("latin1").decode(initrd);
  assert.equal(text.indexOf("070701"), 8);
  const settings = text.matchAll(/\.ringside\/(r\w+)\0+(.*?)\0*070701/g);
  assert.deepEqual(Object.fromEntries(settings.map(([, name, value]) => [name, value])), {
    rdinit: "/mine",
    root: "/dev/vda",
    rootflags: "a=b c",
    rw: "yes",
  });
});

Deno.test("the agent is carried unless the init that will run is the Linux guest's", () => {
  const [ours, theirs] = [init, "#!/bin/sh"].map((text) => {
    const archive = new Archive();
    archive.addFile("init", text);
    return [...archive.toCpio()];
  });
  assert.equal(carryAgent(concat([...theirs, ...ours]), "").cmdline, "");
  assert.match(carryAgent(concat([...ours, ...theirs]), "").cmdline, /^rdinit=/);
});
