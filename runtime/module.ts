import type { Machine } from "./machine.ts";

/** What a module keeps for one machine. */
export interface ModuleInstance {
  /** Its state as plain data, for people to read. */
  describe?(): unknown;
  /** Releases what it holds on the host. Modules are disposed in reverse order of set-up. */
  dispose?(): void | Promise<void>;
}

/** A part of a machine. One module can serve many machines, so its state belongs in `setup`. */
export interface Module {
  readonly name: string;
  /** Whether a machine may have several modules of this name, as it may have several disks. */
  readonly repeatable?: boolean;
  /**
   * The roles and services that `setup` passes to `vm.provide`. A later provider takes the place
   * of an earlier one, which it still finds on `vm` during its own `setup` and so can wrap.
   */
  readonly provides?: readonly string[];
  /** The roles and services that must be there before `setup` runs. */
  readonly needs?: readonly string[];
  setup(vm: Machine): void | ModuleInstance | Promise<void | ModuleInstance>;
}

/** Declares a module, with its types inferred. */
export function defineModule(module: Module): Module {
  return module;
}
