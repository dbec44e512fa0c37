/** Runs a check in a thread of its own, and outlives an answer that throws or hangs. */

import { pathToFileURL } from "node:url";
import { unlessAborted } from "../lifetime.ts";
import { printable } from "../text.ts";
import type { Exercise } from "./course.ts";
import type { Progress, Settings, Step } from "./exam.ts";
import type { Submission } from "./examine.ts";

/** For the steps whose time is mostly ours: starting the thread, and building or booting Linux. */
const SLOW_STEP_SECONDS = 600;
/** A longer delay overflows `setTimeout`. */
const LONGEST_SECONDS = 2 ** 21;
/** What happened may quote the answer or the guest, at any length. */
const LONGEST_TEXT = 2000;

export interface GradeOptions extends Settings {
  /** In seconds, for each step. */
  readonly timeout: number;
  readonly signal: AbortSignal;
  readonly onStep: (step: Step) => void;
}

/** Checks the answer in the current folder. Only the last step can have failed. */
export async function grade({ name, file }: Exercise, options: GradeOptions): Promise<Step[]> {
  const { seed, linux, timeout, signal, onStep } = options;
  const worker = new Worker(import.meta.resolve("./worker.ts"), { type: "module" });
  const finished = Promise.withResolvers<Step | undefined>();
  const steps: Step[] = [];
  let current = "";
  let watchdog: ReturnType<typeof setTimeout> | undefined;

  const record = ({ happened, ...rest }: Step): void => {
    const step = { ...rest, happened: happened && printable(happened.slice(0, LONGEST_TEXT)) };
    steps.push(step);
    onStep(step);
  };
  const giveUp = (expected: string, happened: string): void =>
    finished.resolve({ name: current, status: "failed", expected, happened });
  const begin = (step: string, slow: boolean): void => {
    const seconds = Math.min(Math.max(timeout, slow ? SLOW_STEP_SECONDS : 0), LONGEST_SECONDS);
    current = step;
    clearTimeout(watchdog);
    watchdog = setTimeout(() => {
      giveUp(`an end within ${seconds} s`, "it timed out: look for a loop or a wait with no end");
    }, seconds * 1000);
  };

  worker.onmessage = ({ data }: MessageEvent<Progress | "done">) => {
    if (data === "done") finished.resolve(undefined);
    else if ("begun" in data) begin(data.begun, data.slow);
    else if (data.ended.status === "failed") finished.resolve(data.ended);
    else record(data.ended);
  };
  worker.onerror = (event) => {
    event.preventDefault();
    giveUp("no error", event.message);
  };
  try {
    begin("the check starts", true);
    worker.postMessage({ name, url: pathToFileURL(file).href, seed, linux } satisfies Submission);
    const failure = await unlessAborted(finished.promise, signal);
    if (failure) record(failure);
    return steps;
  } finally {
    clearTimeout(watchdog);
    worker.terminate();
  }
}
