/** Checks the options of a console and of its ports. */

import { InputError } from "../../runtime/errors.ts";
import { checkOptions, FLAG, type OptionType, wholeNumber } from "../options.ts";
import { isPath } from "../paths.ts";
import { VIRTIO_OPTIONS } from "../virtio/device.ts";
import type { ConsoleOptions, PortOptions } from "./types.ts";

export const MAX_PORTS = 128;
const LONGEST_NAME = 255;
const SIZE = { columns: wholeNumber(1, 0xffff), rows: wholeNumber(1, 0xffff) };

const PORT_OPTIONS: Record<keyof PortOptions, OptionType> = {
  name: {
    wanted: `up to ${LONGEST_NAME} characters on one line`,
    accepts: (name) =>
      typeof name === "string" && name.length <= LONGEST_NAME && /^\P{C}+$/u.test(name),
  },
  console: FLAG,
  ...SIZE,
  input: {
    wanted: "a path or a ReadableStream",
    accepts: (input) => isPath(input) || input instanceof ReadableStream,
  },
  output: {
    wanted: "a path or a WritableStream",
    accepts: (output) => isPath(output) || output instanceof WritableStream,
  },
  socket: { wanted: "a path", accepts: (path) => typeof path === "string" && path !== "" },
  connect: { wanted: "a function", accepts: (connect) => typeof connect === "function" },
};

export const CONSOLE_OPTIONS: Record<keyof ConsoleOptions, OptionType> = {
  ...PORT_OPTIONS,
  ports: { wanted: "a list of names or of ports' options", accepts: Array.isArray },
  maxPorts: wholeNumber(1, MAX_PORTS),
  ...VIRTIO_OPTIONS,
};

export function checkSize(columns: number | undefined, rows: number | undefined): void {
  checkOptions("a terminal", { columns, rows }, SIZE, ["columns", "rows"]);
}

export function checkPort(port: string | PortOptions): PortOptions {
  const options = typeof port === "string" ? { name: port } : port;
  checkOptions("a port", options, PORT_OPTIONS);
  const { input, output, socket, connect, columns, rows } = options;
  if ([input ?? output, socket, connect].filter((end) => end !== undefined).length > 1) {
    throw new InputError("a port takes only one of socket, connect, and input with output");
  }
  if (columns === undefined && rows === undefined) return options;
  if (!options.console) throw new InputError("only a port with console set has columns and rows");
  checkSize(columns, rows);
  return options;
}
