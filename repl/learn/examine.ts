/** Loads an answer, and puts it through its check. */

import { stripVTControlCharacters } from "node:util";
import { lineIn } from "../text.ts";
import { checkBackwards } from "./checks/backwards.ts";
import { checkBatching } from "./checks/batching.ts";
import { checkBugs } from "./checks/bugs.ts";
import { checkCrash } from "./checks/crash.ts";
import { checkDisk } from "./checks/disk.ts";
import { checkHypercall } from "./checks/hypercall.ts";
import { checkInterrupt } from "./checks/interrupt.ts";
import { checkLoader } from "./checks/loader.ts";
import { checkRing } from "./checks/ring.ts";
import { checkShadow } from "./checks/shadow.ts";
import { checkSwitch } from "./checks/switch.ts";
import { checkWalk } from "./checks/walk.ts";
import type { Name } from "./course.ts";
import { Exam, Mismatch, type Progress, type Settings, show } from "./exam.ts";

const CHECKS: Record<Name, (exam: Exam) => Promise<void>> = {
  crash: checkCrash,
  batching: checkBatching,
  walk: checkWalk,
  ring: checkRing,
  bugs: checkBugs,
  loader: checkLoader,
  disk: checkDisk,
  hypercall: checkHypercall,
  shadow: checkShadow,
  interrupt: checkInterrupt,
  switch: checkSwitch,
  backwards: checkBackwards,
};

export interface Submission extends Settings {
  readonly name: Name;
  /** Of the answer. */
  readonly url: string;
}

export async function examine(
  submission: Submission,
  report: (news: Progress) => void,
): Promise<void> {
  const exam = new Exam(submission, report);
  try {
    exam.step("the file loads");
    exam.answer = { ...await import(submission.url) };
    await CHECKS[submission.name](exam);
    exam.end({ status: "passed" });
  } catch (error) {
    const { expected, happened } = error instanceof Mismatch
      ? error
      : { expected: "no error", happened: describe(error, submission.url) };
    exam.end({ status: "failed", expected, happened });
  }
}

/** An error, with the line of the answer that it came through. */
function describe(error: unknown, url: string): string {
  if (!(error instanceof Error)) return `it threw ${show(error)}`;
  const text = stripVTControlCharacters(String(error));
  const line = lineIn(error, url);
  return line === undefined ? text : `line ${line}: ${text}`;
}
