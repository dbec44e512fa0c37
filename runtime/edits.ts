/** A script's changes to RAM, registers and devices come from outside too, and are recorded. */

import type { Doors } from "./doors.ts";
import type { ExactLoop } from "./exact-loop.ts";
import type { Machine } from "./machine.ts";
import type { RegisterWriter } from "./registers.ts";
import { saved } from "./saved.ts";

const EDIT_DOOR = "vm.edit";

const EDIT = saved.object({
  part: saved.oneOf("regs", "memory", "bus"),
  name: saved.text,
  args: saved.list(saved.unchecked, 1, 3),
});
type Edit = ReturnType<typeof EDIT>;

const METHODS = { memory: ["write", "writeInt"], bus: ["read", "write", "in", "out"] };

type Method = (...args: unknown[]) => unknown;

/** Makes `vm.memory` and `vm.bus` record a script's edits. Returns what `vm.regs` needs for that. */
export function recordEdits(
  vm: Machine,
  loop: ExactLoop,
  doors: Doors,
): RegisterWriter {
  for (const part of ["memory", "bus"] as const) {
    for (const name of METHODS[part]) {
      const method: Method = Reflect.get(vm[part], name).bind(vm[part]);
      const value: Method = (...args) => {
        const onlyLooks = name === "read" && vm.memory.contains(...args as [number, number]);
        if (loop.isInside || onlyLooks) return method(...args);
        return loop.edit(EDIT_DOOR, { part, name, args } satisfies Edit, () => method(...args));
      };
      Object.defineProperty(vm[part], name, { value });
    }
  }
  doors.open(EDIT_DOOR, (edit) => repeat(vm, EDIT(edit)));
  return (name, value, write) =>
    loop.edit(EDIT_DOOR, { part: "regs", name, args: [value] } satisfies Edit, write);
}

function repeat(vm: Machine, { part, name, args }: Edit): void {
  if (part === "regs") Reflect.set(vm.regs, saved.oneOf(...Object.keys(vm.regs))(name), args[0]);
  else Reflect.get(vm[part], saved.oneOf(...METHODS[part])(name))(...args);
}
