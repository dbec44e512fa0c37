/** FUSE on the wire, as Linux's `linux/fuse.h` has it at version 7.31. */

import { viewOf } from "../../runtime/bytes.ts";
import type { ChainReader } from "../virtio/definition.ts";
import { FileError } from "./errno.ts";
import { isPlainName, LONGEST_NAME } from "./jail.ts";

export const VERSION = { major: 7, minor: 31 };

/** Each field's width in bytes (2, 4 or 8), in order. */
type Layout = Readonly<Record<string, number>>;
export type Fields<Of extends Layout> = Record<keyof Of, number>;

export const IN_HEADER = { length: 4, opcode: 4, unique: 8, node: 8, ids: 8, process: 8 } as const;
export const OUT_HEADER = { length: 4, error: 4, unique: 8 } as const;
/** Where both headers have the number that pairs an answer with its request. */
export const UNIQUE = { start: 8, end: 16 };

export const INIT_IN = { major: 4, minor: 4, readahead: 4, flags: 4 } as const;
export const INIT_OUT = {
  ...INIT_IN,
  background: 2,
  congestion: 2,
  maxWrite: 4,
  timeGrain: 4,
  maxPages: 2,
} as const;
export const INIT_OUT_SIZE = 64;

const TIMES = { atime: 8, mtime: 8, ctime: 8, atimeNs: 4, mtimeNs: 4, ctimeNs: 4 } as const;
export const ATTR = {
  ...{ ino: 8, size: 8, blocks: 8, ...TIMES, mode: 4, nlink: 4 },
  ...{ uid: 4, gid: 4, rdev: 4, blksize: 4, flags: 4 },
} as const;
export const ATTR_OUT = { attrValid: 8, attrValidNs: 4, padding: 4, ...ATTR } as const;
export const ENTRY_OUT = {
  ...{ node: 8, generation: 8, entryValid: 8, attrValid: 8, entryValidNs: 4, attrValidNs: 4 },
  ...ATTR,
} as const;
export const SETATTR_IN = {
  ...{ valid: 4, padding: 4, handle: 8, size: 8, lockOwner: 8 },
  ...{ ...TIMES, mode: 4 },
} as const;
export const SET = { mode: 1, size: 8, atime: 16, mtime: 32, handle: 64 };

export const HANDLE_IN = { handle: 8 } as const;
export const NODE_IN = { node: 8 } as const;
export const FORGET_IN = { lookups: 8 } as const;
export const BATCH_FORGET_IN = { count: 4, padding: 4 } as const;
export const FORGET_ONE = { node: 8, lookups: 8 } as const;
export const MKNOD_IN = { mode: 4, rdev: 4, umask: 4, padding: 4 } as const;
export const MKDIR_IN = { mode: 4, umask: 4 } as const;
export const RENAME2_IN = { node: 8, flags: 4, padding: 4 } as const;
export const RENAME_NOREPLACE = 1;
export const OPEN_IN = { flags: 4 } as const;
export const OPEN_FLAG = { access: 3, exclusive: 0o200 };
export const CREATE_IN = { flags: 4, mode: 4, umask: 4, padding: 4 } as const;
export const OPEN_OUT = { handle: 8, flags: 4, padding: 4 } as const;
/** Of READ, WRITE and both kinds of READDIR. */
export const TRANSFER_IN = { handle: 8, offset: 8, size: 4, how: 4, owner: 8, flags: 8 } as const;
export const WRITE_OUT = { size: 4, padding: 4 } as const;
export const DIRENT = { ino: 8, next: 8, nameLength: 4, type: 4 } as const;
export const DIRENT_ALIGNMENT = 8;
export const STATFS_OUT = {
  ...{ blocks: 8, bfree: 8, bavail: 8, files: 8, ffree: 8 },
  ...{ bsize: 4, nameLength: 4, frsize: 4 },
} as const;
export const STATFS_OUT_SIZE = 80;

const OPCODE = {
  ...{ LOOKUP: 1, FORGET: 2, GETATTR: 3, SETATTR: 4, READLINK: 5, SYMLINK: 6, MKNOD: 8, MKDIR: 9 },
  ...{ UNLINK: 10, RMDIR: 11, RENAME: 12, LINK: 13, OPEN: 14, READ: 15, WRITE: 16, STATFS: 17 },
  ...{ RELEASE: 18, FSYNC: 20, SETXATTR: 21, GETXATTR: 22, LISTXATTR: 23, REMOVEXATTR: 24 },
  ...{ FLUSH: 25, INIT: 26, OPENDIR: 27, READDIR: 28, RELEASEDIR: 29, FSYNCDIR: 30, CREATE: 35 },
  ...{ INTERRUPT: 36, DESTROY: 38, IOCTL: 39, BATCH_FORGET: 42, FALLOCATE: 43, READDIRPLUS: 44 },
  ...{ RENAME2: 45, LSEEK: 46, COPY_FILE_RANGE: 47, SYNCFS: 50 },
};
export type Operation = keyof typeof OPCODE;
const OPERATIONS = new Map(Object.entries(OPCODE).map(([name, code]) => [code, name as Operation]));

const NAME_DECODER = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });

export function sizeOf(layout: Layout): number {
  return Object.values(layout).reduce((sum: number, width) => sum + width, 0);
}

/** What `values` leaves out is zero. */
export function encode<Of extends Layout>(
  layout: Of,
  values: Partial<Fields<Of>>,
  size: number = sizeOf(layout),
): Uint8Array {
  const bytes = new Uint8Array(size);
  const view = viewOf(bytes);
  let offset = 0;
  for (const name in layout) {
    const [width, value] = [layout[name], values[name] ?? 0];
    if (width === 8) view.setBigInt64(offset, BigInt(value), true);
    else if (width === 4) view.setUint32(offset, value, true);
    else view.setUint16(offset, value, true);
    offset += width;
  }
  return bytes;
}

/** A request, read from front to back. One that ends early throws EINVAL. */
export class Request {
  readonly header: Fields<typeof IN_HEADER>;
  readonly operation: Operation | undefined;
  #offset = 0;

  constructor(readonly bytes: Uint8Array) {
    this.header = this.fields(IN_HEADER);
    this.operation = OPERATIONS.get(this.header.opcode);
  }

  take(length: number): Uint8Array {
    if (length < 0 || this.#offset + length > this.bytes.length) throw new FileError("EINVAL");
    return this.bytes.subarray(this.#offset, this.#offset += length);
  }

  fields<Of extends Layout>(layout: Of): Fields<Of> {
    const view = viewOf(this.take(sizeOf(layout)));
    const values = {} as Fields<Of>;
    let offset = 0;
    for (const name in layout) {
      const wide = layout[name] === 8;
      values[name] = wide ? Number(view.getBigInt64(offset, true)) : view.getUint32(offset, true);
      offset += layout[name];
    }
    return values;
  }

  text(): string {
    const bytes = this.take(this.bytes.indexOf(0, this.#offset) + 1 - this.#offset);
    try {
      return NAME_DECODER.decode(bytes.subarray(0, -1));
    } catch {
      throw new FileError("EILSEQ");
    }
  }

  name(): string {
    const start = this.#offset;
    const name = this.text();
    if (this.#offset - start > LONGEST_NAME + 1) throw new FileError("ENAMETOOLONG");
    if (!isPlainName(name)) throw new FileError("EINVAL");
    return name;
  }
}

/** For the requests that name something, what comes before the name. */
const BEFORE_NAME: Partial<Record<Operation, Layout>> = {
  ...{ LOOKUP: {}, UNLINK: {}, RMDIR: {}, SYMLINK: {}, MKNOD: MKNOD_IN, MKDIR: MKDIR_IN },
  ...{ CREATE: CREATE_IN, LINK: NODE_IN, RENAME: NODE_IN, RENAME2: RENAME2_IN },
};
const SUMMARIZED_BYTES = 512;

export function summarize(chain: ChainReader, answer?: Uint8Array): string {
  if (chain.readableLength < sizeOf(IN_HEADER)) return "malformed: the header is cut short";
  const request = new Request(chain.read(SUMMARIZED_BYTES));
  const error = answer && answer.length >= sizeOf(OUT_HEADER) && -viewOf(answer).getInt32(4, true);
  const operation = request.operation ?? `opcode ${request.header.opcode}`;
  const outcome = error ? `: errno ${error}` : "";
  return `${operation}${details(request)} on node ${request.header.node}${outcome}`;
}

function details(request: Request): string {
  const { operation } = request;
  try {
    if (operation === "READ" || operation === "WRITE") {
      const { size, offset } = request.fields(TRANSFER_IN);
      return ` ${size} bytes at ${offset}`;
    }
    const before = operation && BEFORE_NAME[operation];
    if (!before) return "";
    request.fields(before);
    return ` ${JSON.stringify(request.text())}`;
  } catch {
    return "";
  }
}
