/** Makes a module out of a virtio device's definition. */

import { InputError } from "../../runtime/errors.ts";
import type { Machine, SavePurpose } from "../../runtime/machine.ts";
import { defineModule, type Module, type ModuleInstance } from "../../runtime/module.ts";
import { saved } from "../../runtime/saved.ts";
import { VirtioCore } from "./core.ts";
import type { VirtioContext, VirtioDefinition } from "./definition.ts";
import { checkBehavior, identify, type Identity } from "./identity.ts";
import { ramOf } from "./ram.ts";
import type { DeviceCore, Transport, VirtioBoard } from "./transport.ts";
import { plainData, scriptView } from "./view.ts";

export { VIRTIO_OPTIONS } from "./identity.ts";

const SAVED_DEVICE = saved.object({ id: saved.u8, virtio: saved.unchecked, own: saved.unchecked });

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
  const identity = identify(definition ?? {});
  if (!("setup" in definition)) checkBehavior(identity, definition);
  return defineModule({
    name: identity.type,
    repeatable: true,
    needs: ["virtio"],
    recipe: definition.recipe,
    setup: (vm) => install(vm, definition, identity),
  });
}

async function install(
  vm: Machine,
  definition: VirtioDefinition,
  identity: Identity,
): Promise<ModuleInstance> {
  const name = definition.name ?? freeName(vm, identity.type);
  let core: VirtioCore | undefined;
  const context = contextOf(name, identity, () => core);
  const behavior = "setup" in definition ? await definition.setup(vm, context) : definition;
  try {
    checkBehavior(identity, behavior);
    const board = vm.service<VirtioBoard>("virtio");
    const memory = board.memory ?? ramOf(vm);
    core = new VirtioCore(vm, memory, name, identity, behavior, (core) => attach(board, core));
    const device = scriptView(core, identity.type);
    vm.addDevice(device);
    const describe = (): unknown => ({ ...plainData(device), state: behavior.describe?.() });
    return Object.assign(lifeOf(vm, core), { describe });
  } catch (error) {
    await behavior?.dispose?.();
    throw error;
  }
}

function freeName(vm: Machine, type: string): string {
  const taken = new Set(vm.devices.map(({ name }) => name));
  let number = 0;
  while (taken.has(`${type}${number}`)) number++;
  return `${type}${number}`;
}

function attach(board: VirtioBoard, core: DeviceCore): Transport {
  const { transport: kind = board.transports[0], packed } = core.options;
  const refuse = (why: string): never => {
    throw new InputError(`${core.name}: ${why}`);
  };
  if (!board.transports.includes(kind)) {
    refuse(`this board has no transport ${kind}; it has ${board.transports.join(", ")}`);
  }
  const transport = board.attach(core, kind);
  if (transport.serves !== "legacy") return transport;
  if (!core.hasLegacyForm) {
    refuse(
      `device ID ${core.id} has no legacy form, so it cannot use the legacy transport ${kind}`,
    );
  }
  return packed ? refuse(`the legacy transport ${kind} has no packed rings`) : transport;
}

/** During the device's `setup` there is no core yet, and no driver to tell anything. */
function contextOf(
  name: string,
  { queues, queueSize }: Identity,
  core: () => VirtioCore | undefined,
): VirtioContext {
  const checked = (queue: number): number => {
    if (Number.isInteger(queue) && queue in queues) return queue;
    throw new RangeError(`${name} has no queue ${queue}`);
  };
  return {
    name,
    queueSize,
    get isReady(): boolean {
      return core()?.state.isReady ?? false;
    },
    get isLegacy(): boolean {
      return !core()?.hasFeature("VERSION_1");
    },
    hasFeature: (feature) => core()?.hasFeature(feature) ?? false,
    waiting: (queue) => core()?.server.countWaiting(checked(queue)) ?? 0,
    wake: (queue) => core()?.outbox.ring(checked(queue)),
    configChanged: () => core()?.outbox.send({ kind: "config-changed" }),
    announce: (event) => core()?.outbox.send({ kind: "announce", event }),
    report: (rule, message, queue) =>
      core()?.outbox.send({ kind: "report", problem: { rule, message, queue } }),
    needsReset: (message) =>
      core()?.outbox.send({ kind: "give-up", problem: { rule: "device-failed", message } }),
  };
}

/** A machine goes back in its history alone: the device's own code stays in the present. */
function lifeOf(vm: Machine, core: VirtioCore): ModuleInstance {
  const { behavior, outbox, server } = core;
  const abandonRequests = (): void => {
    server.cancel();
    outbox.discard(() => true);
  };
  /** Hands the device's code the requests that it does not have. */
  const resume = (): void => {
    server.reconcile();
    outbox.ring(undefined);
    for (const { index, requests } of core.queues) if (requests.size > 0) outbox.ring(index);
  };
  vm.on("exit", abandonRequests);
  vm.on("live", resume);
  vm.on("restored", ({ purpose }) => purpose === "history" ? undefined : resume());
  return {
    get cannotSave(): string | undefined {
      return behavior.cannotSave;
    },
    get cannotRecord(): string | undefined {
      return behavior.cannotRecord;
    },
    settle: (purpose) => behavior.settle?.(purpose),
    save(purpose: SavePurpose): unknown {
      const own = purpose === "history" ? undefined : behavior.save?.(purpose);
      return { id: core.id, virtio: core.save(), own };
    },
    async restore(untrusted: unknown, purpose: SavePurpose): Promise<void> {
      const { id, virtio, own } = SAVED_DEVICE(untrusted);
      if (id !== core.id) throw new InputError(`${core.name} was saved with device ID ${id}`);
      core.restore(virtio);
      if (purpose === "history") return;
      abandonRequests();
      await behavior.restore?.(own, purpose);
    },
    dispose(): void | Promise<void> {
      abandonRequests();
      return behavior.dispose?.();
    },
  };
}
