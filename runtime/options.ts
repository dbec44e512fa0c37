/** What `Vm.create` takes, and the checks on it. */

import { InputError } from "./errors.ts";
import type { Module } from "./module.ts";
import { alignUp, formatSize, GIB, MIB, PAGE_SIZE, parseSize } from "./size.ts";

/** A file: its path, its URL or its content. */
export type FileSource = string | URL | Uint8Array;

/** A file that a Multiboot kernel finds in memory. */
export interface BootModule {
  file: FileSource;
  /** The module's string; by default, its path. */
  cmdline?: string;
}

const PLATFORMS = ["pc", "lguest"] as const;

/** What every machine takes, a replay included. */
export interface ReplayOptions {
  /** Devices and other modules, to add to the board or to take the place of its own. */
  modules?: readonly Module[];
  /** Lets the machine go backwards. A size, such as `1G`, bounds its memory in place of 256M. */
  history?: boolean | string | number;
  /** Pauses the guest when a driver first breaks a rule. */
  pauseOnFinding?: boolean;
}

/** What every machine takes that makes its own way. */
export interface LiveOptions extends ReplayOptions {
  /** The `virtual` clock counts instructions and skips idle time, so that a run repeats exactly. */
  clock?: "host" | "virtual";
  /** Fixes the guest's entropy. On the virtual clock it is 0 by default. */
  seed?: number;
  /** A file to record the run in, for `Vm.replay`. */
  record?: string | URL;
}

/** How to restore or fork a machine. */
export interface RestoreOptions extends LiveOptions {
  /** Whether the guest's date goes on from where it was `saved`, the default, or is the `host`'s. */
  wallClock?: "saved" | "host";
}

/** How to make a machine. */
export interface VmOptions extends LiveOptions {
  /** A bzImage, ELF or Multiboot kernel, compressed or not. Without one, the board is bare. */
  kernel?: FileSource;
  /** Linux's initial RAM disk. For a Multiboot kernel, its modules: `"file args,other"`. */
  initrd?: FileSource;
  /** Modules for a Multiboot or PVH kernel, after those of `initrd`. */
  bootModules?: readonly BootModule[];
  /** The kernel's command line. */
  cmdline?: string;
  /** Such as `256M` (the default), `1GiB` or a number of bytes; from 1M to 3G. */
  memory?: string | number;
  /** The board. */
  platform?: typeof PLATFORMS[number];
  /** More symbols for the guest: an ELF file or a System.map. */
  symbols?: FileSource;
  /** Adds the channel that `exec` needs. `linuxGuest` sets it. */
  agent?: boolean;
  /** The start of the path of a cached, booted snapshot. `linuxGuest({ booted: true })` sets it. */
  bootCache?: string;
}

const DEFAULT_MEMORY = 256 * MIB;
/** The firmware's tables lie just below 1 MiB, and device windows start at 3 GiB. */
const MIN_MEMORY = MIB;
export const MAX_MEMORY = 3 * GIB;

const DEFAULT_HISTORY = 256 * MIB;
const LEAST_HISTORY = MIB;

/** Throws an InputError. */
type Check = (value: unknown, name: string) => void;

const REPLAY_CHECKS: Record<keyof ReplayOptions, Check> = {
  modules: eachOf(checkModule),
  history: historyLimit,
  pauseOnFinding: checkFlag,
};
const LIVE_CHECKS: Record<keyof LiveOptions, Check> = {
  ...REPLAY_CHECKS,
  clock: oneOf("host", "virtual"),
  seed: checkSeed,
  record: checkPath,
};
const RESTORE_CHECKS: Record<keyof RestoreOptions, Check> = {
  ...LIVE_CHECKS,
  wallClock: oneOf("saved", "host"),
};
const CHECKS: Record<keyof VmOptions, Check> = {
  kernel: checkFile,
  initrd: checkFile,
  bootModules: eachOf(checkBootModule),
  cmdline: checkText,
  memory: memorySize,
  platform: oneOf(...PLATFORMS),
  ...LIVE_CHECKS,
  symbols: checkFile,
  agent: checkFlag,
  bootCache: checkText,
};

export function checkRestoreOptions(
  options: RestoreOptions,
  caller: "Vm.restore" | "Vm.replay" | "fork",
  file?: FileSource,
): void {
  if (caller !== "fork") checkFile(file, `${caller}'s file`);
  checkFields(
    options,
    `${caller}'s options`,
    caller === "Vm.replay" ? REPLAY_CHECKS : RESTORE_CHECKS,
  );
}

export function checkOptions(options: VmOptions): void {
  checkFields(options, "Vm.create's argument", CHECKS);
  if (options.kernel !== undefined) return;
  for (const name of ["initrd", "bootModules", "cmdline"] as const) {
    if (options[name]) throw new InputError(`${name} was given without a kernel; add one`);
  }
}

/** The size of RAM in bytes, rounded up to a whole page. */
export function memorySize(memory: unknown = DEFAULT_MEMORY): number {
  const size = parseSize(memory);
  if (size === undefined) throw mismatch("memory", memory, "a size such as 256M or 1GiB");
  if (size < MIN_MEMORY || size > MAX_MEMORY) {
    throw new InputError(
      `${formatSize(size)} of memory is too ${size < MIN_MEMORY ? "little" : "much"}; ` +
        `give from ${formatSize(MIN_MEMORY)} to ${formatSize(MAX_MEMORY)}, such as 256M`,
    );
  }
  return alignUp(size, PAGE_SIZE);
}

/** The bytes that the history may take, or undefined if there is to be none. */
export function historyLimit(history: unknown = false): number | undefined {
  if (typeof history === "boolean") return history ? DEFAULT_HISTORY : undefined;
  const size = parseSize(history) ?? 0;
  if (size < LEAST_HISTORY) throw mismatch("history", history, "true, or a size from 1M up");
  return size;
}

export function checkPath(value: unknown, name: string): void {
  if (value instanceof URL ? value.protocol === "file:" : isPath(value)) return;
  throw mismatch(name, value, "a path or a file URL");
}

function isPath(value: unknown): boolean {
  return typeof value === "string" && value !== "" && !value.includes("\0");
}

function checkFields(value: unknown, name: string, checks: Record<string, Check>): void {
  if (value instanceof Promise) throw new InputError(`${name} is a promise; await it first`);
  const known = Object.keys(checks).join(", ");
  if (Object.prototype.toString.call(value) !== "[object Object]") {
    throw mismatch(name, value, `an object with ${known}`);
  }
  for (const [key, field] of Object.entries(value as object)) {
    if (!Object.hasOwn(checks, key)) {
      throw new InputError(`unknown option ${JSON.stringify(key)}; the options are ${known}`);
    }
    if (field !== undefined) checks[key](field, key);
  }
}

function eachOf(check: Check): Check {
  return (value, name) => {
    if (!Array.isArray(value)) throw mismatch(name, value, "an array");
    for (const [index, item] of value.entries()) check(item, `${name}[${index}]`);
  };
}

function checkFile(value: unknown, name: string): void {
  if (value instanceof URL || value instanceof Uint8Array || isPath(value)) return;
  throw mismatch(name, value, "a path, a URL or a Uint8Array");
}

function checkFlag(value: unknown, name: string): void {
  if (typeof value !== "boolean") throw mismatch(name, value, "true or false");
}

function checkText(value: unknown, name: string): void {
  if (typeof value !== "string" || value.includes("\0")) {
    throw mismatch(name, value, "a string without NUL characters");
  }
}

function checkBootModule(value: unknown, name: string): void {
  checkFields(value, name, { file: () => {}, cmdline: checkText });
  checkFile((value as BootModule).file, `${name}.file`);
}

function checkSeed(value: unknown, name: string): void {
  if (!Number.isSafeInteger(value) || (value as number) < 0) {
    throw mismatch(name, value, "a whole number from 0 up");
  }
}

function oneOf(...choices: string[]): Check {
  return (value, name) => {
    if (choices.includes(value as string)) return;
    throw mismatch(name, value, choices.map((choice) => `"${choice}"`).join(" or "));
  };
}

function checkModule(value: unknown, name: string): void {
  if (typeof value === "function") {
    throw new InputError(`${name} is a function; call it to make a module: ${value.name}(…)`);
  }
  const module = value as Partial<Module> | undefined;
  if (typeof module?.name !== "string" || typeof module.setup !== "function") {
    throw mismatch(name, value, "a module, with a name and a setup function");
  }
  for (const list of ["provides", "needs"] as const) {
    eachOf(checkText)(module[list] ?? [], `${name}.${list}`);
  }
}

function mismatch(name: string, value: unknown, wanted: string): InputError {
  const limits = { depth: 0, breakLength: Infinity, iterableLimit: 4, strAbbreviateSize: 40 };
  const found = Deno.inspect(value, limits).replace(/\s+/g, " ");
  return new InputError(`${name} is ${found}; it must be ${wanted}`);
}
