/** The exercises, in the order of lguest's own tour. */

import { InputError } from "../../mod.ts";

export interface Exercise {
  readonly number: number;
  readonly part: string;
  readonly title: string;
  /** That of its check. */
  readonly name: Name;
  /** That of its starter, and of an answer. */
  readonly file: string;
}

const OUTLINE = [
  ["Guest", "crash", "Read a crash"],
  ["Guest", "batching", "Trace a boot, and count what batching saves"],
  ["Guest", "walk", "Walk a page table by hand"],
  ["Drivers", "ring", "Drive a ring from a script"],
  ["Drivers", "bugs", "Find the bug in three broken drivers"],
  ["Launcher", "loader", "Load a kernel"],
  ["Launcher", "disk", "Write a disk that Linux uses"],
  ["Host", "hypercall", "Add a hypercall"],
  ["Host", "shadow", "Fill the shadow page tables on demand"],
  ["Host", "interrupt", "Deliver an interrupt"],
  ["Switcher", "switch", "Share one CPU between two Guests"],
  ["Mastery", "backwards", "Trace a corruption backwards"],
] as const;

export type Name = typeof OUTLINE[number][1];

export const COURSE: readonly Exercise[] = OUTLINE.map(([part, name, title], index) => {
  const number = index + 1;
  return { number, part, title, name, file: `${String(number).padStart(2, "0")}-${name}.ts` };
});

/** Takes a number, or the name of an answer's file. */
export function findExercise(text: string): Exercise {
  const wanted = /^\d+$/.test(text) ? Number(text) : text;
  const exercise = COURSE.find(({ number, file }) => wanted === number || wanted === file);
  if (exercise) return exercise;
  throw new InputError(`there is no exercise ${text}; they run from 1 to ${COURSE.length}`);
}

export function readStarter({ file }: Exercise): Promise<string> {
  return Deno.readTextFile(new URL(`../../examples/exercises/${file}`, import.meta.url));
}
