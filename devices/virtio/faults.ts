/** The faults that a script has injected into a device. */

import { InputError } from "../../runtime/errors.ts";
import type { Clock, Fault, FaultTarget, InjectedFault, Timer } from "../../runtime/machine.ts";
import { checkOptions, oneOf, type OptionType, wholeNumber } from "../options.ts";

const NS_PER_MS = 1e6;
const REORDER = { window: 2, ms: 100 };

const MILLISECONDS: OptionType = {
  wanted: "a number of milliseconds",
  accepts: (ms) => Number.isFinite(ms) && Number(ms) >= 0,
};

/** For each kind, the options that it takes besides `kind`, and which of them it needs. */
function optionsByKind(
  queues: number,
  features: readonly string[],
): Record<Fault["kind"], [Record<string, OptionType>, ...required: string[]]> {
  const queue = wholeNumber(0, queues - 1);
  const target: Record<keyof FaultTarget, OptionType> = {
    queue,
    match: {
      wanted: "text or a RegExp",
      accepts: (match) => typeof match === "string" || match instanceof RegExp,
    },
    skip: wholeNumber(0),
    count: wholeNumber(1),
  };
  return {
    "fail": [target],
    "delay": [{ ...target, ms: MILLISECONDS }, "ms"],
    "hold": [target],
    "reorder": [{ ...target, window: wholeNumber(2), ms: MILLISECONDS }],
    "drop": [target],
    "lose-interrupt": [target],
    "invent-interrupt": [{ queue }],
    "false-length": [{ ...target, length: wholeNumber(0, 2 ** 32 - 1) }, "length"],
    "mask-feature": [{ feature: oneOf(features) }, "feature"],
    "needs-reset": [{}],
    "stuck-reset": [{}],
  };
}

export function checkFault(fault: Fault, queues: number, features: readonly string[]): void {
  const kinds = optionsByKind(queues, features);
  const kind = oneOf(Object.keys(kinds));
  if (!kind.accepts(fault?.kind)) {
    throw new InputError(`a fault is an object whose kind is ${kind.wanted}`);
  }
  const [types, ...required] = kinds[fault.kind];
  const options: Record<string, unknown> = { ...fault };
  checkOptions(`the fault ${fault.kind}`, options, { kind, ...types }, required);
}

export class Injection implements InjectedFault {
  hits = 0;
  #passed = 0;
  #isCleared = false;
  /** Each lets one answer go on its way. */
  #held: (() => void)[] = [];
  readonly #clock: Clock;
  #timer: Timer | undefined;

  constructor(readonly fault: Fault, clock: Clock) {
    this.#clock = clock;
  }

  get isInForce(): boolean {
    return !this.#isSpent || (this.fault.kind === "hold" && !this.#isCleared);
  }

  get #isSpent(): boolean {
    return this.#isCleared || this.hits === (this.fault as FaultTarget).count;
  }

  /** Whether it applies to this request, which then counts. */
  claims(queue: number, summary: () => string): boolean {
    const { kind } = this.fault;
    if (kind === "mask-feature" || kind === "stuck-reset" || this.#isSpent) return false;
    const { queue: wanted = queue, match, skip = 0 } = this.fault as FaultTarget;
    if (wanted !== queue) return false;
    if (typeof match === "string" && !summary().includes(match)) return false;
    if (match instanceof RegExp && summary().search(match) < 0) return false;
    if (this.#passed++ < skip) return false;
    this.hits++;
    return true;
  }

  /** Calls `release` when the answer may go on: at once, later, or never. */
  pass(release: () => void): void {
    const { fault } = this;
    if (fault.kind === "drop") return;
    const keeps = fault.kind === "hold" || fault.kind === "delay" || fault.kind === "reorder";
    if (!keeps || this.#isCleared) return release();
    const count = this.#held.push(release);
    if (fault.kind === "delay") {
      // Every answer waits equally long, so the oldest is always the one that is due.
      this.#clock.timer(() => this.#held.shift()?.()).set(this.#after(fault.ms));
    } else if (fault.kind === "reorder") {
      this.#timer ??= this.#clock.timer(() => this.#releaseAll());
      if (count === (fault.window ?? REORDER.window)) this.#releaseAll();
      else if (count === 1) this.#timer.set(this.#after(fault.ms ?? REORDER.ms));
    }
  }

  clear(): void {
    this.#isCleared = true;
    this.#releaseAll();
  }

  [Symbol.dispose](): void {
    this.clear();
  }

  #after(ms: number): number {
    return this.#clock.now() + Math.round(ms * NS_PER_MS);
  }

  #releaseAll(): void {
    const held = this.#held.splice(0);
    this.#timer?.cancel();
    for (const release of this.fault.kind === "reorder" ? held.reverse() : held) release();
  }
}

export function hasKind(faults: readonly Injection[], kind: Fault["kind"]): boolean {
  return faults.length > 0 && faults.some(({ fault }) => fault.kind === kind);
}
