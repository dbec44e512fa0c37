/** Sets modules up, holds what they provide, and takes them down again. */

import { InputError } from "./errors.ts";
import type { Machine, ModuleInfo } from "./machine.ts";
import type { Module, ModuleInstance } from "./module.ts";
import type { Cpu, Hypercalls, Mmu, Switcher } from "./roles.ts";

interface Roles {
  cpu?: Cpu;
  mmu?: Mmu;
  switcher?: Switcher;
  hypercalls?: Hypercalls;
}

export interface Installed {
  readonly module: Module;
  readonly instance: ModuleInstance;
}

export class Registry {
  /** The core roles again, as plain properties, because hot paths look them up on every use. */
  readonly roles: Roles = {
    cpu: undefined,
    mmu: undefined,
    switcher: undefined,
    hypercalls: undefined,
  };
  readonly #services = new Map<string, unknown>();
  readonly #installed: Installed[] = [];
  /** The module being set up, and what it has yet to provide. */
  #current: { module: Module; owed: Set<string> } | undefined;

  get installed(): readonly Installed[] {
    return this.#installed;
  }

  get modules(): ModuleInfo[] {
    return this.#installed.map(({ module, instance }) => ({
      name: module.name,
      provides: module.provides ?? [],
      needs: module.needs ?? [],
      describe: () => instance.describe?.(),
    }));
  }

  async install(module: Module, vm: Machine): Promise<void> {
    const owed = new Set(module.provides);
    this.#current = { module, owed };
    try {
      this.#installed.push({ module, instance: await module.setup(vm) ?? {} });
    } finally {
      this.#current = undefined;
    }
    for (const name of owed) {
      throw new InputError(
        `the module "${module.name}" lists "${name}" in provides, ` +
          `but its setup never called vm.provide("${name}", …)`,
      );
    }
  }

  provide(name: string, service: unknown): void {
    if (!this.#current) throw new Error(`"${name}" can be provided only during a module's setup`);
    const { module, owed } = this.#current;
    if (!module.provides?.includes(name)) {
      throw new InputError(`the module "${module.name}" must list "${name}" in provides`);
    }
    owed.delete(name);
    this.#services.set(name, service);
    if (Object.hasOwn(this.roles, name)) Reflect.set(this.roles, name, service);
  }

  service<Service>(name: string): Service {
    if (this.#services.has(name)) return this.#services.get(name) as Service;
    if (!this.#current) throw new Error(`no module provides "${name}"`);
    throw new InputError(
      `the module "${this.#current.module.name}" uses "${name}" before any module provides it; ` +
        `list it in needs`,
    );
  }

  /** Disposes every module, last first, even if some fail. Returns their errors. */
  async dispose(): Promise<unknown[]> {
    const errors: unknown[] = [];
    for (const { instance } of this.#installed.toReversed()) {
      try {
        await instance.dispose?.();
      } catch (error) {
        errors.push(error);
      }
    }
    return errors;
  }
}
