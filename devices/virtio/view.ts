/** What a script gets from `vm.device(name)`. */

import { InputError } from "../../runtime/errors.ts";
import type { Device, Fault, InjectedFault, Queue, QueueInfo } from "../../runtime/machine.ts";
import type { VirtioCore } from "./core.ts";
import { diagnose } from "./diagnose.ts";
import { checkFault } from "./faults.ts";
import { inspectQueue } from "./inspect.ts";
import { pictureOf } from "./picture.ts";
import { statusNames } from "./protocol.ts";
import { slotsOf } from "./slots.ts";

export function plainData({ name, type, status, features, transport, queues }: Device): object {
  return { name, type, status, features, transport, queues: queues.map(({ name }) => name) };
}

export function scriptView(core: VirtioCore, type: string): Device {
  const { server, negotiation, transport: { kind, irq, base, slot } } = core;
  const queues = core.queues.map((queue): Queue => {
    const { index, definition: { name } } = queue;
    const inspect = (): QueueInfo =>
      inspectQueue(core, queue, (request) => server.faultOf(index, request));
    const picture = (): string => pictureOf(`${core.name} ${index}: ${name}`, inspect());
    return shownInJupyter({ name, inspect, slots: () => slotsOf(inspect()), picture }, picture);
  });
  const features = [...negotiation.features.keys()];
  const device: Device = {
    name: core.name,
    type,
    get status(): string[] {
      return statusNames(core.status);
    },
    get features(): string[] {
      return features.filter((name) => core.hasFeature(name));
    },
    get offered(): Record<string, number> {
      const masked = server.maskedFeatures;
      return Object.fromEntries(
        [...negotiation.features].filter(([name]) => !masked.includes(name)),
      );
    },
    transport: { kind, irq, ...base !== undefined && { base }, ...slot !== undefined && { slot } },
    queues,
    queue(index: number): Queue {
      if (Number.isInteger(index) && index in queues) return queues[index];
      const known = queues.map(({ name }, index) => `${index} (${name})`).join(", ");
      throw new RangeError(`${core.name} has no queue ${index}; it has ${known}`);
    },
    diagnose: () => diagnose(core),
    inject(fault: Fault): InjectedFault {
      checkFault(fault, queues.length, features);
      return server.inject({ ...fault });
    },
    get faults(): InjectedFault[] {
      return [...server.faults];
    },
  };
  if (core.behavior.controls) addControls(device, core.behavior.controls);
  shownInJupyter(device, () => queues.map((queue) => queue.picture()).join(""));
  return Object.defineProperty(device, Symbol.for("Deno.customInspect"), {
    value: (inspect: typeof Deno.inspect, options: Deno.InspectOptions): string =>
      `Device ${inspect(plainData(device), options)}`,
  });
}

function shownInJupyter<Shown>(shown: Shown, html: () => string): Shown {
  return Object.defineProperty(shown, Symbol.for("Jupyter.display"), {
    value: () => ({ "text/html": html(), "text/plain": Deno.inspect(shown) }),
  });
}

/** The controls may be an instance of a class, with its methods on a prototype. */
function addControls(device: Device, controls: object): void {
  const prototype = Object.getPrototypeOf(controls) ?? {};
  const names = new Set([controls, prototype].flatMap(Object.getOwnPropertyNames));
  for (const name of names.difference(new Set(Object.getOwnPropertyNames(Object.prototype)))) {
    if (name in device) throw new InputError(`${device.name} cannot have a control named ${name}`);
    Object.defineProperty(device, name, {
      get(): unknown {
        const value = Reflect.get(controls, name);
        return typeof value === "function" ? value.bind(controls) : value;
      },
      set(value: unknown): void {
        (controls as Record<string, unknown>)[name] = value;
      },
    });
  }
}
