import assert from "node:assert/strict";
import { decode } from "../../runtime/cpu/decoder.ts";
import { opcodes } from "../../runtime/cpu/opcodes.ts";
import { testWith } from "../support/tools.ts";
import { casesPerForm, isFiltered, isSelected } from "./settings.ts";
import { casesFor } from "./user/cases.ts";
import { compareWithHost } from "./user/compare.ts";
import { FORMS, MOV_TO_CS } from "./user/forms.ts";

/** The host's kernel or hypervisor answers these, so the test kernels have to cover them. */
const NOT_ON_THE_HOST = new Set([
  "sysenter",
  "vmcall",
  "vmmcall",
  "sgdt",
  "sidt",
  "sldt",
  "str",
  "smsw",
]);

/** These always trap at ring 3. Any other form must also be seen to run to its end. */
const ALWAYS_TRAPS = new RegExp(
  "^(In|Out|Ins.|Outs.|Int|Int1|Hlt|Cli|Sti|Clts|Invd|Wbinvd|Invlpg|L[gil]dt|Ltr|Lmsw|" +
    "Rdmsr|Wrmsr|Rdpmc|Sysexitd|Ud[012])(_|$)|^Mov_.*[cd]r|" + MOV_TO_CS.source,
);

/** Compiled code handles only the common selectors itself. */
const LOADS_SEGMENT = /^(Pop._.S|Mov_Sreg)/;

function decodeOurs({ bytes, bits }) {
  return decode(bytes, 0, bytes.length, { code16: bits === 16, segmented: false })?.opcode;
}

testWith(["gcc"], "each instruction does on each tier what it does on the host", async () => {
  const forms = FORMS.filter((form) =>
    isSelected(form.name) && !NOT_ON_THE_HOST.has(form.mnemonic)
  );
  assert(forms.length > 0, "DIFF_ONLY matches no form");
  const leftOut = new Set(opcodes.filter((opcode) => !NOT_ON_THE_HOST.has(opcode.name)));
  const compiled = new Set();
  const tallies = await compareWithHost(
    forms.values().map((form) => {
      const group = casesFor(form, casesPerForm);
      for (const { code } of group.cases) leftOut.delete(decodeOurs(code));
      const opcode = decodeOurs(group.cases[0].code);
      const mayStayCold = opcode.flow === "system" || LOADS_SEGMENT.test(form.name);
      if (!mayStayCold && !ALWAYS_TRAPS.test(form.name)) compiled.add(form.name);
      return group;
    }),
  );

  const namesWhere = (test) => [...tallies].filter((entry) => test(...entry)).map(([name]) => name);
  const unfinished = namesWhere((name, { completed }) => !completed && !ALWAYS_TRAPS.test(name));
  assert.deepEqual(unfinished, [], "every case of these forms faulted");
  const cold = namesWhere((name, { retiredHot }) => !retiredHot && compiled.has(name));
  assert.deepEqual(cold, [], "these forms never ran as compiled code");
  if (isFiltered) return;
  const encodings = [...leftOut].map((opcode) => `${opcode.name} (${opcode.encoding})`);
  assert.deepEqual(encodings, [], "we decode these opcodes, but no case runs them");
});

Deno.test("the test kernels run each instruction that the host cannot", () => {
  const folder = new URL("system/kernels/", import.meta.url);
  const source = [...Deno.readDirSync(folder)]
    .map((entry) => Deno.readTextFileSync(new URL(entry.name, folder))).join();
  const missing = [...NOT_ON_THE_HOST].filter((name) =>
    !source.match(`CODE\\(([^)]*; )?${name}\\b`)
  );
  assert.deepEqual(missing, []);
});
