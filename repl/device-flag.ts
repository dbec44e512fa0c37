/** `--device TYPE,OPTION=VALUE,…`: a device's factory, called with options written as text. */

import {
  balloon,
  blk,
  InputError,
  type Module,
  net,
  rng,
  vhostUser,
  virtioConsole,
  virtiofs,
  vsock,
} from "../mod.ts";

/** How an option is read, if not as plain text. A list takes its key any number of times. */
type Kinds = Readonly<Record<string, "switch" | "switch or text" | "number" | "list">>;
type Field = readonly [key: string, text: string | undefined];
type Options = Record<string, unknown>;

const COMMON: Kinds = { packed: "switch", msix: "switch", queueSize: "number" };
const BLK: Kinds = { readOnly: "switch", queues: "number", overlay: "switch or text" };
const PORT: Kinds = { console: "switch", columns: "number", rows: "number" };
const NET: Kinds = {
  mtu: "number",
  link: "switch",
  offloads: "switch",
  nat: "switch",
  restrict: "switch",
  tap: "switch or text",
  forward: "list",
};

/** Each factory checks its own options, so what is given to it here needs no type. */
const DEVICE_TYPES = new Map(Object.entries<(fields: readonly Field[]) => Module>({
  blk: (fields) => blk(read(fields, BLK)),
  net: (fields) => net(read(fields, NET)),
  rng: (fields) => rng(read(fields, {})),
  balloon: (fields) => balloon(read(fields, { deflateOnOom: "switch" })),
  console: consoleWithPorts,
  virtioConsole: consoleWithPorts,
  virtiofs: (fields) => virtiofs(read(fields, { readOnly: "switch" }) as never),
  vsock: (fields) => vsock(read(fields, { cid: "number" })),
  vhostUser: remoteDevice,
  "vhost-user": remoteDevice,
}));

const ON = ["on", "true", "yes", "1"];
const OFF = ["off", "false", "no", "0"];

export function parseDevice(spec: string): Module {
  // As in QEMU, two commas stand for one in a value.
  const [name = "", ...fields] = (spec.match(/(?:[^,]|,,)+/g) ?? [])
    .map((field) => field.replaceAll(",,", ","));
  const create = DEVICE_TYPES.get(name);
  if (create) return create(fields.map(splitField));
  const known = [...DEVICE_TYPES.keys()].join(", ");
  throw new InputError(
    `there is no device type "${name}"; the types are ${known}, as in blk,path=disk.img`,
  );
}

function splitField(field: string): Field {
  const [, key, text] = /^\s*([^=]*)(?:=(.*))?$/s.exec(field)!;
  return [key, text];
}

function remoteDevice(fields: readonly Field[]): Module {
  return vhostUser(
    read(fields, { type: "number", queues: "number", configSize: "number" }) as never,
  );
}

/** `port=NAME` begins a port, and those options after it that a port can have are that port's. */
function consoleWithPorts(fields: readonly Field[]): Module {
  const own: Field[] = [];
  const ports: Field[][] = [];
  for (const [key, text] of fields) {
    const suitsPort = ["input", "output", "socket", ...Object.keys(PORT)].includes(key);
    if (key === "port") ports.push([["name", text]]);
    else (suitsPort ? ports.at(-1) ?? own : own).push([key, text]);
  }
  const options = read(own, { ...PORT, maxPorts: "number" });
  return virtioConsole({ ports: ports.map((port) => read(port, PORT)), ...options });
}

function read(fields: readonly Field[], special: Kinds): Options {
  const kinds = new Map(Object.entries({ ...COMMON, ...special }));
  const options = new Map<string, unknown>();
  for (const [written, text] of fields) {
    const camelCase = written.replace(/(?<=\w)[-_](\w)/g, (_, letter) => letter.toUpperCase());
    const key = kinds.keys().find((key) => key.toLowerCase() === camelCase.toLowerCase()) ??
      camelCase;
    const kind = kinds.get(key);
    if (kind === "list") options.set(key, [options.get(key) ?? [], text].flat());
    else if (!options.has(key)) options.set(key, valueOf([written, text], kind));
    else throw new InputError(`a device has ${key} twice; give it once`);
  }
  return Object.fromEntries(options);
}

function valueOf([key, text]: Field, kind: Kinds[string] | undefined): unknown {
  // If it is no number, the factory says best what it should be.
  if (kind === "number" && text?.trim() && Number.isFinite(Number(text))) return Number(text);
  if (kind === undefined || kind === "number") return text ?? "";
  const word = text?.toLowerCase() ?? "on";
  if (ON.includes(word) || OFF.includes(word)) return ON.includes(word);
  if (kind === "switch or text") return text;
  throw new InputError(`the device option ${key} is "${text}"; it must be on or off`);
}
