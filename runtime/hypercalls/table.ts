/** The table of hypercalls. On the `pc` board it starts empty, and scripts fill it. */

import type { Machine } from "../machine.ts";
import { defineModule, type Module } from "../module.ts";
import type { HypercallHandler, Hypercalls } from "../roles.ts";

function createTable(vm: Machine): Hypercalls {
  const entries = new Map<number, { name: string; handler: HypercallHandler }>();
  return {
    register(number, name, handler) {
      if (number !== number >>> 0) {
        throw new RangeError(`a hypercall's number must fit in 32 bits, and ${number} does not`);
      }
      const taken = entries.get(number);
      if (taken) {
        throw new RangeError(`hypercall ${number} is already registered, as ${taken.name}`);
      }
      const entry = { name, handler };
      entries.set(number, entry);
      return {
        [Symbol.dispose]() {
          if (entries.get(number) === entry) entries.delete(number);
        },
      };
    },
    dispatch(number, args) {
      const entry = entries.get(number);
      const call = { number, name: entry?.name, args };
      vm.emit("hypercall", call);
      return entry ? entry.handler(call) ?? undefined : NO_SUCH_CALL;
    },
    list: () =>
      [...entries].map(([number, { name }]) => ({ number, name }))
        .sort((a, b) => a.number - b.number),
  };
}

/** What the guest gets for a number that nobody registered. */
export const NO_SUCH_CALL = 0xffffffff;

export function hypercallTable(): Module {
  return defineModule({
    name: "hypercalls",
    provides: ["hypercalls"],
    setup(vm) {
      vm.provide("hypercalls", createTable(vm));
      return { describe: () => vm.hypercalls.list() };
    },
  });
}
