/** Reads the files that a guest boots from. */

import { concat, hasSignature, viewOf } from "../bytes.ts";
import { InputError } from "../errors.ts";
import type { FileSource } from "../options.ts";
import { formatSize, GIB } from "../size.ts";

/** A file may outgrow the guest's memory by its debug information, which is not loaded. */
const ALWAYS_READ = GIB;

/** A file's content. Reading beyond its end is reported as the truncation that it is. */
export class BootFile {
  readonly bytes: Uint8Array;
  /** The path or URL as the user wrote it, or else the file's role. */
  readonly name: string;
  readonly #label: string;

  constructor(bytes: Uint8Array, name: string, label: string) {
    this.bytes = bytes;
    this.name = name;
    this.#label = label;
  }

  with(bytes: Uint8Array): BootFile {
    return new BootFile(bytes, this.name, this.#label);
  }

  /** `problem` goes on from the file's name, as in "is empty". */
  error(problem: string): InputError {
    return new InputError(`${this.#label} ${problem}`);
  }

  slice(offset: number, length: number): Uint8Array {
    if (offset + length <= this.bytes.length) return this.bytes.subarray(offset, offset + length);
    throw this.error(
      `is truncated: it has ${this.bytes.length} bytes and its headers call for at least ` +
        `${offset + length}; copy or build it again`,
    );
  }

  u8(offset: number): number {
    return this.slice(offset, 1)[0];
  }

  u16(offset: number): number {
    return viewOf(this.slice(offset, 2)).getUint16(0, true);
  }

  u32(offset: number): number {
    return viewOf(this.slice(offset, 4)).getUint32(0, true);
  }

  /** Reads `count` words in a row. */
  words(offset: number, count: number): number[] {
    return Array.from({ length: count }, (_, index) => this.u32(offset + 4 * index));
  }
}

/**
 * `role` is such as "kernel". `limit` bounds a source whose size is not known beforehand. Of a
 * local file that does not start with `signature`, only the start is read.
 */
export async function readFile(
  source: FileSource,
  role: string,
  limit: number,
  signature = "",
): Promise<BootFile> {
  if (source instanceof Uint8Array) return new BootFile(source, role, `the ${role}`);
  const name = String(source);
  const label = `the ${role} ${JSON.stringify(name.startsWith("data:") ? "data:…" : name)}`;
  try {
    const url = asUrl(source);
    const remote = url !== undefined && url.protocol !== "file:";
    const bytes = await (remote ? download(url, limit) : readLocal(url ?? name, limit, signature));
    return new BootFile(bytes, name, label);
  } catch (error) {
    throw new InputError(`${label} ${explain(error)}`, { cause: error });
  }
}

/** Tries something that the input may not allow, and need not. */
export async function unlessRefused<Result>(
  attempt: () => Result | Promise<Result>,
): Promise<Result | undefined> {
  try {
    return await attempt();
  } catch (error) {
    if (error instanceof InputError) return undefined;
    throw error;
  }
}

export function asUrl(source: string | URL): URL | undefined {
  if (source instanceof URL) return source;
  return /^(file|https?):\/\//.test(source) ? URL.parse(source) ?? undefined : undefined;
}

/** Gathers a stream, and throws a RangeError once it passes `limit`. */
export async function collect(
  chunks: AsyncIterable<Uint8Array>,
  limit: number,
): Promise<Uint8Array> {
  const parts: Uint8Array[] = [];
  let size = 0;
  for await (const chunk of chunks) {
    size += chunk.length;
    if (size > limit) throw tooLarge(limit);
    parts.push(chunk);
  }
  return concat(parts);
}

export function tooLarge(limit: number): RangeError {
  return new RangeError(`it holds more than ${formatSize(limit)}, too much for the guest's memory`);
}

export function firstLine(error: unknown): string {
  return (error instanceof Error ? error.message : String(error)).split("\n")[0];
}

async function readLocal(
  path: string | URL,
  limit: number,
  signature: string,
): Promise<Uint8Array> {
  const { isFile, isDirectory, size } = await Deno.stat(path);
  if (isDirectory) throw new Deno.errors.IsADirectory();
  const largest = Math.max(limit, ALWAYS_READ);
  if (size > largest) throw tooLarge(largest);
  using file = await Deno.open(path);
  const start = new Uint8Array(signature.length);
  let length = signature ? await file.read(start) ?? 0 : 0;
  if (!hasSignature(start, 0, signature.slice(0, length))) return start;

  // The size is only a hint, but to read into one buffer takes half the time of `Deno.readFile`.
  const bytes = new Uint8Array(Math.max(isFile ? size : 0, length) + 1);
  bytes.set(start.subarray(0, length));
  while (length < bytes.length) {
    const count = await file.read(bytes.subarray(length));
    if (count === null) return bytes.subarray(0, length);
    length += count;
  }
  return concat([bytes, await collect(file.readable, limit)]);
}

async function download(url: URL, limit: number): Promise<Uint8Array> {
  const response = await fetch(url);
  if (response.ok && response.body) return await collect(response.body, limit);
  await response.body?.cancel();
  throw new Error(`the server answered ${response.status} ${response.statusText}`);
}

function explain(error: unknown): string {
  if (error instanceof Deno.errors.NotFound) return "does not exist; give the path of a file";
  if (error instanceof Deno.errors.IsADirectory) return "is a directory; give the path of a file";
  return `cannot be read: ${firstLine(error)}`;
}
