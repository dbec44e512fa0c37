/** The virtio console: terminals, and named ports that carry bytes. */

import { InputError } from "../../runtime/errors.ts";
import type { Machine } from "../../runtime/machine.ts";
import type { Module } from "../../runtime/module.ts";
import { checkOptions } from "../options.ts";
import type { VirtioContext } from "../virtio/definition.ts";
import { virtioDevice } from "../virtio/device.ts";
import { checkPort, CONSOLE_OPTIONS, MAX_PORTS } from "./options.ts";
import { PortBus } from "./port-bus.ts";
import { queueDefinitions } from "./protocol.ts";
import { CONSOLE_RULES } from "./rules.ts";
import type { ConsoleOptions, PortOptions } from "./types.ts";

const CONSOLE_DEVICE_ID = 3;
const DEFAULT_MAX_PORTS = 8;

/**
 * A virtio console: Linux's `hvc0`, and named ports such as `virtioConsole({ ports: ["data"] })`.
 * `vm.device<ConsoleControls>("console0")` has the ports' streams, and plugs more in.
 */
export function virtioConsole(options: ConsoleOptions = {}): Module {
  checkOptions("virtioConsole", options, CONSOLE_OPTIONS);
  const { console, columns, rows, input, output, socket, connect, ...rest } = options;
  const { ports = [], maxPorts = Math.max(DEFAULT_MAX_PORTS, ports.length + 1), ...common } = rest;
  const terminal = checkPort({ console: true, columns, rows, input, output, socket, connect });
  const named = ports.map(checkPort);
  const limit = Math.min(maxPorts, MAX_PORTS);
  if (named.length >= limit) {
    throw new InputError(
      `virtioConsole has room for ${limit} ports, port 0 included, and is given ${named.length} more`,
    );
  }
  const hasOwnEnd = (input ?? output ?? socket ?? connect) !== undefined;
  if (console === false && (hasOwnEnd || columns !== undefined)) {
    throw new InputError("virtioConsole has console off, so a port's options belong in ports");
  }
  const module = virtioDevice({
    ...common,
    type: "console",
    id: CONSOLE_DEVICE_ID,
    queues: queueDefinitions(maxPorts),
    rules: CONSOLE_RULES,
    async setup(vm: Machine, device: VirtioContext): Promise<PortBus> {
      const bus = new PortBus(vm, device, maxPorts, typing(console, vm.cmdline));
      try {
        // A replay leaves the host's files and sockets alone.
        const fit = (port: PortOptions): PortOptions =>
          vm.replaying ? { ...withoutEnd(port), connect: port.connect } : port;
        if (console !== false) await bus.add(fit(terminal), 0);
        for (const port of named) await bus.add(fit(port));
      } catch (error) {
        await bus.dispose();
        throw error;
      }
      vm.on("exit", () => bus.dispose());
      return bus;
    },
  });
  if ([terminal, ...named].some((port) => port.connect)) return module;
  const kept = { ...common, console, columns, rows, maxPorts, ports: named.map(withoutEnd) };
  return { ...module, recipe: { factory: "virtioConsole", options: kept } };
}

/** The console of a snapshot that the caller did not pass again. Its ports have only streams. */
export function reviveConsole(options: Record<string, unknown>): Module {
  checkOptions<ConsoleOptions>("virtioConsole", options, CONSOLE_OPTIONS);
  const { ports = [] } = options as ConsoleOptions;
  return virtioConsole({ ...withoutEnd(options), ports: ports.map(checkPort).map(withoutEnd) });
}

function withoutEnd(options: PortOptions): PortOptions {
  const ends = ["input", "output", "socket", "connect"];
  return Object.fromEntries(Object.entries(options).filter(([option]) => !ends.includes(option)));
}

/** What is typed at `vm.console` belongs to the kernel's last `console=`. */
function typing(console: boolean | undefined, cmdline: string): "none" | "shared" | "exclusive" {
  const chosen = [...cmdline.matchAll(/(?:^|\s)console=(\S*)/g)].at(-1)?.[1];
  const isChosen = console ?? chosen?.startsWith("hvc");
  if (isChosen === undefined) return "shared";
  return isChosen ? "exclusive" : "none";
}
