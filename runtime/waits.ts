/** Everyone who waits on a machine, so that a stop or an error reaches them all. */

import { setImmediate } from "node:timers";
import type { Exit, WaitOptions } from "./machine.ts";

/** A longer delay overflows `setTimeout`, and is as good as none. */
const LONGEST_TIMEOUT = 2 ** 31 - 1;

/** Something to wait for. */
export interface Goal<Result> {
  /** Follows "waiting for". */
  readonly description: string;
  /** Whose wait it is, for `rejectAll`. */
  readonly owner?: object;
  /** Called once the wait is accepted. */
  begin?(): void;
  /** Called whenever the machine pauses, stops or prints. */
  check(): { result: Result } | undefined;
  /** Called when the time is up or the signal aborts. */
  abandon?(): void;
}

/** What a failed wait says about the machine. */
export interface WaitContext {
  exit(): Exit | undefined;
  isPaused(): boolean;
  lastOutput(): string;
}

interface Waiter {
  readonly owner: object | undefined;
  review(): void;
  reject(error: unknown): void;
}

export class Waits {
  readonly #context: WaitContext;
  readonly #waiters = new Set<Waiter>();
  /** An error that came while nobody waited. */
  #unheard: { error: unknown } | undefined;

  constructor(context: WaitContext) {
    this.#context = context;
  }

  async for<Result>(goal: Goal<Result>, options: WaitOptions = {}): Promise<Result> {
    const { timeout = Infinity, signal } = options;
    if (typeof options !== "object" || typeof timeout !== "number" || !(timeout >= 0)) {
      throw new RangeError("a time limit is written { timeout: milliseconds }, from 0 up");
    }
    signal?.throwIfAborted();
    this.throwUnheard();
    goal.begin?.();
    this.throwUnheard();

    const outcome = Promise.withResolvers<Result>();
    const waiter: Waiter = {
      owner: goal.owner,
      review: () => {
        const reached = goal.check();
        const exit = this.#context.exit();
        if (!reached && !exit) return;
        this.#waiters.delete(waiter);
        if (reached) outcome.resolve(reached.result);
        else outcome.reject(this.#stopped(goal.description, exit!));
      },
      reject: (error) => {
        this.#waiters.delete(waiter);
        outcome.reject(error);
      },
    };
    const giveUp = (error: unknown): void => {
      if (!this.#waiters.has(waiter)) return;
      waiter.reject(error);
      goal.abandon?.();
    };
    const onAbort = (): void => giveUp(signal?.reason);
    const timer = timeout > LONGEST_TIMEOUT
      ? undefined
      : setTimeout(() => giveUp(this.#timedOut(goal.description, timeout)), timeout);
    signal?.addEventListener("abort", onAbort);
    this.#waiters.add(waiter);
    try {
      waiter.review();
      return await outcome.promise;
    } finally {
      clearTimeout(timer);
      signal?.removeEventListener("abort", onAbort);
    }
  }

  /** Waits for a promise. It beats a stop that comes in the same turn of the event loop. */
  async until<Result>(
    outcome: Promise<Result>,
    description: string,
    options?: WaitOptions,
  ): Promise<Result> {
    let settled = false;
    const settle = (): void => {
      settled = true;
      this.review();
    };
    outcome.then(settle, settle);
    try {
      await this.for({ description, check: () => settled ? { result: 0 } : undefined }, options);
    } catch (error) {
      if (!this.#context.exit()) throw error;
      await new Promise((resolve) => setImmediate(resolve));
      if (!settled) throw error;
    }
    return await outcome;
  }

  /** Settles each wait that has reached its goal, or never can. */
  review(): void {
    for (const waiter of this.#waiters) waiter.review();
  }

  /** Rejects every wait, or every one of an owner's. Returns false if there was none. */
  rejectAll(error: unknown, owner?: object): boolean {
    const waiters = [...this.#waiters].filter((waiter) => !owner || waiter.owner === owner);
    for (const waiter of waiters) waiter.reject(error);
    return waiters.length > 0;
  }

  /** Keeps an error for whoever comes next. The first is the cause, so it is the one kept. */
  keepUnheard(error: unknown): void {
    this.#unheard ??= { error };
  }

  throwUnheard(): void {
    const unheard = this.#unheard;
    this.#unheard = undefined;
    if (unheard) throw unheard.error;
  }

  #stopped(description: string, exit: Exit): Error {
    const summary = `the guest stopped (${exit.reason}) while waiting for ${description}`;
    return new Error(this.#withOutput(`${summary}: ${exit.message}`), { cause: exit });
  }

  #timedOut(description: string, timeout: number): Error {
    const hint = this.#context.isPaused() ? "; the guest is paused" : "";
    const summary = `timed out after ${timeout} ms waiting for ${description}${hint}`;
    return new DOMException(this.#withOutput(summary), "TimeoutError");
  }

  #withOutput(summary: string): string {
    const output = this.#context.lastOutput();
    return output === "" ? summary : `${summary}\nThe guest's last output:\n${output}`;
  }
}
