/** What the buses of the two ABIs have in common. */

import type { Machine } from "../../runtime/machine.ts";
import { defineModule, type Module, type ModuleInstance } from "../../runtime/module.ts";
import type { VirtioBoard } from "../virtio/transport.ts";

export interface LguestBus extends VirtioBoard {
  /** The Host lets the Guest map up to here. */
  readonly end: number;
  /** What a snapshot needs of it, beyond RAM and its devices. */
  readonly state?: ModuleInstance;
}

/** Devices know the bus as the service `virtio`, and the Host knows it as `launcher`. */
export function busModule(name: string, create: (vm: Machine) => LguestBus): Module {
  return defineModule({
    name,
    provides: ["virtio", "launcher"],
    needs: ["interrupts"],
    setup(vm: Machine): ModuleInstance | undefined {
      const bus = create(vm);
      vm.provide("virtio", bus);
      vm.provide("launcher", bus);
      return bus.state;
    },
  });
}
