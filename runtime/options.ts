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

export const PLATFORMS = ["pc", "lguest"] as const;
/** A board. */
export type Platform = typeof PLATFORMS[number];

/** How to make a machine. */
export interface VmOptions {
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
  platform?: Platform;
  /** Devices and other modules, to add to the board or to take the place of its own. */
  modules?: readonly Module[];
  /** Pauses the guest when a driver first breaks a rule. */
  pauseOnFinding?: boolean;
}

const DEFAULT_MEMORY = 256 * MIB;
/** The firmware's tables lie just below 1 MiB, and device windows start at 3 GiB. */
const MIN_MEMORY = MIB;
export const MAX_MEMORY = 3 * GIB;

/** Each option's check, which throws an InputError. */
const CHECKS: Record<keyof VmOptions, (value: unknown, name: string) => void> = {
  kernel: checkFile,
  initrd: checkFile,
  bootModules: eachOf(checkBootModule),
  cmdline: checkText,
  memory: memorySize,
  platform: checkPlatform,
  modules: eachOf(checkModule),
  pauseOnFinding: checkFlag,
};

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

type Check = (value: unknown, name: string) => void;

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
  if (value instanceof URL || value instanceof Uint8Array) return;
  if (typeof value !== "string" || value === "" || value.includes("\0")) {
    throw mismatch(name, value, "a path, a URL or a Uint8Array");
  }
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

function checkPlatform(value: unknown, name: string): void {
  if (!PLATFORMS.includes(value as Platform)) throw mismatch(name, value, '"pc" or "lguest"');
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
