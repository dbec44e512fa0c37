/** A script's changes to RAM, registers and devices come from outside too, and are recorded. */

import type { Doors } from "./doors.ts";
import type { ExactLoop } from "./exact-loop.ts";
import type { Machine } from "./machine.ts";
import { saved } from "./saved.ts";

const EDIT_DOOR = "vm.edit";

const EDIT = saved.object({
  part: saved.oneOf("regs", "memory", "bus"),
  name: saved.text,
  args: saved.list(saved.unchecked, 1, 3),
});
type Edit = ReturnType<typeof EDIT>;

const METHODS = { memory: ["write", "writeInt"], bus: ["read", "write", "in", "out"] };
const CPU_HOOKS = ["onExecute", "onStep", "onAccess"];

type Method = (...args: unknown[]) => unknown;

export class Edits {
  readonly #vm: Machine;
  readonly #loop: ExactLoop;
  /** One of the CPU's hooks is further up the stack, and no edit of its own is. */
  #inHook = false;
  /** The count at which an edit last came from the log. */
  #repeatedAt = -1;

  constructor(vm: Machine, loop: ExactLoop, doors: Doors) {
    this.#vm = vm;
    this.#loop = loop;
    doors.open(EDIT_DOOR, (edit) => this.#repeat(EDIT(edit)));
  }

  /** From now on, takes note of what is done through `vm.memory` and `vm.bus`, and in hooks. */
  intercept(): void {
    const vm = this.#vm;
    for (const part of ["memory", "bus"] as const) {
      for (const name of METHODS[part]) {
        wrap(vm[part], name, (method, args) => {
          const onlyLooks = name === "read" && vm.memory.contains(...args as [number, number]);
          return onlyLooks
            ? method(...args)
            : this.make({ part, name, args }, () => method(...args));
        });
      }
    }
    for (const name of CPU_HOOKS) {
      wrap(
        vm.cpu,
        name,
        (method, [where, hook]) =>
          method(where, (hit: unknown) => this.#with(true, () => (hook as Method)(hit))),
      );
    }
  }

  make(edit: Edit, change: () => unknown): unknown {
    const loop = this.#loop;
    // Hooks run between instructions, so theirs can be placed. Those of listeners cannot.
    const byHook = this.#inHook && edit.part !== "bus";
    if (!loop.journal || (loop.isInside && !byHook)) return this.#with(false, change);
    const isDone = byHook && loop.journal.replaying && this.#repeatedAt === this.#vm.instructions;
    return isDone ? undefined : loop.edit(EDIT_DOOR, edit, () => this.#with(false, change));
  }

  #with(inHook: boolean, work: () => unknown): unknown {
    const outer = this.#inHook;
    this.#inHook = inHook;
    try {
      return work();
    } finally {
      this.#inHook = outer;
    }
  }

  #repeat({ part, name, args }: Edit): void {
    const vm = this.#vm;
    this.#repeatedAt = vm.instructions;
    if (part === "regs") Reflect.set(vm.regs, saved.oneOf(...Object.keys(vm.regs))(name), args[0]);
    else Reflect.get(vm[part], saved.oneOf(...METHODS[part])(name))(...args);
  }
}

/** In place, as modules hold these objects already. */
function wrap(
  owner: object,
  name: string,
  call: (method: Method, args: unknown[]) => unknown,
): void {
  const method: Method = Reflect.get(owner, name).bind(owner);
  Object.defineProperty(owner, name, { value: (...args: unknown[]) => call(method, args) });
}
