/** Waits for file descriptors that Deno knows nothing of. One thread sleeps for them all. */

import { check, EAGAIN, errno, libc, O_CLOEXEC, O_NONBLOCK } from "./libc.ts";

export const POLL = { IN: 1, PRI: 2, OUT: 4, ERR: 8, HUP: 16 } as const;

export interface Interest {
  readonly fd: number;
  readonly events: number;
}

export interface Watch {
  /** The interests have changed. */
  refresh(): void;
  /** Takes effect at once, and resolves when the sleeping thread has let go of the descriptors. */
  stop(): Promise<void>;
}

interface Watcher {
  interests(): readonly Interest[];
  ready(): void;
}

const ONE = new BigUint64Array([1n]);
const counter = new BigUint64Array(1);

const watchers = new Set<Watcher>();
/** An event counter that gets the thread out of `poll`. It is open while there are watchers. */
let alarm: number | undefined;
let sleep: Promise<unknown> | undefined;

export function newEventCounter(): number {
  return check(libc().eventfd(0, O_NONBLOCK | O_CLOEXEC), "make an eventfd");
}

export function signalEvent(fd: number): void {
  libc().write(fd, ONE, 8n);
}

/** Clears an event counter. Another process may have passed off something else as one. */
export function takeEvent(fd: number): "set" | "clear" | "ended" {
  const length = libc().read(fd, counter, 8n);
  if (length > 0) return "set";
  return length < 0 && errno() === EAGAIN ? "clear" : "ended";
}

/** An array of `struct pollfd`: each is a descriptor, then the events asked for and those found. */
function pollTable(interests: readonly Interest[]): Int32Array<ArrayBuffer> {
  return Int32Array.from(interests.flatMap(({ fd, events }) => [fd, events]));
}

function eventsFound(table: Int32Array, index: number): number {
  return table[2 * index + 1] >>> 16;
}

/** The events that each descriptor has. With a `timeout`, it holds this thread up for them. */
export function pollNow(interests: readonly Interest[], timeout = 0): number[] {
  const table = pollTable(interests);
  libc().poll(table, BigInt(interests.length), timeout);
  return interests.map((_, index) => eventsFound(table, index));
}

/**
 * Calls `ready` for as long as one of the `interests` is met. That may have passed by then, so the
 * descriptors must not block.
 */
export function watch(interests: () => readonly Interest[], ready: () => void): Watch {
  const watcher = { interests, ready };
  watchers.add(watcher);
  if (alarm === undefined) {
    alarm = newEventCounter();
    queueMicrotask(serveWatchers);
  }
  refresh();
  return {
    refresh,
    async stop(): Promise<void> {
      watchers.delete(watcher);
      refresh();
      await sleep;
    },
  };
}

function refresh(): void {
  if (sleep) signalEvent(alarm!);
}

async function serveWatchers(): Promise<void> {
  while (watchers.size > 0) {
    const owners: (Watcher | undefined)[] = [undefined];
    const interests: Interest[] = [{ fd: alarm!, events: POLL.IN }];
    for (const watcher of watchers) {
      for (const interest of watcher.interests()) {
        interests.push(interest);
        owners.push(watcher);
      }
    }
    const table = pollTable(interests);
    await (sleep = libc().pollInBackground(table, BigInt(interests.length), -1));
    sleep = undefined;
    for (const owner of new Set(owners.filter((_, index) => eventsFound(table, index)))) {
      if (!owner) takeEvent(alarm!);
      else if (watchers.has(owner)) owner.ready();
    }
  }
  libc().close(alarm!);
  alarm = undefined;
}
