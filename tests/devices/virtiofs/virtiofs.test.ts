/** What Linux never sends. Its own use of the device is in ../workloads.test.ts. */

import assert from "node:assert/strict";
import type { Vm } from "../../../compose.ts";
import { virtioDriver } from "../../../devices/virtio/driver/driver.ts";
import { VIRTIOFS_RULES } from "../../../devices/virtiofs/rules.ts";
import { virtiofs } from "../../../devices/virtiofs/virtiofs.ts";
import { concat, cString, viewOf, words } from "../../../runtime/bytes.ts";
import type { Machine } from "../../../runtime/machine.ts";
import { runTool, scratchFolder } from "../../support/tools.ts";
import { bare, refuses, rulesOf, summariesOf, textOf, until, utf8 } from "../bare.ts";
import { randomNumbers } from "../board.ts";

const OP = {
  ...{ LOOKUP: 1, FORGET: 2, GETATTR: 3, SETATTR: 4, SYMLINK: 6, MKNOD: 8, MKDIR: 9, UNLINK: 10 },
  ...{ RMDIR: 11, RENAME: 12, LINK: 13, OPEN: 14, READ: 15, WRITE: 16, INIT: 26, OPENDIR: 27 },
  ...{ READDIR: 28, CREATE: 35 },
};
const [EPERM, EBADF, EINVAL, EROFS, ESTALE] = [1, 9, 22, 30, 116];
const ROOT = 1;
const READ_WRITE = 2;
const QUEUE_NOTIFY = 0x50;
const SECRET = "top secret";

function message(opcode: number, node: number, ...parts: (Uint8Array | string)[]) {
  const body = concat(parts.map((part) => typeof part === "string" ? cString(part) : part));
  return concat([words(40 + body.length, opcode, 1, 0, node, 0, 0, 0, 0, 0), body]);
}

function answerIn(data: Uint8Array) {
  const body = data.subarray(16, viewOf(data).getUint32(0, true));
  // Nodes and handles both come first in their answers.
  const id = body.length >= 4 ? viewOf(body).getUint32(0, true) : 0;
  return { errno: Math.abs(viewOf(data).getInt32(4, true)), body, id };
}

const transfer = (handle: number, size: number, offset = 0) =>
  words(handle, 0, offset, 0, size, 0, 0, 0, 0, 0);
const longs = (...values: number[]) => new Uint8Array(BigInt64Array.from(values, BigInt).buffer);

async function mount(vm: Machine) {
  const driver = virtioDriver(vm, "virtiofs0");
  const call = async (...what: Parameters<typeof message>) =>
    answerIn((await driver.queue(1).request(message(...what), 4096)).data);
  await call(OP.INIT, 0, words(7, 31, 0, 0));
  return {
    ...{ driver, call },
    /** Offers a request, and has it served by a copy of the machine, which must use `mmio`. */
    async callInFork(...what: Parameters<typeof message>) {
      driver.queue(1).offer(message(...what), 4096).done.catch(() => {});
      await using copy = await (vm as Vm).fork();
      const device = copy.device("virtiofs0");
      const [{ buffers: [, { address, length }] }] = device.queue(1).inspect().pending.slice(-1);
      copy.bus.write(device.transport.base! + QUEUE_NOTIFY, 4, 1);
      await until(() => device.queue(1).inspect().pending.length === 0);
      return answerIn(copy.memory.read(address, length));
    },
    lookup: (parent: number, name: string) => call(OP.LOOKUP, parent, name),
    open: (node: number, flags = 0) => call(OP.OPEN, node, words(flags, 0)),
    read: (handle: number, opcode = OP.READ) => call(opcode, 0, transfer(handle, 1000)),
    write: (handle: number) => call(OP.WRITE, 0, transfer(handle, 4), utf8("mine")),
    create: (parent: number, name: string, mode = 0o644) =>
      call(OP.CREATE, parent, words(READ_WRITE, mode, 0, 0), name),
    mkdir: (parent: number, name: string) => call(OP.MKDIR, parent, words(0o755, 0), name),
    rename: (parent: number, name: string, to: number, newName: string) =>
      call(OP.RENAME, parent, words(to, 0), name, newName),
    link: (node: number, parent: number, name: string) =>
      call(OP.LINK, parent, words(node, 0), name),
    /** Sets the mode, the size and the times that `valid` picks. */
    change(node: number, valid: number, { mode = 0o777, size = 0, seconds = 0, ns = 0 } = {}) {
      const wide = longs(valid, 0, size, 0, seconds, seconds, 0);
      return call(OP.SETATTR, node, wide, words(ns, ns, 0, mode, 0, 0, 0, 0));
    },
  };
}

/** A shared folder, and beside it one that must stay unseen and untouched. */
async function folders() {
  const scratch = await scratchFolder();
  const [shared, outside] = [`${scratch.path}/shared`, `${scratch.path}/outside`];
  await Deno.mkdir(shared);
  await Deno.mkdir(outside);
  await Deno.writeTextFile(`${shared}/file`, "shared");
  await Deno.writeTextFile(`${outside}/file`, SECRET);
  await Deno.writeTextFile(`${outside}/${SECRET}`, "");
  const state = () =>
    [scratch.path, outside, `${outside}/file`].map((path) => {
      const { mode, size, nlink, mtime, isFile } = Deno.lstatSync(path);
      return [mode, size, nlink, mtime, isFile || [...Deno.readDirSync(path)].length];
    });
  const before = state();
  return { ...scratch, shared, outside, checkOutside: () => assert.deepEqual(state(), before) };
}

// With fewer permissions, the jail has to do without /proc.
for (const permissions of ["inherit", { read: true, write: true }] as const) {
  const how = permissions === "inherit" ? "all permissions" : "only read and write";

  Deno.test(`no name, link or rename leads out, with ${how}`, { permissions }, async () => {
    await using host = await folders();
    await using vm = await bare(virtiofs({ path: host.shared }));
    const fs = await mount(vm);
    for (const name of ["..", ".", "", "../outside/file", host.outside]) {
      const attempts = [
        fs.lookup(ROOT, name),
        fs.create(ROOT, name),
        fs.rename(ROOT, "file", ROOT, name),
      ];
      for (const { errno } of await Promise.all(attempts)) assert.equal(errno, EINVAL, name);
    }
    const toFolder = await fs.call(OP.SYMLINK, ROOT, "to folder", host.outside);
    const toFile = await fs.call(OP.SYMLINK, ROOT, "to file", "../outside/file");
    await fs.call(OP.SYMLINK, ROOT, "to nothing", "../outside/new");
    // A folder that the guest knows, which the host then swaps for a link.
    const swapped = await fs.mkdir(ROOT, "swapped");
    const inner = await fs.create(swapped.id, "file");
    await Deno.rename(`${host.shared}/swapped`, `${host.shared}/moved`);
    await Deno.symlink(host.outside, `${host.shared}/swapped`);

    const attempts = [
      ...[toFolder.id, swapped.id].flatMap((folder) => [
        fs.lookup(folder, "file"),
        fs.create(folder, "new"),
        fs.mkdir(folder, "new"),
        fs.call(OP.UNLINK, folder, "file"),
        fs.rename(folder, "file", ROOT, "stolen"),
        fs.rename(ROOT, "file", folder, "planted"),
        fs.change(folder, 1),
      ]),
      fs.open(toFile.id),
      fs.open(inner.id),
      fs.change(toFile.id, 1),
      fs.change(toFile.id, 8),
      fs.link(toFile.id, ROOT, "hard"),
      fs.create(ROOT, "to nothing"),
      fs.mkdir(ROOT, "to nothing"),
      fs.read((await fs.call(OP.OPENDIR, swapped.id)).id, OP.READDIR),
    ];
    const succeeded = (await Promise.all(attempts)).flatMap(({ errno }, at) => errno ? [] : at);
    assert.deepEqual(succeeded, []);
    assert.equal((await fs.change(toFile.id, 16 | 32)).errno, 0);
    assert.equal((await fs.rename(ROOT, "file", ROOT, "to file")).errno, 0);
    assert.equal((await fs.call(OP.UNLINK, ROOT, "to folder")).errno, 0);
    host.checkOutside();
  });

  Deno.test(`no error tells what lies outside, with ${how}`, { permissions }, async () => {
    await using host = await folders();
    await using vm = await bare(virtiofs({ path: host.shared }));
    const fs = await mount(vm);
    for (const [index, target] of ["", "file", "none"].entries()) {
      const link = await fs.call(OP.SYMLINK, ROOT, `${index}`, `${host.outside}/${target}`);
      assert.equal((await fs.lookup(link.id, "name")).errno, ESTALE, target);
    }
  });

  Deno.test(`random requests stay in the folder, with ${how}`, { permissions }, async () => {
    await using host = await folders();
    await using vm = await bare(virtiofs({ path: host.shared }));
    const fs = await mount(vm);
    const random = randomNumbers(5);
    const pick = <Item>(items: Item[]) => items[random(items.length)];
    const nodes = [ROOT];
    const node = () => random(3) ? pick(nodes.slice(-6)) : ROOT;
    const name = () => pick(["a", "b", "c", "file", ".."]);
    const makers = [
      () => fs.lookup(node(), name()),
      () => fs.mkdir(node(), name()),
      () => fs.create(node(), name()),
      () => fs.link(node(), node(), name()),
      () => fs.call(OP.SYMLINK, node(), name(), pick([host.outside, `${host.outside}/file`])),
    ];
    const others = [
      () => fs.rename(node(), name(), node(), name()),
      () => fs.call(pick([OP.UNLINK, OP.RMDIR]), node(), name()),
      () => fs.change(node(), pick([1, 8, 32])),
      async () => await fs.write((await fs.open(node(), READ_WRITE)).id),
      async () => await fs.read((await fs.open(node())).id),
      async () => await fs.read((await fs.call(OP.OPENDIR, node())).id, OP.READDIR),
    ];
    for (let round = 0; round < 1000; round++) {
      const { errno, id } = await pick(makers)();
      if (!errno) nodes.push(id);
      assert.ok(!textOf((await pick(others)()).body).includes(SECRET));
    }
    assert.ok(nodes.length > 100);
    host.checkOutside();
  });
}

Deno.test("a guest makes no device node and no set-user-ID program", async () => {
  await using host = await folders();
  await using vm = await bare(virtiofs({ path: host.shared }));
  const fs = await mount(vm);
  assert.equal((await fs.call(OP.MKNOD, ROOT, words(0o20666, 0, 0, 0), "node")).errno, EPERM);
  await fs.create(ROOT, "made", 0o6755);
  await fs.change((await fs.lookup(ROOT, "file")).id, 1, { mode: 0o6755 });
  await Deno.writeTextFile(`${host.shared}/old`, "");
  await Deno.chmod(`${host.shared}/old`, 0o4755);
  await fs.open((await fs.lookup(ROOT, "old")).id, READ_WRITE);
  for (const name of ["made", "file", "old"]) {
    assert.equal((await Deno.stat(`${host.shared}/${name}`)).mode, 0o100755);
  }
  assert.equal(summariesOf(vm, "virtiofs0", 1)[1], 'MKNOD "node" on node 1: errno 1');
});

Deno.test("times are set as given, open or not, and a negative size cuts nothing", async () => {
  await using host = await folders();
  await using vm = await bare(virtiofs({ path: host.shared }));
  const fs = await mount(vm);
  const { id } = await fs.lookup(ROOT, "file");
  for (const _ of ["closed", "open"]) {
    for (const [seconds, ms] of [[1_700_000_000, 123], [1_700_000_000, 1], [-1000, 0]]) {
      await fs.change(id, 16 | 32, { seconds, ns: ms * 1e6 });
      assert.equal(Deno.statSync(`${host.shared}/file`).mtime!.getTime(), seconds * 1000 + ms);
    }
    await fs.open(id);
  }
  await fs.change(id, 32, { seconds: 1000, ns: 999_999_999 });
  assert.equal(Deno.statSync(`${host.shared}/file`).mtime!.getTime(), 1_000_999);
  assert.equal((await fs.change(id, 8, { size: -1 })).errno, EINVAL);
  assert.equal(await Deno.readTextFile(`${host.shared}/file`), "shared");
});

Deno.test("a node is stale once its file is replaced, or its last lookup is forgotten", async () => {
  await using host = await folders();
  await using vm = await bare(virtiofs({ path: host.shared }));
  const fs = await mount(vm);
  const old = await fs.lookup(ROOT, "file");
  await Deno.writeTextFile(`${host.shared}/new`, "");
  await Deno.rename(`${host.shared}/new`, `${host.shared}/file`);
  assert.equal((await fs.open(old.id)).errno, ESTALE);

  await fs.lookup(ROOT, "file");
  const { id } = await fs.lookup(ROOT, "file");
  for (const errno of [0, ESTALE]) {
    await fs.driver.queue(0).request(message(OP.FORGET, id, longs(1)));
    assert.equal((await fs.call(OP.GETATTR, id)).errno, errno);
  }
  // The root, and the replaced file, which the guest has yet to forget.
  assert.match(JSON.stringify(vm.modules.at(-1)!.describe()), /"nodes":2/);
});

Deno.test("a name that is not UTF-8 hides no other", async () => {
  await using host = await folders();
  await runTool("sh", ["-c", `cd "$0"; touch "$(printf '\\377%.0s' $(seq 100))"`, host.shared]);
  await using vm = await bare(virtiofs({ path: host.shared }));
  const fs = await mount(vm);
  const { body } = await fs.read((await fs.call(OP.OPENDIR, ROOT)).id, OP.READDIR);
  assert.match(textOf(body), /file/);
});

Deno.test("a fork keeps its place in a folder that is being emptied, and its hard links", async () => {
  await using host = await folders();
  await using vm = await bare(virtiofs({ path: host.shared, transport: "mmio" }));
  const fs = await mount(vm);
  await fs.create(ROOT, "early");
  const file = await fs.lookup(ROOT, "file");
  const folder = await fs.call(OP.OPENDIR, ROOT);
  // Each entry takes 32 bytes, and the dots come first.
  assert.match(textOf((await fs.call(OP.READDIR, 0, transfer(folder.id, 96))).body), /early/);
  await fs.call(OP.UNLINK, ROOT, "early");
  assert.match(
    textOf((await fs.callInFork(OP.READDIR, 0, transfer(folder.id, 96, 3))).body),
    /file/,
  );
  assert.equal((await fs.callInFork(OP.LINK, ROOT, words(file.id, 0), "hard")).id, file.id);
});

Deno.test("a read-only share refuses every change", async () => {
  await using host = await folders();
  await using vm = await bare(virtiofs({ path: host.shared, readOnly: true }));
  const fs = await mount(vm);
  const { id } = await fs.lookup(ROOT, "file");
  const changes = await Promise.all([
    fs.open(id, READ_WRITE),
    fs.change(id, 8),
    fs.create(ROOT, "new"),
    fs.mkdir(ROOT, "new"),
    fs.link(id, ROOT, "new"),
    fs.rename(ROOT, "file", ROOT, "new"),
    fs.call(OP.SYMLINK, ROOT, "new", "file"),
    fs.call(OP.UNLINK, ROOT, "file"),
  ]);
  assert.deepEqual(new Set(changes.map(({ errno }) => errno)), new Set([EROFS]));
  const handle = (await fs.open(id)).id;
  assert.deepEqual([(await fs.write(handle)).errno, textOf((await fs.read(handle)).body)], [
    EBADF,
    "shared",
  ]);
});

Deno.test("many handles take few descriptors, and a reset frees them", async () => {
  await using host = await folders();
  const descriptors = () =>
    [...Deno.readDirSync("/proc/self/fd")].filter(({ name }) => {
      try {
        return Deno.readLinkSync(`/proc/self/fd/${name}`).startsWith(host.shared);
      } catch {
        return false;
      }
    }).length;
  await using vm = await bare(virtiofs({ path: host.shared }));
  const fs = await mount(vm);
  const { id } = await fs.lookup(ROOT, "file");
  const first = await fs.open(id);
  for (let count = 0; count < 700; count++) await fs.open(id);
  assert.equal(descriptors(), 512);
  assert.equal(textOf((await fs.read(first.id)).body), "shared");
  fs.driver.reset();
  assert.equal(descriptors(), 0);
});

Deno.test("each rule can be tripped, and bad options are named", async () => {
  await using host = await folders();
  await using vm = await bare(virtiofs({ path: host.shared }));
  const queue = virtioDriver(vm, "virtiofs0").queue(1);
  await queue.request(message(OP.GETATTR, ROOT), 256);
  await queue.request(message(OP.INIT, 0, words(7, 31, 0, 0)), 20);
  await queue.request(message(OP.FORGET, 2, words(1, 0)));
  await queue.request(message(OP.GETATTR, ROOT), "more", 256);
  queue.offer("short", 16).done.catch(() => {});
  queue.notify();
  assert.deepEqual(new Set(rulesOf(vm)), new Set(Object.keys(VIRTIOFS_RULES)));

  const make = (options: object) => () => bare(virtiofs({ path: host.shared, ...options }));
  await refuses(make({ path: `${host.shared}/file` }), /is not a folder/);
  await refuses(make({ path: `${host.shared}/none` }), /does not exist/);
  await refuses(make({ tag: "é".repeat(19) }), /1 to 36 bytes/);
  await refuses(make({ transport: "pci-legacy" }), /no legacy form/);
});
