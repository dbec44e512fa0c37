/**
 * Gives a disk's requests back in the order in which they came. If this process is killed, the
 * front end has the next one go on from the used index, and that is right only if none was skipped.
 */

import type { Chain } from "../../virtio/definition.ts";

interface Waiting {
  readonly chain: Chain;
  finish?: () => void;
}

export class InOrder {
  readonly #queues = new Map<number, Waiting[]>();

  /** Makes the chain's `use` wait for those of the chains before it. */
  admit(chain: Chain): void {
    const line = this.#queues.get(chain.queue) ?? [];
    const waiting: Waiting = { chain };
    const use = chain.use.bind(chain);
    this.#queues.set(chain.queue, line);
    line.push(waiting);
    chain.use = (length) => {
      waiting.finish = () => use(length);
      while (line[0]?.finish || line[0]?.chain.cancelled) line.shift()!.finish?.();
    };
  }
}
