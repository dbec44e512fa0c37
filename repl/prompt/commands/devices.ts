/** Commands for virtio devices. */

import type { Device, Fault, VhostUserControls, Vm } from "../../../mod.ts";
import * as view from "../views/devices.ts";
import { type Commands, type Context, unquoted } from "./command.ts";

/** Each kind of fault, with the option that it cannot do without. */
const FAULT_KINDS: Record<Fault["kind"], string> = {
  "fail": "",
  "delay": " ms=N",
  "hold": "",
  "reorder": "",
  "drop": "",
  "lose-interrupt": "",
  "invent-interrupt": "",
  "false-length": " length=N",
  "mask-feature": " feature=NAME",
  "needs-reset": "",
  "stuck-reset": "",
};
const KIND_NAMES = Object.keys(FAULT_KINDS);

/** Both boards' interrupt controllers are such. A plug-in's need not be. */
interface ExplainingController {
  obstacle?(line: number): { isMask: boolean; message: string } | undefined;
}

export const DEVICES: Commands<Context> = {
  devices: {
    usage: "",
    summary: "list the virtio devices",
    run: ({ vm }) => view.devices(vm.devices),
  },
  ring: {
    usage: "DEVICE [QUEUE]",
    summary: "draw a virtqueue (0), and list its chains",
    choices: deviceAnd((device) => device.queues.map(({ name }) => name)),
    run({ vm, expressions }, name, queue = "0") {
      const device = vm.device(name);
      const named = device.queues.findIndex(({ name }) => name === queue);
      return view.ring(device, named >= 0 ? named : expressions.number(queue));
    },
  },
  why: {
    usage: "[DEVICE]",
    summary: "say why nothing is moving on a device, or on any",
    choices: deviceAnd(() => []),
    run({ vm }, name) {
      const findings = chosen(vm, name).flatMap((device) => device.diagnose());
      return findings.map(view.finding).join("\n") || `nothing is holding ${name ?? "a device"} up`;
    },
  },
  findings: {
    usage: "",
    summary: "list the rules that drivers have broken",
    run: ({ vm }) => vm.findings.map(view.finding).join("\n") || "no rule has been broken",
  },
  fault: {
    usage: "[DEVICE] [KIND] [KEY=VALUE...]",
    summary: "make a device misbehave; off ends it; alone, list the kinds",
    choices: deviceAnd(() => [...KIND_NAMES, "off"]),
    run(context, name, kind, ...settings) {
      const { vm } = context;
      if (kind === undefined) return listFaults(chosen(vm, name));
      const device = vm.device(name);
      if (kind === "off") return [...device.faults].forEach((fault) => fault.clear());
      if (!Object.hasOwn(FAULT_KINDS, kind)) {
        throw new RangeError(`there is no fault ${kind}; the kinds are ${KIND_NAMES.join(", ")}`);
      }
      const options = Object.fromEntries(settings.map((each) => parseSetting(context, each)));
      return view.fault(name, device.inject({ ...options, kind } as Fault));
    },
  },
  sync: {
    usage: "DEVICE",
    summary: "re-read a vhost-user back end's configuration",
    choices: deviceAnd(() => []),
    run({ vm }, name) {
      const device = vm.device<Partial<VhostUserControls>>(name);
      if (!device.syncConfig) throw new TypeError(`${name} is not a vhost-user device`);
      return device.syncConfig();
    },
  },
  irq: {
    usage: "LINE",
    summary: "raise an interrupt line of the board",
    run: ({ vm, expressions }, line) => raiseIrq(vm, expressions.number(line)),
  },
};

/** Raises a line, and says so if the guest is not listening to it. */
export function raiseIrq(vm: Vm, line: number): string | undefined {
  vm.irq(line);
  const obstacle = vm.service<ExplainingController>("interrupts").obstacle?.(line);
  return obstacle?.isMask ? `${obstacle.message}; it waits until the guest unmasks it` : undefined;
}

function chosen(vm: Vm, name: string | undefined): readonly Device[] {
  return name === undefined ? vm.devices : [vm.device(name)];
}

/** Completes the name of a device, and then one of what `next` offers for that device. */
function deviceAnd(
  next: (device: Device) => string[],
): (vm: Vm, earlier: readonly string[]) => string[] {
  return ({ devices }, earlier) => {
    if (earlier.length === 0) return devices.map(({ name }) => name);
    return devices.filter(({ name }) => name === earlier.at(-1)).flatMap(next);
  };
}

function parseSetting({ expressions }: Context, setting: string): [string, string | number] {
  const [, key, value] = /^(\w+)=(.+)$/.exec(setting) ?? [];
  if (key === undefined) throw new SyntaxError(`${setting} is no setting; write one like count=1`);
  return [key, key === "match" || key === "feature" ? unquoted(value) : expressions.number(value)];
}

function listFaults(devices: readonly Device[]): string {
  const inForce = devices.flatMap(({ name, faults }) => faults.map((f) => view.fault(name, f)));
  if (inForce.length > 0) return inForce.join("\n");
  return [
    "no fault is in force; the kinds are",
    ...Object.entries(FAULT_KINDS).map(([kind, option]) => `  ${kind}${option}`),
    "queue, match, skip and count pick requests: fault blk0 fail match=write count=1",
  ].join("\n");
}
