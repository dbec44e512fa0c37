/** Unix sockets that carry file descriptors, which Deno's do not. Nothing here blocks. */

import { viewOf } from "../../runtime/bytes.ts";
import { check, EAGAIN, EINTR, errno, libc, O_CLOEXEC, O_NONBLOCK } from "./libc.ts";
import { addressOf } from "./library.ts";
import { checkSocketPath, clearSocketPath, OWNER_ONLY } from "./listen.ts";

const AF_UNIX = 1;
const SOCK_STREAM = 1;
const SOCKET_TYPE = SOCK_STREAM | O_NONBLOCK | O_CLOEXEC;
const SOCKADDR_UN_SIZE = 110;
const BACKLOG = 8;
const SOL_SOCKET = 1;
const SCM_RIGHTS = 1;
const MSG_CTRUNC = 8;
const MSG_NOSIGNAL = 0x4000;
const MSG_CMSG_CLOEXEC = 0x40000000;
const F_GETFL = 3;
const F_SETFL = 4;

/** Places in `struct msghdr`, by 64-bit words. Its one `struct iovec` is put after it. */
const MESSAGE = { VECTOR: 2, VECTORS: 3, CONTROL: 4, CONTROL_SIZE: 5, FLAGS: 6, DATA: 7, SIZE: 8 };
/** Places in `struct cmsghdr`, by 32-bit words. */
const CONTROL = { LENGTH: 0, LEVEL: 2, TYPE: 3, FDS: 4 };
const MOST_FDS = 16;

// These never move or go away, so the kernel can be given their addresses.
const message = new BigUint64Array(new ArrayBuffer(8 * (MESSAGE.SIZE + 1)));
const control = new Int32Array(new ArrayBuffer(4 * (CONTROL.FDS + MOST_FDS)));
const data = new Uint8Array(new ArrayBuffer(0x2000));

/** What one read brought. No bytes is the end of the stream. */
export interface Received {
  readonly bytes: Uint8Array;
  readonly fds: number[];
  /** More descriptors were sent, and the kernel has closed them. */
  readonly isCut: boolean;
}

function withAddress(
  path: string,
  action: string,
  use: (fd: number, address: Uint8Array<ArrayBuffer>) => number,
): number {
  checkSocketPath(path);
  const address = new Uint8Array(SOCKADDR_UN_SIZE);
  viewOf(address).setUint16(0, AF_UNIX, true);
  new TextEncoder().encodeInto(path, address.subarray(2));
  const fd = check(libc().socket(AF_UNIX, SOCKET_TYPE, 0), "make a socket");
  try {
    check(use(fd, address), `${action} ${JSON.stringify(path)}`);
    return fd;
  } catch (error) {
    closeAll(fd);
    throw error;
  }
}

/** Only this user can connect. The caller removes the file. */
export async function listenAt(path: string): Promise<number> {
  await clearSocketPath(path);
  return withAddress(path, "listen on", (fd, address) => {
    if (libc().bind(fd, address, address.length) < 0) return -1;
    Deno.chmodSync(path, OWNER_ONLY);
    return libc().listen(fd, BACKLOG);
  });
}

export function accept(listener: number): number | undefined {
  const fd = libc().accept4(listener, null, null, O_NONBLOCK | O_CLOEXEC);
  return fd < 0 ? undefined : fd;
}

export function connect(path: string): number {
  return withAddress(path, "connect to", (fd, to) => libc().connect(fd, to, to.length));
}

/** The first end is to keep. The second blocks, as another program would expect it to. */
export function socketPair(): [number, number] {
  const ends = new Int32Array(2);
  check(libc().socketpair(AF_UNIX, SOCK_STREAM | O_CLOEXEC, 0, ends), "make a pair of sockets");
  stopBlocking(ends[0]);
  return [ends[0], ends[1]];
}

export function stopBlocking(fd: number): void {
  libc().fcntl(fd, F_SETFL, libc().fcntl(fd, F_GETFL, 0) | O_NONBLOCK);
}

export function closeAll(...fds: (number | undefined)[]): void {
  for (const fd of fds) if (fd !== undefined) libc().close(fd);
}

function describeMessage(length: number, fdCount: number): void {
  message[MESSAGE.VECTOR] = addressOf(message) + BigInt(8 * MESSAGE.DATA);
  message[MESSAGE.VECTORS] = 1n;
  message[MESSAGE.CONTROL] = addressOf(control);
  message[MESSAGE.CONTROL_SIZE] = BigInt(fdCount && 4 * (CONTROL.FDS + fdCount));
  message[MESSAGE.DATA] = addressOf(data);
  message[MESSAGE.SIZE] = BigInt(Math.min(length, data.length));
}

/** Returns whether it all went. The descriptors stay the caller's. */
export function send(socket: number, bytes: Uint8Array, fds: readonly number[]): boolean {
  if (bytes.length > data.length) return false;
  data.set(bytes);
  control.set([4 * (CONTROL.FDS + fds.length), 0, SOL_SOCKET, SCM_RIGHTS, ...fds]);
  describeMessage(bytes.length, fds.length);
  return libc().sendmsg(socket, message, MSG_NOSIGNAL) === bytes.length;
}

/** Returns nothing if nothing has come. The caller must close the descriptors. */
export function receive(socket: number, most: number): Received | undefined {
  describeMessage(most, MOST_FDS);
  const length = libc().recvmsg(socket, message, MSG_CMSG_CLOEXEC);
  if (length < 0) {
    const isOver = ![EAGAIN, EINTR].includes(errno());
    return isOver ? { bytes: new Uint8Array(0), fds: [], isCut: false } : undefined;
  }
  const hasFds = message[MESSAGE.CONTROL_SIZE] > 0 && control[CONTROL.LEVEL] === SOL_SOCKET &&
    control[CONTROL.TYPE] === SCM_RIGHTS;
  return {
    bytes: data.slice(0, length),
    fds: hasFds ? [...control.subarray(CONTROL.FDS, control[CONTROL.LENGTH] / 4)] : [],
    isCut: (Number(message[MESSAGE.FLAGS]) & MSG_CTRUNC) !== 0,
  };
}
