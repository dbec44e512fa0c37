/** Each FUSE operation: its arguments off the wire, the work on the share, and its answer. */

import type { Stats } from "node:fs";
import { concat } from "../../runtime/bytes.ts";
import { alignUp, MIB, PAGE_SIZE } from "../../runtime/size.ts";
import { FileError } from "./errno.ts";
import { LONGEST_NAME } from "./jail.ts";
import type { Node } from "./nodes.ts";
import * as fuse from "./protocol.ts";
import { encode, type Fields, type Operation, type Request } from "./protocol.ts";
import type { Entry, Listed, Share } from "./share.ts";

/** The most that one READ or WRITE moves. */
export const MAX_TRANSFER = MIB;
/** How long the guest may trust what it is told, and so how late it sees the host's changes. */
const CACHE_SECONDS = 1;
const NS_PER_MS = 1e6;
const FILE_TYPE = { mask: 0o170000, regular: 0o100000, shift: 12 };
const INIT_FLAG = {
  asyncRead: 1 << 0,
  bigWrites: 1 << 5,
  autoInvalidateData: 1 << 12,
  readdirPlus: 1 << 13,
  parallelDirops: 1 << 18,
  maxPages: 1 << 22,
};
const INIT_FLAGS = Object.values(INIT_FLAG).reduce((all, flag) => all | flag);

export type Answer = Uint8Array | void;
type Handler = (share: Share, request: Request) => Answer | Promise<Answer>;

/** What is not here gets ENOSYS, and Linux then does without it. */
export const OPERATIONS: Partial<Record<Operation, Handler>> = {
  INIT: init,
  DESTROY: (share) => share.clear(),
  INTERRUPT: () => {},
  FORGET: (share, request) =>
    share.nodes.forget(request.header.node, request.fields(fuse.FORGET_IN).lookups),
  BATCH_FORGET(share: Share, request: Request): void {
    for (let { count } = request.fields(fuse.BATCH_FORGET_IN); count > 0; count--) {
      const { node, lookups } = request.fields(fuse.FORGET_ONE);
      share.nodes.forget(node, lookups);
    }
  },

  LOOKUP: (share, request) => entryOut(share.lookup(subject(share, request), request.name())),
  GETATTR: (share, request) => attrOut(share.stat(subject(share, request))),
  SETATTR: setAttributes,
  READLINK: (share, request) => new TextEncoder().encode(share.readLink(subject(share, request))),
  STATFS: statfs,

  SYMLINK: (share, request) =>
    entryOut(share.makeLink(subject(share, request), request.name(), request.text())),
  MKDIR(share: Share, request: Request): Answer {
    const { mode } = request.fields(fuse.MKDIR_IN);
    return entryOut(share.makeFolder(subject(share, request), request.name(), mode));
  },
  MKNOD(share: Share, request: Request): Answer {
    const { mode } = request.fields(fuse.MKNOD_IN);
    if ((mode & FILE_TYPE.mask) !== FILE_TYPE.regular) throw new FileError("EPERM");
    const made = share.create(subject(share, request), request.name(), mode);
    share.handles.release(made.handle);
    return entryOut(made);
  },
  LINK(share: Share, request: Request): Answer {
    const existing = share.nodes.get(request.fields(fuse.NODE_IN).node);
    return entryOut(share.makeHardLink(subject(share, request), request.name(), existing));
  },
  UNLINK: (share, request) => share.remove(subject(share, request), request.name(), "file"),
  RMDIR: (share, request) => share.remove(subject(share, request), request.name(), "folder"),
  RENAME: (share, request) => rename(share, request, { ...request.fields(fuse.NODE_IN), flags: 0 }),
  RENAME2: (share, request) => rename(share, request, request.fields(fuse.RENAME2_IN)),

  CREATE: create,
  OPEN(share: Share, request: Request): Answer {
    const writable = (request.fields(fuse.OPEN_IN).flags & fuse.OPEN_FLAG.access) !== 0;
    return openOut(share.open(subject(share, request), writable));
  },
  OPENDIR: (share, request) => openOut(share.open(subject(share, request), false)),
  READ(share: Share, request: Request): Answer {
    const { handle, offset, size } = transfer(request);
    return share.read(share.handles.get(handle), offset, size);
  },
  WRITE(share: Share, request: Request): Answer {
    const { handle, offset, size } = transfer(request);
    const written = share.write(share.handles.get(handle), offset, request.take(size));
    return encode(fuse.WRITE_OUT, { size: written });
  },
  READDIR: (share, request) => readFolder(share, request, false),
  READDIRPLUS: (share, request) => readFolder(share, request, true),
  FSYNC: sync,
  FSYNCDIR: sync,
  RELEASE: release,
  RELEASEDIR: release,
};

function subject(share: Share, request: Request): Node {
  return share.nodes.get(request.header.node);
}

function init(share: Share, request: Request): Answer {
  const { major, minor, readahead, flags } = request.fields(fuse.INIT_IN);
  if (major < fuse.VERSION.major) throw new FileError("EPROTO");
  share.clear();
  return encode(fuse.INIT_OUT, {
    major: fuse.VERSION.major,
    minor: Math.min(minor, fuse.VERSION.minor),
    readahead,
    flags: flags & INIT_FLAGS,
    maxWrite: MAX_TRANSFER,
    timeGrain: NS_PER_MS,
    maxPages: MAX_TRANSFER / PAGE_SIZE,
  }, fuse.INIT_OUT_SIZE);
}

/** The host's owners mean nothing in the guest, where everything belongs to root. */
function attributes(stats: Stats): Partial<Fields<typeof fuse.ATTR>> {
  const { ino, size, blocks, mode, nlink } = stats;
  const [[atime, atimeNs], [mtime, mtimeNs], [ctime, ctimeNs]] = [
    stats.atimeMs,
    stats.mtimeMs,
    stats.ctimeMs,
  ].map((ms) => [Math.floor(ms / 1000), (ms - Math.floor(ms / 1000) * 1000) * NS_PER_MS]);
  return { ino, size, blocks, mode, nlink, atime, atimeNs, mtime, mtimeNs, ctime, ctimeNs };
}

function attrOut(stats: Stats): Uint8Array {
  return encode(fuse.ATTR_OUT, { attrValid: CACHE_SECONDS, ...attributes(stats) });
}

function entryOut({ node, stats }: Entry): Uint8Array {
  const validity = { entryValid: CACHE_SECONDS, attrValid: CACHE_SECONDS };
  return encode(fuse.ENTRY_OUT, { node: node.id, ...validity, ...attributes(stats) });
}

function openOut(handle: number): Uint8Array {
  return encode(fuse.OPEN_OUT, { handle });
}

function setAttributes(share: Share, request: Request): Answer {
  const node = subject(share, request);
  const wanted = request.fields(fuse.SETATTR_IN);
  const given = (field: keyof typeof fuse.SET, value = wanted[field]): number | undefined =>
    wanted.valid & fuse.SET[field] ? value : undefined;
  const time = (field: "atime" | "mtime"): number | undefined =>
    given(field, wanted[field] * 1000 + Math.floor(wanted[`${field}Ns`] / NS_PER_MS));
  const changes = {
    mode: given("mode"),
    size: given("size"),
    atime: time("atime"),
    mtime: time("mtime"),
  };
  share.change(node, changes, given("handle") ? share.handles.get(wanted.handle) : undefined);
  return attrOut(share.stat(node));
}

function statfs(share: Share): Answer {
  const { blocks, bfree, bavail, files, ffree, bsize = PAGE_SIZE } = share.space() ?? {};
  const values = { blocks, bfree, bavail, files, ffree, bsize, frsize: bsize };
  return encode(fuse.STATFS_OUT, { ...values, nameLength: LONGEST_NAME }, fuse.STATFS_OUT_SIZE);
}

function rename(share: Share, request: Request, to: { node: number; flags: number }): void {
  if (to.flags & ~fuse.RENAME_NOREPLACE) throw new FileError("EINVAL");
  const [parent, newParent] = [subject(share, request), share.nodes.get(to.node)];
  share.rename(parent, request.name(), newParent, request.name(), to.flags === 0);
}

function create(share: Share, request: Request): Answer {
  const { flags, mode } = request.fields(fuse.CREATE_IN);
  try {
    const made = share.create(subject(share, request), request.name(), mode);
    return concat([entryOut(made), openOut(made.handle)]);
  } catch (error) {
    // The host made the file since the guest looked. ESTALE has Linux look again, and open it.
    const lostRace = (error as FileError).code === "EEXIST" && !(flags & fuse.OPEN_FLAG.exclusive);
    throw lostRace ? new FileError("ESTALE") : error;
  }
}

function transfer(request: Request): Fields<typeof fuse.TRANSFER_IN> {
  const fields = request.fields(fuse.TRANSFER_IN);
  if (fields.offset < 0 || fields.size > MAX_TRANSFER) throw new FileError("EINVAL");
  if (!Number.isSafeInteger(fields.offset + fields.size)) throw new FileError("EFBIG");
  return fields;
}

/** With `plus`, each name comes looked up, but for the dots, whose entries stay blank. */
function readFolder(share: Share, request: Request, plus: boolean): Answer {
  const { handle, offset, size } = transfer(request);
  const open = share.handles.get(handle);
  const parts: Uint8Array[] = [];
  let room = size;
  share.list(open, offset, (listed) => {
    const { name, stats, isDots } = listed;
    const dirent = direntOf(listed);
    room -= dirent.length + (plus ? fuse.sizeOf(fuse.ENTRY_OUT) : 0);
    if (room < 0) return false;
    if (plus && isDots) parts.push(encode(fuse.ENTRY_OUT, {}));
    else if (plus) {
      parts.push(entryOut({ node: share.nodes.remember(open.node, name, stats), stats }));
    }
    parts.push(dirent);
    return true;
  });
  return concat(parts);
}

function direntOf({ name, stats: { ino, mode }, next }: Listed): Uint8Array {
  const text = new TextEncoder().encode(name);
  const start = fuse.sizeOf(fuse.DIRENT);
  const fields = { ino, next, nameLength: text.length, type: mode >> FILE_TYPE.shift };
  const dirent = encode(fuse.DIRENT, fields, alignUp(start + text.length, fuse.DIRENT_ALIGNMENT));
  dirent.set(text, start);
  return dirent;
}

function sync(share: Share, request: Request): Promise<void> {
  return share.sync(share.handles.get(request.fields(fuse.HANDLE_IN).handle));
}

function release(share: Share, request: Request): void {
  share.handles.release(request.fields(fuse.HANDLE_IN).handle);
}
