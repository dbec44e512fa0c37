/** `--device TYPE,OPTION=VALUE,…`: a device's factory, called with options written as text. */

import { blk, InputError, type Module } from "../mod.ts";

interface DeviceType {
  /** Checks its own options. */
  create(options: Record<string, string | boolean>): Module;
  /** The options that are on or off; every other is text. */
  readonly switches: readonly string[];
}

const DEVICE_TYPES = new Map<string, DeviceType>([
  ["blk", { create: blk, switches: ["readOnly"] }],
]);

const ON = ["on", "true", "yes", "1"];
const OFF = ["off", "false", "no", "0"];

export function parseDevice(spec: string): Module {
  // As in QEMU, two commas stand for one in a value.
  const [name = "", ...fields] = (spec.match(/(?:[^,]|,,)+/g) ?? [])
    .map((field) => field.replaceAll(",,", ","));
  const type = DEVICE_TYPES.get(name);
  if (!type) {
    const known = [...DEVICE_TYPES.keys()].join(", ");
    throw new InputError(
      `there is no device type "${name}"; the types are ${known}, as in blk,path=disk.img`,
    );
  }
  const options = new Map<string, string | boolean>();
  for (const field of fields) {
    const [key, value] = parseOption(field, type);
    if (options.has(key)) throw new InputError(`--device ${spec} has ${key} twice; give it once`);
    options.set(key, value);
  }
  return type.create(Object.fromEntries(options));
}

function parseOption(field: string, { switches }: DeviceType): [string, string | boolean] {
  const [, key, value] = /^\s*([^=]*)(?:=(.*))?$/s.exec(field)!;
  const simplified = key.replace(/[-_]/g, "").toLowerCase();
  const name = switches.find((name) => name.toLowerCase() === simplified);
  if (name === undefined) return [key, value ?? ""];
  const word = value?.toLowerCase() ?? "on";
  if (ON.includes(word) || OFF.includes(word)) return [name, ON.includes(word)];
  throw new InputError(`the device option ${key} is "${value}"; it must be on or off`);
}
