/** A ready-made Linux guest, assembled from Debian's unmodified i386 packages. */

import { join } from "node:path";
import { InputError } from "../runtime/errors.ts";
import { alignUp, MIB } from "../runtime/size.ts";
import { Apt, MissingToolError } from "./apt.ts";
import { cached, type CacheOptions, defaultCache, writeDurably } from "./cache.ts";
import { baseLayer, packageLayer, RECIPE, SHELL_PACKAGE } from "./root.ts";

/** What `linuxGuest` builds, and how. */
export interface LinuxGuestOptions {
  /** Debian packages to add, with all that they depend on. */
  packages?: readonly string[];
  /** Which of Debian's kernels; `686` unless given. */
  kernel?: "686" | "686-pae";
  /** The folder of built guests; `$RINGSIDE_CACHE`, or else `~/.cache/ringside`, unless given. */
  cache?: string;
  /** An apt sources file to use in place of the host's; `$RINGSIDE_APT_SOURCES` unless given. */
  sources?: string;
  /** Hears of each step of a build. Unless given, steps go to stderr; `false` hides them. */
  progress?: ((message: string) => void) | false;
  /** Has `Vm.create` start from a cached snapshot of the booted guest, which it makes if need be. */
  booted?: boolean;
  /** Cancels a build. */
  signal?: AbortSignal;
}

/** Options to spread into those of `Vm.create`. */
export interface LinuxGuest {
  /** The path of the bzImage. */
  kernel: string;
  /** The path of the root file system, a cpio archive. */
  initrd: string;
  /** Puts the console on the serial port, and keeps the kernel at its linked addresses. */
  cmdline: string;
  /** In bytes: enough for the packages, and for work besides. */
  memory: number;
  /** Adds the channel that `vm.exec` uses. */
  agent: true;
  /** With `booted`, where the snapshots go. */
  bootCache?: string;
}

const KERNELS = ["686", "686-pae"];
const OPTION_NAMES = ["packages", "kernel", "cache", "sources", "progress", "booted", "signal"];
/** The kernel's tests of its own cryptography would be most of the boot. */
const CMDLINE = "console=ttyS0 quiet nokaslr mitigations=off noisapnp cryptomgr.notests";
const KERNEL_FILE = "vmlinuz";
const INITRD_FILE = "initrd.cpio";
const MEMORY_FILE = "memory";
const BOOTED_FILE = "booted";

const BASE_MEMORY = 256 * MIB;
const MEMORY_STEP = 64 * MIB;
/** At boot RAM holds the archive, and the unpacked files may fill only half of the rest. */
const MEMORY_PER_PACKAGE_BYTE = 3;

/** Debian's rule for names, less a final `-`, which apt would read as "remove this". */
const PACKAGE_NAME = /^[a-z0-9][a-z0-9+.-]*[a-z0-9+]$/;

type Build = CacheOptions & Pick<LinuxGuestOptions, "sources">;

/**
 * Debian's kernel and busybox, which boot to a `guest# ` prompt on the console. The first call
 * builds the guest through apt, with no need for root; later calls only read the cache.
 *
 * ```ts
 * await using vm = await Vm.create(await linuxGuest({ packages: ["jq"] }));
 * ```
 */
export async function linuxGuest(options: LinuxGuestOptions = {}): Promise<LinuxGuest> {
  checkOptions(options);
  const { kernel = "686", packages = [], progress = showProgress, sources, signal } = options;
  signal?.throwIfAborted();
  const cache = options.cache ?? defaultCache();
  const build = { cache, sources, signal, progress: progress || (() => {}) };
  // The base has busybox already, and its two packages exclude each other.
  const added = [...new Set(packages)].filter((name) => !/^busybox(-static)?$/.test(name)).sort();
  const folder = await guestFolder(kernel, added, build);
  return {
    kernel: join(folder, KERNEL_FILE),
    initrd: join(folder, INITRD_FILE),
    cmdline: CMDLINE,
    memory: Number(await Deno.readTextFile(join(folder, MEMORY_FILE))),
    agent: true,
    ...options.booted && { bootCache: join(folder, BOOTED_FILE) },
  };
}

function checkOptions(options: LinuxGuestOptions): void {
  const { kernel = "686", packages = [] } = options;
  const unknown = Object.keys(options).find((name) => !OPTION_NAMES.includes(name));
  if (unknown) {
    throw new InputError(`linuxGuest has no option ${unknown}; it has ${OPTION_NAMES.join(", ")}`);
  }
  if (!KERNELS.includes(kernel)) {
    throw new InputError(
      `there is no kernel ${JSON.stringify(kernel)}; use ${KERNELS.join(" or ")}`,
    );
  }
  if (!Array.isArray(packages)) {
    throw new InputError(`packages is ${JSON.stringify(packages)}; give a list, such as ["jq"]`);
  }
  for (const name of packages) {
    if (typeof name === "string" && PACKAGE_NAME.test(name)) continue;
    throw new InputError(
      `${JSON.stringify(name)} is not a Debian package name; ` +
        "one has lower-case letters, digits, and + - . only",
    );
  }
}

async function guestFolder(kernel: string, packages: string[], build: Build): Promise<string> {
  const name = `linux-${kernel}-${await fingerprint([RECIPE, packages])}`;
  return cached(name, build, async (output, scratch) => {
    const sources = build.sources ?? Deno.env.get("RINGSIDE_APT_SOURCES");
    build.progress(`building ${name} (${[`Linux ${kernel}`, ...packages].join(", ")}), once only`);
    try {
      const apt = await Apt.open({ ...build, sources, folder: scratch });
      if (packages.length === 0) await buildBase(output, apt, kernel);
      else await buildWithPackages(output, apt, packages, () => guestFolder(kernel, [], build));
    } catch (error) {
      if (!(error instanceof MissingToolError)) throw error;
      throw new InputError(
        `building the Linux guest needs ${error.message}, which is not installed; bring your own ` +
          `kernel (ringside run KERNEL --initrd FILE), or build the guest on Debian 12 and copy ` +
          `its cached folder ${name} into ${build.cache}`,
      );
    }
  });
}

async function buildBase(output: string, apt: Apt, flavour: string): Promise<void> {
  const image = await apt.kernelPackage(`linux-image-${flavour}`);
  const release = image.slice("linux-image-".length);
  const folders = await apt.unpack([image, "busybox-static"]);
  const kernel = folders.get(image)!;
  const layer = await baseLayer(kernel, release, folders.get("busybox-static")!);
  await writeGuest(output, join(kernel, `boot/vmlinuz-${release}`), layer.toCpio(), BASE_MEMORY);
}

async function buildWithPackages(
  output: string,
  apt: Apt,
  packages: string[],
  baseFolder: () => Promise<string>,
): Promise<void> {
  // Packages come first, so that a misspelt name is found before the kernel is fetched.
  const needed = await apt.withDependencies([SHELL_PACKAGE, ...packages]);
  const layer = await packageLayer(await apt.unpack(needed));
  const base = await baseFolder();
  // Linux unpacks archives that follow one another, the later over the earlier.
  const initrd = [await Deno.readFile(join(base, INITRD_FILE)), ...layer.toCpio()];
  const memory = alignUp(BASE_MEMORY + layer.unpackedSize * MEMORY_PER_PACKAGE_BYTE, MEMORY_STEP);
  await writeGuest(output, join(base, KERNEL_FILE), initrd, memory);
}

async function writeGuest(
  folder: string,
  kernelPath: string,
  initrd: Iterable<Uint8Array>,
  memory: number,
): Promise<void> {
  await writeDurably(join(folder, KERNEL_FILE), [await Deno.readFile(kernelPath)]);
  await writeDurably(join(folder, INITRD_FILE), initrd);
  await writeDurably(join(folder, MEMORY_FILE), [new TextEncoder().encode(`${memory}\n`)]);
}

async function fingerprint(value: unknown): Promise<string> {
  const bytes = new TextEncoder().encode(JSON.stringify(value));
  return new Uint8Array(await crypto.subtle.digest("SHA-256", bytes), 0, 6).toHex();
}

function showProgress(message: string): void {
  console.error("ringside: %s", message);
}
