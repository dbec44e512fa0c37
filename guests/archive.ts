/** A file tree in memory, and its form as the cpio archive that Linux unpacks at boot. */

import { alignUp, PAGE_SIZE } from "../runtime/size.ts";

const DIRECTORY = 0o040000;
const REGULAR_FILE = 0o100000;
const SYMBOLIC_LINK = 0o120000;
const PERMISSION_BITS = 0o7777;
export const RECORD_ALIGNMENT = 4;

const encoder = new TextEncoder();

interface Entry {
  readonly mode: number;
  readonly content: Uint8Array;
}

/** Paths have no leading slash. All belongs to root, and a later entry replaces an earlier. */
export class Archive {
  readonly #entries = new Map<string, Entry>();

  addDirectory(path: string, permissions = 0o755): void {
    this.#add(path, DIRECTORY, permissions, "");
  }

  addFile(path: string, content: string | Uint8Array, permissions = 0o644): void {
    this.#add(path, REGULAR_FILE, permissions, content);
  }

  addLink(path: string, target: string): void {
    this.#add(path, SYMBOLIC_LINK, 0o777, target);
  }

  has(path: string): boolean {
    return this.#entries.has(path);
  }

  /** The guest memory that the unpacked files take, in bytes. */
  get unpackedSize(): number {
    return this.#entries.values().reduce(
      (total, { content }) => total + alignUp(content.length, PAGE_SIZE),
      0,
    );
  }

  /** The archive in the "newc" format, in pieces. Folders precede what they hold. */
  *toCpio(): Generator<Uint8Array> {
    for (const [path, entry] of this.#entries) yield* record(path, entry);
    yield* record("TRAILER!!!", { mode: 0, content: new Uint8Array() });
  }

  #add(path: string, type: number, permissions: number, content: string | Uint8Array): void {
    const slash = path.lastIndexOf("/");
    if (slash > 0 && !this.has(path.slice(0, slash))) this.addDirectory(path.slice(0, slash));
    this.#entries.set(path, {
      mode: type | (permissions & PERMISSION_BITS),
      content: typeof content === "string" ? encoder.encode(content) : content,
    });
  }
}

/** See Documentation/driver-api/early-userspace/buffer-format.rst in Linux. */
function record(path: string, { mode, content }: Entry): Uint8Array[] {
  const nameSize = encoder.encode(path).length + 1;
  const fields = {
    inode: 0,
    mode,
    user: 0,
    group: 0,
    links: 1,
    modified: 0,
    size: content.length,
    major: 0,
    minor: 0,
    deviceMajor: 0,
    deviceMinor: 0,
    nameSize,
    checksum: 0,
  };
  const digits = Object.values(fields).map((value) => value.toString(16).padStart(8, "0"));
  const header = encoder.encode(`070701${digits.join("")}${path}\0`);
  return [header, content].flatMap((
    part,
  ) => [part, new Uint8Array(alignUp(part.length, RECORD_ALIGNMENT) - part.length)]);
}
