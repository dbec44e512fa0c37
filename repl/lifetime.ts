/** Every way in which the process ends, led through one clean-up to one exit status. */

import { InputError } from "../mod.ts";
import { note, restoreTerminal } from "./terminal.ts";
import { errorMessage } from "./text.ts";

export const STATUS = {
  success: 0,
  failure: 1,
  badInput: 2,
  /** As lguest's Launcher has it. */
  threeInterrupts: 2,
  crash: 70,
  timeout: 124,
  /** As a shell reports a death by SIGPIPE. */
  closedOutput: 141,
} as const;

/** The signals that would end the process, each with the status that a shell would report. */
const SIGNAL_STATUS = new Map<Deno.Signal, number>([
  ["SIGHUP", 129],
  ["SIGINT", 130],
  ["SIGQUIT", 131],
  ["SIGUSR2", 140],
  ["SIGALRM", 142],
  ["SIGTERM", 143],
]);

/** After a signal or a time-out, how long a clean-up that is stuck may delay the exit. */
const GRACE_MS = 3000;
/** A longer delay overflows `setTimeout`. */
const LONGEST_TIMEOUT_MS = 2 ** 31 - 1;

/** Ends the process when thrown. Its message, if any, goes to stderr. */
export class Ending extends Error {
  constructor(readonly status: number, message = "") {
    super(message);
  }
}

export class Lifetime {
  /** These end the process, unless a front end puts something else in their place. */
  onInterrupt: (() => void) | undefined;
  onUncaught: (error: unknown) => void = (error) => this.end(error);

  readonly #controller = new AbortController();
  readonly #cleanUp = new AsyncDisposableStack();
  readonly #signalListeners = new Map<Deno.Signal, () => void>();

  /** Runs `main`, then cleans up and exits. `main` must settle soon after `signal` aborts. */
  static async run(main: (lifetime: Lifetime) => Promise<void>): Promise<never> {
    const lifetime = new Lifetime();
    await main(lifetime).then(
      () => lifetime.end(new Ending(STATUS.success)),
      (error) => lifetime.end(error),
    );
    const ending = await lifetime.#cleanUp.disposeAsync().then(
      () => lifetime.#ending,
      (error) => lifetime.#ending.status === STATUS.success ? toEnding(error) : lifetime.#ending,
    );
    exit(ending);
  }

  private constructor() {
    for (const [name, status] of SIGNAL_STATUS) {
      if (Deno.build.os === "windows" && name !== "SIGINT") continue;
      this.#signalListeners.set(name, () => {
        if (name === "SIGINT" && this.onInterrupt) this.onInterrupt();
        else this.#cutShort(new Ending(status));
      });
    }
    this.catchSignals();
    addEventListener("error", (event) => {
      event.preventDefault();
      this.onUncaught(event.error);
    });
    addEventListener("unhandledrejection", (event) => {
      event.preventDefault();
      this.onUncaught(event.reason);
    });
    // Deno has run out of work, though `main` has not settled.
    addEventListener("beforeunload", (event) => {
      event.preventDefault();
      const message = "waiting for something that can no longer happen; is the guest paused?";
      this.#cutShort(new Ending(STATUS.failure, message));
    });
    // A script or a plug-in may call Deno.exit itself.
    addEventListener("unload", restoreTerminal);
  }

  /** Aborts when the process is to end. */
  get signal(): AbortSignal {
    return this.#controller.signal;
  }

  /** Ends the process for an `Ending`, or for an error. The first reason wins. */
  end(reason: unknown): void {
    this.#controller.abort(toEnding(reason));
  }

  /** Adds a step to the clean-up. The last one added runs first. */
  defer(step: () => void | Promise<void>): void {
    this.#cleanUp.defer(step);
  }

  limit(seconds: number): void {
    const ending = new Ending(STATUS.timeout, `timed out after ${seconds} s`);
    setTimeout(() => this.#cutShort(ending), Math.min(seconds * 1000, LONGEST_TIMEOUT_MS));
  }

  /** Lets signals simply kill the process, as they must to stop code that holds the thread. */
  releaseSignals(): void {
    for (const [name, listener] of this.#signalListeners) Deno.removeSignalListener(name, listener);
  }

  catchSignals(): void {
    for (const [name, listener] of this.#signalListeners) Deno.addSignalListener(name, listener);
  }

  get #ending(): Ending {
    return this.signal.reason;
  }

  #cutShort(ending: Ending): void {
    this.end(ending);
    setTimeout(() => exit(this.#ending), GRACE_MS);
  }
}

function toEnding(reason: unknown): Ending {
  if (reason instanceof Ending) return reason;
  if (reason instanceof Deno.errors.BrokenPipe) return new Ending(STATUS.closedOutput);
  const status = reason instanceof InputError ? STATUS.badInput : STATUS.failure;
  return new Ending(status, errorMessage(reason));
}

function exit({ status, message }: Ending): never {
  restoreTerminal();
  try {
    if (message) note(message);
  } finally {
    Deno.exit(status);
  }
}

/** Settles as `promise` does, or rejects as soon as `signal` aborts. */
export function unlessAborted<Result>(
  promise: Result,
  signal: AbortSignal,
): Promise<Awaited<Result>> {
  return new Promise((resolve, reject) => {
    const onAbort = (): void => reject(signal.reason);
    if (signal.aborted) onAbort();
    signal.addEventListener("abort", onAbort);
    Promise.resolve(promise).then(resolve, reject)
      .finally(() => signal.removeEventListener("abort", onAbort));
  });
}
