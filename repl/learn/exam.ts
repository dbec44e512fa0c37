/** What a check has to work with: the answer, a source of cases, and a way to report. */

import { isDeepStrictEqual } from "node:util";

/** One thing that an answer must do, and how it went. */
export interface Step {
  readonly name: string;
  readonly status: "passed" | "failed" | "skipped";
  readonly expected?: string;
  readonly happened?: string;
}

export interface Settings {
  readonly seed: number;
  /** Whether to use Linux. By default, only if it has been built already. */
  readonly linux?: boolean;
}

/** A step has begun, or else it has ended. A slow one boots Linux. */
export type Progress = { readonly begun: string; readonly slow: boolean } | { ended: Step };

/** The check found something other than what it expected. */
export class Mismatch extends Error {
  constructor(readonly expected: string, readonly happened: string) {
    super(`expected ${expected}, but: ${happened}`);
  }
}

/** One run of a check. It ends at the first step that throws. */
export class Exam {
  answer: Record<string, unknown> = {};
  #step: string | undefined;
  #state: number;

  constructor(readonly settings: Settings, private readonly report: (news: Progress) => void) {
    this.#state = settings.seed;
  }

  /** Begins a step. The one before it has passed. */
  step(name: string, { slow = false }: { slow?: boolean } = {}): void {
    this.end({ status: "passed" });
    this.#step = name;
    this.report({ begun: name, slow });
  }

  end(outcome: Omit<Step, "name">): void {
    if (this.#step !== undefined) this.report({ ended: { name: this.#step, ...outcome } });
    this.#step = undefined;
  }

  /** A function of the answer's. Nothing is known of what it returns. */
  exported(name: string): (...args: unknown[]) => unknown {
    const value = this.answer[name];
    if (typeof value === "function") return (...args) => value(...args);
    const names = Object.keys(this.answer).join(", ") || "nothing";
    throw new Mismatch(`an exported function named ${name}`, `the file exports ${names}`);
  }

  /** A whole number from 0 to one below `limit`. */
  random(limit: number = 2 ** 32): number {
    // A counter, scrambled as MurmurHash3 scrambles its result.
    let bits = this.#state = this.#state + 0x9e3779b9 | 0;
    bits = Math.imul(bits ^ bits >>> 16, 0x85ebca6b);
    bits = Math.imul(bits ^ bits >>> 13, 0xc2b2ae35);
    return ((bits ^ bits >>> 16) >>> 0) % limit;
  }

  bytes(length: number): Uint8Array {
    return Uint8Array.from({ length }, () => this.random(256));
  }

  shuffled<Item>(items: readonly Item[]): Item[] {
    const left = [...items];
    return items.map(() => left.splice(this.random(left.length), 1)[0]);
  }
}

export function show(value: unknown): string {
  return Deno.inspect(value, { breakLength: Infinity, compact: true, iterableLimit: 12 });
}

/** As `show`, for what should be an address or a word of flags. */
export function hex(value: unknown): string {
  const isWord = typeof value === "number" && Number.isInteger(value) && value >= 0;
  return isWord ? `0x${value.toString(16)}` : show(value);
}

export function same(
  what: string,
  actual: unknown,
  expected: unknown,
  format: (value: unknown) => string = show,
): void {
  if (isDeepStrictEqual(actual, expected)) return;
  throw new Mismatch(`${what} to be ${format(expected)}`, `it was ${format(actual)}`);
}

export function sameBytes(what: string, actual: unknown, expected: Uint8Array): void {
  if (!(actual instanceof Uint8Array)) {
    throw new Mismatch(`${what} to be a Uint8Array`, `it was ${show(actual)}`);
  }
  same(`the length of ${what}`, actual.length, expected.length);
  const at = expected.findIndex((byte, index) => byte !== actual[index]);
  if (at >= 0) same(`byte ${at} of ${what}`, actual[at], expected[at], hex);
}

/** The members of what should be an object. */
export function fields(what: string, value: unknown): Record<string, unknown> {
  if (typeof value === "object" && value !== null) return value as Record<string, unknown>;
  throw new Mismatch(`${what} to be an object`, `it was ${show(value)}`);
}
