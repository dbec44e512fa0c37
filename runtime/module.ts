import type { Machine, SavePurpose } from "./machine.ts";

/** What a module keeps for one machine. One that has no `save` is taken to have no state. */
export interface ModuleInstance {
  /** Its state as plain data, for people to read. */
  describe?(): unknown;
  /** Finishes its work on the host, such as writes under way, before a save or a trip back. */
  settle?(purpose: SavePurpose): void | Promise<void>;
  /**
   * A copy of its state, and no side effects. It is plain data: numbers, 64-bit bigints, strings,
   * booleans, null, undefined, Uint8Arrays, and arrays and plain objects of these.
   */
  save?(purpose: SavePurpose): unknown;
  /**
   * Replaces all of its state, and sets or cancels each of its timers. `state` may come from a
   * forged file, so check it with `saved`. RAM and the clock are back already. Other modules
   * restore themselves, interrupt lines included: raise none, write no RAM, and emit nothing.
   */
  restore?(state: unknown, purpose: SavePurpose): void | Promise<void>;
  /** Why a machine with this module cannot be saved or forked, if it cannot. */
  readonly cannotSave?: string;
  /** Why it cannot be recorded or keep a history, as when it reaches RAM by no door. */
  readonly cannotRecord?: string;
  /** Releases what it holds on the host. Modules are disposed in reverse order of set-up. */
  dispose?(): void | Promise<void>;
}

/** What a snapshot keeps of a built-in module, to make it again. */
export interface Recipe {
  /** The name of its factory, such as `blk`. */
  readonly factory: string;
  /** Plain data. `name` and `path` tell apart several modules of one name. */
  readonly options: Readonly<Record<string, unknown>>;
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
  /** Without one, whoever restores a snapshot must pass the module again. */
  readonly recipe?: Recipe;
  setup(vm: Machine): void | ModuleInstance | Promise<void | ModuleInstance>;
}

/** Declares a module, with its types inferred. */
export function defineModule(module: Module): Module {
  return module;
}
