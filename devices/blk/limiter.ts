import type { Done } from "./storage.ts";

/** Starts jobs in order, with only so many under way. One that is done at once takes no place. */
export class Limiter {
  readonly #waiting: (() => void)[] = [];
  readonly #unfinished = new Set<Promise<void>>();
  #running = 0;

  constructor(private readonly limit: number) {}

  get isIdle(): boolean {
    return this.#unfinished.size === 0;
  }

  run(job: () => Done): Done {
    const work = this.#running < this.limit ? job() : this.#inTurn(job);
    if (!(work instanceof Promise)) return;
    if (this.#running < this.limit) this.#running++;
    const finished = work.finally(() => {
      this.#unfinished.delete(finished);
      const next = this.#waiting.shift();
      if (next) next();
      else this.#running--;
    });
    this.#unfinished.add(finished);
    return finished;
  }

  /** Resolves when the jobs so far are over, however they ended. */
  async finished(): Promise<void> {
    await Promise.allSettled([...this.#unfinished]);
  }

  async #inTurn(job: () => Done): Promise<void> {
    await new Promise<void>((resolve) => this.#waiting.push(resolve));
    await job();
  }
}
