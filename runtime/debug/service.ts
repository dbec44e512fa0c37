import type { Machine } from "../machine.ts";

/** A service, if a module provides it. */
export function optionalService<Service>(vm: Machine, name: string): Service | undefined {
  const provided = vm.modules.some(({ provides }) => provides.includes(name));
  return provided ? vm.service<Service>(name) : undefined;
}
