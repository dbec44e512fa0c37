/** `ringside learn`: lists the exercises, hands out starters, and checks answers. */

import { existsSync } from "node:fs";
import type { Command } from "commander";
import { InputError } from "../../mod.ts";
import { seconds, wholeNumber } from "../flags.ts";
import { Ending, type Lifetime, STATUS } from "../lifetime.ts";
import { writeText } from "../terminal.ts";
import { printable, systemReason } from "../text.ts";
import { COURSE, type Exercise, findExercise, readStarter } from "./course.ts";
import type { Step } from "./exam.ts";
import { grade } from "./grade.ts";

const STEP_SECONDS = 20;
const SEEDS = 2 ** 32;
const MARKS = { passed: "ok  ", failed: "FAIL", skipped: "skip" };

interface LearnFlags {
  check?: boolean;
  json?: boolean;
  linux?: boolean;
  seed?: number;
  timeout: number;
}

/** What `--json` prints for an exercise. */
interface Result extends Omit<Exercise, "name"> {
  readonly status: "passed" | "failed" | "started" | "missing";
  readonly passed: boolean;
  readonly seed?: number;
  readonly steps: readonly Step[];
}

export function defineLearn(command: Command, lifetime: Lifetime): void {
  command
    .summary("the exercises: list them, start one, or check an answer")
    .description("Copies an exercise's starter into this folder, or checks it if it is there.")
    .argument("[number]", "the exercise; with none, they are listed")
    .option("--check", "only check; with no number, every answer in this folder")
    .option("--json", "print results as JSON; with no number, for every exercise")
    .option("--linux", "build the Linux guest if a check can use it; that needs apt")
    .option("--no-linux", "leave Linux out, even if it has been built")
    .option("--seed <number>", "repeat the cases of an earlier check", wholeNumber)
    .option("--timeout <seconds>", "the limit for each step of a check", seconds, STEP_SECONDS)
    .action((which: string | undefined, flags: LearnFlags) => learn(which, flags, lifetime.signal));
}

async function learn(
  which: string | undefined,
  flags: LearnFlags,
  signal: AbortSignal,
): Promise<void> {
  const say = (text: string): void => {
    if (!flags.json) writeText(Deno.stdout, `${printable(text)}\n`);
  };
  if (which === undefined && !flags.check && !flags.json) return say(listing());

  const results: Result[] = [];
  for (const exercise of which === undefined ? COURSE : [findExercise(which)]) {
    const { number, title, file } = exercise;
    say(`${number}. ${title}`);
    if (which !== undefined && !flags.check && await handOut(exercise)) {
      say(`Wrote ${file}, which says what to do. Edit it, then run this command again.`);
      results.push(resultOf(exercise, "started"));
    } else if (existsSync(file)) results.push(await check(exercise, flags, signal, say));
    else {
      say(`  ${file} is not in this folder.`);
      results.push(resultOf(exercise, "missing"));
    }
  }

  if (which === undefined) {
    say(`\n${results.filter(({ passed }) => passed).length} of ${COURSE.length} passed.`);
  }
  if (flags.json) {
    const report = which === undefined ? results : results[0];
    writeText(Deno.stdout, `${JSON.stringify(report, null, 2)}\n`);
  }
  const faults = which === undefined ? ["failed"] : ["failed", "missing"];
  if (results.some(({ status }) => faults.includes(status))) throw new Ending(STATUS.failure);
}

function listing(): string {
  const rows = COURSE.map(({ number, part, title, file }) => {
    const row = `${String(number).padStart(2)}  ${part.padEnd(9)} ${title}`;
    return existsSync(file) ? `${row} (in ${file})` : row;
  });
  const advice = "`ringside learn N` copies a starter into this folder. Run it again to check it.";
  return [...rows, "", advice].join("\n");
}

/** Copies the starter, unless something of its name is there. Returns whether it did. */
async function handOut(exercise: Exercise): Promise<boolean> {
  const starter = await readStarter(exercise);
  try {
    await Deno.writeTextFile(exercise.file, starter, { createNew: true });
    return true;
  } catch (error) {
    if (error instanceof Deno.errors.AlreadyExists) return false;
    throw new InputError(`cannot write ${exercise.file} in this folder: ${systemReason(error)}`);
  }
}

async function check(
  exercise: Exercise,
  { seed = Math.floor(Math.random() * SEEDS), linux, timeout }: LearnFlags,
  signal: AbortSignal,
  say: (text: string) => void,
): Promise<Result> {
  const onStep = (step: Step): void => say(describeStep(step));
  const steps = await grade(exercise, { seed, linux, timeout, signal, onStep });
  const passed = steps.every(({ status }) => status !== "failed");
  say(passed ? "Passed." : `Failed. Edit ${exercise.file}; --seed ${seed} repeats these cases.`);
  return { ...resultOf(exercise, passed ? "passed" : "failed"), seed, steps };
}

function resultOf({ number, part, title, file }: Exercise, status: Result["status"]): Result {
  return { number, part, title, file, status, passed: status === "passed", steps: [] };
}

function describeStep({ name, status, expected, happened }: Step): string {
  const details = Object.entries({ expected, happened }).flatMap(([label, text]) =>
    text === undefined ? [] : `${label}: ${text.trim()}`.split("\n")
  );
  return [`  ${MARKS[status]} ${name}`, ...details].join("\n       ");
}
