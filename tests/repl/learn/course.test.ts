import assert from "node:assert/strict";
import { COURSE, readStarter } from "../../../repl/learn/course.ts";
import { examine } from "../../../repl/learn/examine.ts";
import { scratchFolder, testWith } from "../../support/tools.ts";

const EXERCISES = new URL("../../../examples/exercises/", import.meta.url);
const solutionOf = ({ file }) => new URL(`solutions/${file}`, EXERCISES);

async function stepsOf({ name }, url, linux = false) {
  const steps = [];
  await examine({ name, url: url.href, seed: 1, linux }, ({ ended }) => ended && steps.push(ended));
  return steps;
}

/** For each solution: some text, a likely mistake in its place, and what the check must say. */
const MISTAKES = {
  crash: [["vm.symbols.lookup(eip)!.name", '"crash_null"', /culprit to be "crash_/]],
  batching: [["record.saved--", "", /saved to be/]],
  walk: [
    [") >>> 0", ")", /4 GiB/],
    ["if (!(pde & PRESENT)) return undefined;", "", /directory's entry/],
  ],
  ring: [["index % queue.size", "index", /wraps round.*descriptor-index/]],
  bugs: [
    ["512, writable: false", "512, writable: true", /second driver.*blk-data-direction/],
    ["2, usedIndex)", "2, usedIndex % queue.size)", /goes on getting.*interrupt-suppressed/],
  ],
  loader: [["Uint8Array(memorySize)", "Uint8Array(fileSize)", /variables zeroed/]],
  disk: [["Number(header.getBigUint64(8, true))", "header.getUint32(8, true)", /past the end/]],
  hypercall: [["address + length >", "address >", /kills a Guest.*line \d+: RangeError/]],
  shadow: [
    ["entry & DIRTY ?", "true ?", /only a dirty page/],
    ['if (frame >= memory.size) return "kill";', "", /outside RAM/],
  ],
  interrupt: [
    ['"noirq_iret"', '"start"', /last instruction/],
    ["regs.cpl === 3", "false", /interrupts a process/],
  ],
  switch: [["cpu.setFloatState(floats);", "", /FPU/]],
  backwards: [["pointer() !== bad", "true", /changed nothing/]],
};

for (const exercise of COURSE) {
  Deno.test(`${exercise.file}: the solution passes; the starter and likely mistakes fail`, async () => {
    const solved = await stepsOf(exercise, solutionOf(exercise));
    assert.deepEqual(solved.filter(({ status }) => status === "failed"), []);
    assert.ok(solved.length >= 3);

    const heading = `// ${exercise.number}. ${exercise.title} (${exercise.part})\n`;
    assert.ok((await readStarter(exercise)).startsWith(heading));
    const failure = (await stepsOf(exercise, new URL(exercise.file, EXERCISES))).at(-1);
    assert.equal(failure.status, "failed");
    assert.notEqual(failure.expected, "no error", failure.happened);

    await using folder = await scratchFolder();
    const solution = await Deno.readTextFile(solutionOf(exercise));
    for (const [index, [right, wrong, complaint]] of MISTAKES[exercise.name].entries()) {
      assert.ok(solution.includes(right), right);
      const url = new URL(`file://${folder.path}/${index}.ts`);
      await Deno.writeTextFile(url, solution.replace(right, wrong));
      const { status, name, expected, happened } = (await stepsOf(exercise, url)).at(-1);
      assert.equal(status, "failed", `with ${wrong} for ${right}`);
      assert.match(`${name}: ${expected}: ${happened}`, complaint);
    }
  });
}

testWith(["apt-get"], "Linux uses the solution's disk", async () => {
  const disk = COURSE.find(({ name }) => name === "disk");
  const steps = await stepsOf(disk, solutionOf(disk), true);
  assert.deepEqual(steps.at(-1), { name: "Linux's driver uses it", status: "passed" });
});
