/**
 * What one instruction of a region leaves for the next to find, so that it need not load or test the
 * same again. Memory is always up to date as well, so any of it can be forgotten at any time.
 */

import { i32, type Value } from "./wasm/value.ts";

/** Never changed, only replaced. Whoever makes a key says what its value means. */
export type Memories = ReadonlyMap<object, Value>;

const NOTHING: Memories = new Map();
const DONE = i32(1);

export class Memo {
  known: Memories = NOTHING;

  recall<Held extends Value>(key: object): Held | undefined {
    return this.known.get(key) as Held | undefined;
  }

  /** Only code that always runs may note anything, and `value` must be a local or a constant. */
  note<Held extends Value>(key: object, value: Held): Held {
    this.known = new Map(this.known).set(key, value);
    return value;
  }

  /** Runs `emit` unless it has been run for this key since it was last forgotten. */
  once(key: object, emit: () => void): void {
    if (this.known.has(key)) return;
    emit();
    this.note(key, DONE);
  }

  forget(): void {
    this.known = NOTHING;
  }
}

/** What two paths agree on. */
export function commonMemories(a: Memories, b: Memories): Memories {
  return a === b ? a : new Map([...a].filter(([key, value]) => b.get(key) === value));
}
