/** The host's C library, for the few things that Deno cannot do. It is opened on first use. */

import { InputError } from "../../runtime/errors.ts";
import { mayUseFfi, openLibrary } from "./library.ts";

const SYMBOLS = {
  __errno_location: { parameters: [], result: "pointer" },
  strerror: { parameters: ["i32"], result: "pointer" },
  open: { parameters: ["buffer", "i32"], result: "i32" },
  close: { parameters: ["i32"], result: "i32" },
  read: { parameters: ["i32", "buffer", "usize"], result: "i32" },
  write: { parameters: ["i32", "buffer", "usize"], result: "i32" },
  ioctl: { parameters: ["i32", "usize", "buffer"], result: "i32" },
  ioctlValue: { name: "ioctl", parameters: ["i32", "usize", "usize"], result: "i32" },
  getsockname: { parameters: ["i32", "buffer", "buffer"], result: "i32" },
  socket: { parameters: ["i32", "i32", "i32"], result: "i32" },
  bind: { parameters: ["i32", "buffer", "u32"], result: "i32" },
  listen: { parameters: ["i32", "i32"], result: "i32" },
  accept4: { parameters: ["i32", "pointer", "pointer", "i32"], result: "i32" },
  connect: { parameters: ["i32", "buffer", "u32"], result: "i32" },
  socketpair: { parameters: ["i32", "i32", "i32", "buffer"], result: "i32" },
  sendmsg: { parameters: ["i32", "buffer", "i32"], result: "i32" },
  recvmsg: { parameters: ["i32", "buffer", "i32"], result: "i32" },
  fcntl: { parameters: ["i32", "i32", "i32"], result: "i32" },
  statx: { parameters: ["i32", "buffer", "i32", "u32", "buffer"], result: "i32" },
  memfd_create: { parameters: ["buffer", "u32"], result: "i32" },
  ftruncate: { parameters: ["i32", "i64"], result: "i32" },
  mmap: { parameters: ["usize", "usize", "i32", "i32", "i32", "i64"], result: "isize" },
  memcpy: { parameters: ["buffer", "pointer", "usize"], result: "void" },
  munmap: { parameters: ["usize", "usize"], result: "i32" },
  eventfd: { parameters: ["u32", "i32"], result: "i32" },
  poll: { parameters: ["buffer", "usize", "i32"], result: "i32" },
  pollInBackground: {
    name: "poll",
    parameters: ["buffer", "usize", "i32"],
    result: "i32",
    nonblocking: true,
  },
  getpagesize: { parameters: [], result: "i32" },
  preadv2: { parameters: ["i32", "buffer", "i32", "i64", "i32"], result: "i32" },
  pwritev: { parameters: ["i32", "buffer", "i32", "i64"], result: "i32" },
  // These are in the C library itself from glibc 2.34 on.
  aio_write: { parameters: ["buffer"], result: "i32", optional: true },
  aio_error: { parameters: ["buffer"], result: "i32", optional: true },
  aio_return: { parameters: ["buffer"], result: "i32", optional: true },
  aio_suspend: { parameters: ["buffer", "i32", "buffer"], result: "i32", optional: true },
  aioSuspendInBackground: {
    name: "aio_suspend",
    parameters: ["buffer", "i32", "pointer"],
    result: "i32",
    optional: true,
    nonblocking: true,
  },
  madvise: { parameters: ["pointer", "usize", "i32"], result: "i32" },
  fallocate: { parameters: ["i32", "i32", "i64", "i64"], result: "i32", nonblocking: true },
} as const;

export type Libc = Deno.DynamicLibrary<typeof SYMBOLS>["symbols"];

export const O_RDWR = 2;
/** Sockets and event counters take these two as well. */
export const O_NONBLOCK = 0x800;
export const O_CLOEXEC = 0x80000;

export const EPERM = 1;
export const EINTR = 4;
export const EAGAIN = 11;
export const EACCES = 13;
export const EINPROGRESS = 115;

let opened: { symbols: Libc; errno: Deno.UnsafePointerView } | undefined;

/** The first call for a feature gives its `purpose`, such as "a tap device", for the error. */
export function libc(purpose = "this feature"): Libc {
  if (!opened) {
    const symbols = openLibrary("libc.so.6", SYMBOLS, purpose, "it takes glibc 2.28 or later");
    opened = { symbols, errno: new Deno.UnsafePointerView(symbols.__errno_location()!) };
  }
  return opened.symbols;
}

/** For what is only an improvement: never prompts, and never throws. */
export function libcIfAllowed(): Libc | undefined {
  if (!mayUseFfi()) return undefined;
  try {
    return libc();
  } catch {
    return undefined;
  }
}

/** Why the last call on this thread failed. */
export function errno(): number {
  return opened!.errno.getInt32();
}

export function errorText(code: number = errno()): string {
  return Deno.UnsafePointerView.getCString(libc().strerror(code)!);
}

/** Passes on the result of a call, unless it failed. `action` follows the word "cannot". */
export function check(result: number, action: string, ifDenied?: string): number {
  if (result >= 0) return result;
  const code = errno();
  const hint = ifDenied && (code === EPERM || code === EACCES) ? `; ${ifDenied}` : "";
  throw new InputError(`cannot ${action}: ${errorText(code)}${hint}`);
}
