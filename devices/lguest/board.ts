/**
 * The Launcher's side of the `lguest` board.
 *
 * A Guest has no chips: the Host is its interrupt controller and its clock. All that remains is
 * virtio devices, the same ones as on the `pc` board, and a way for the Guest to find them. That
 * way is where the two ABIs differ most.
 */

import type { Machine } from "../../runtime/machine.ts";
import { defineModule, type Module } from "../../runtime/module.ts";
import { virtioConsole } from "../console/console.ts";
import { devicePage } from "./device-page.ts";
import { pciBus } from "./pci-bus.ts";

const KEYBOARD_CONTROLLER = 0x64;
const PULSE_RESET = 0xfe;
const NOTHING_THERE = 0xff, OUTPUT_FULL = 0x01;

/** The bus, with no device on it. */
export function lguestBus(abi: "2.6.24" | "4.1"): Module {
  return abi === "2.6.24" ? devicePage() : pciBus();
}

export function lguestBoard(abi: "2.6.24" | "4.1"): Module[] {
  return [
    lguestBus(abi),
    // Later kernels wait on this port for room to write, and "output full" alone lets them go on.
    resetPort(abi === "2.6.24" ? NOTHING_THERE : OUTPUT_FULL),
    virtioConsole({ transport: "lguest", console: true, maxPorts: 1 }),
  ];
}

/** 2.6.24 has no hypercall for a restart. It asks the keyboard controller, as it would on a PC. */
function resetPort(status: number): Module {
  return defineModule({
    name: "reset",
    setup(vm: Machine): void {
      vm.bus.mapPorts(KEYBOARD_CONTROLLER, 1, {
        read: () => ~0xff | status,
        write: (_offset, _size, value) => value === PULSE_RESET ? vm.stop("reboot") : undefined,
      });
    },
  });
}
