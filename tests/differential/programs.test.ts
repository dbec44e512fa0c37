import assert from "node:assert/strict";
import { testWith } from "../support/tools.ts";
import { isFiltered, isSelected, programCount } from "./settings.ts";
import { compareWithHost, type Tally } from "./user/compare.ts";
import { program } from "./user/programs.ts";

testWith(["gcc"], "random programs do on each tier what they do on the host", async () => {
  const names = Array.from({ length: programCount }, (_, index) => `program-${index}`);
  const tallies = await compareWithHost(names.values().filter(isSelected).map(program));
  if (isFiltered) return;

  const total = (key: keyof Tally) => tallies.values().reduce((sum, it) => sum + it[key], 0);
  assert(total("completed") > programCount, "too few programs ran to their end");
  const hotShare = total("retiredHot") / total("retired");
  assert(hotShare > 0.7, `only ${hotShare} of the hot tier's instructions ran as compiled code`);
});
