/** Makes a module out of a virtio device's definition. */

import { InputError } from "../../runtime/errors.ts";
import type { Device, Machine, Queue } from "../../runtime/machine.ts";
import { defineModule, type Module, type ModuleInstance } from "../../runtime/module.ts";
import { checkOptions, NAME, oneOf, type OptionType } from "../options.ts";
import type { PciBus } from "../pci/function.ts";
import { type Transport, VirtioCore } from "./core.ts";
import type { TransportKind, VirtioDefinition, VirtioOptions } from "./definition.ts";
import { diagnose } from "./diagnose.ts";
import { attachToPci } from "./pci.ts";

const TRANSPORTS: readonly TransportKind[] = ["pci", "pci-modern", "pci-legacy"];
/** PCI has device IDs for this many kinds of virtio device. */
const LAST_ID = 63;
const MAX_QUEUES = 1024;

export const VIRTIO_OPTIONS: Record<keyof VirtioOptions, OptionType> = {
  name: NAME,
  transport: oneOf(TRANSPORTS),
};

const IDENTITY = {
  ...VIRTIO_OPTIONS,
  type: NAME,
  id: {
    wanted: `a virtio device ID from 1 to ${LAST_ID}`,
    accepts: (id: unknown) => Number.isInteger(id) && Number(id) >= 1 && Number(id) <= LAST_ID,
  },
  queues: {
    wanted: `a list of 1 to ${MAX_QUEUES} names`,
    accepts: (names: unknown) =>
      Array.isArray(names) && names.length > 0 && names.length <= MAX_QUEUES &&
      names.every((name) => typeof name === "string"),
  },
};

/**
 * A whole virtio device, on any transport, from what it does with a request.
 *
 * ```ts
 * const zeros = virtioDevice({
 *   name: "zeros",
 *   id: 4,
 *   queues: ["requests"],
 *   request: (chain) => chain.write(new Uint8Array(chain.writableLength)),
 * });
 * ```
 */
export function virtioDevice(definition: VirtioDefinition): Module {
  const { name, transport, id, queues, type = name ?? "virtio" } = definition;
  const identity = { name, transport, id, queues, type };
  checkOptions("virtioDevice", identity, IDENTITY, ["id", "queues"]);
  if (!("setup" in definition) && typeof definition.request !== "function") {
    throw new InputError(`the virtio device ${type} needs a request(chain) or a setup(vm)`);
  }
  return defineModule({
    name: type,
    repeatable: true,
    needs: ["pci"],
    setup: (vm) => install(vm, definition, type),
  });
}

async function install(
  vm: Machine,
  definition: VirtioDefinition,
  type: string,
): Promise<ModuleInstance> {
  const name = definition.name ?? freeName(vm, type);
  let core: VirtioCore | undefined;
  const context = { name, hasFeature: (feature: string) => core?.hasFeature(feature) ?? false };
  const behavior = "setup" in definition ? await definition.setup(vm, context) : definition;
  const cancelRequests = (): void => core?.queues.forEach((queue) => queue.cancelRequests());
  const dispose = (): void | Promise<void> => {
    cancelRequests();
    return behavior.dispose?.();
  };
  vm.on("exit", cancelRequests);
  try {
    const attach = (core: VirtioCore): Transport =>
      attachToPci(vm.service<PciBus>("pci"), core, definition.transport ?? "pci");
    core = new VirtioCore(vm, name, definition, behavior, attach);
    const device = scriptView(core, type);
    vm.addDevice(device);
    return { describe: () => ({ ...plainData(device), state: behavior.describe?.() }), dispose };
  } catch (error) {
    await dispose();
    throw error;
  }
}

function freeName(vm: Machine, type: string): string {
  const taken = new Set(vm.devices.map(({ name }) => name));
  let number = 0;
  while (taken.has(`${type}${number}`)) number++;
  return `${type}${number}`;
}

function plainData({ name, type, status, features, transport, queues }: Device): object {
  return { name, type, status, features, transport, queues: queues.map(({ name }) => name) };
}

/** What a script gets: it can look at the device, and cannot disturb it. */
function scriptView(core: VirtioCore, type: string): Device {
  const queues = core.queues.map((queue): Queue => ({
    name: queue.name,
    inspect: () => queue.inspect(),
  }));
  const device: Device = {
    name: core.name,
    type,
    get status(): string[] {
      return core.statusNames;
    },
    get features(): string[] {
      return core.featureNames;
    },
    transport: { kind: core.transport.kind, irq: core.transport.irq },
    queues,
    queue(index: number): Queue {
      if (Number.isInteger(index) && index in queues) return queues[index];
      const known = queues.map(({ name }, index) => `${index} (${name})`).join(", ");
      throw new RangeError(`${core.name} has no queue ${index}; it has ${known}`);
    },
    diagnose: () => diagnose(core),
  };
  return Object.defineProperty(device, Symbol.for("Deno.customInspect"), {
    value: (inspect: typeof Deno.inspect, options: Deno.InspectOptions): string =>
      `Device ${inspect(plainData(device), options)}`,
  });
}
