import assert from "node:assert/strict";
import { libc } from "../../../devices/host/libc.ts";
import { openLibrary } from "../../../devices/host/library.ts";
import {
  newEventCounter,
  POLL,
  signalEvent,
  takeEvent,
  watch,
} from "../../../devices/host/poller.ts";
import { runTool, scratchFolder } from "../../support/tools.ts";

Deno.test("without leave for FFI, only the features that need it fail, and say so", async () => {
  await using folder = await scratchFolder();
  const from = (path) => JSON.stringify(import.meta.resolve(`../../../devices/host/${path}`));
  await Deno.writeTextFile(
    `${folder.path}/script.js`,
    `import { libc, libcIfAllowed } from ${from("libc.ts")};
    console.log(String(libcIfAllowed()));
    try { libc("a tap device"); } catch (error) { console.log(String(error)); }`,
  );
  const output = await runTool(Deno.execPath(), ["run", "--no-prompt", `${folder.path}/script.js`]);
  assert.equal(
    new TextDecoder().decode(output),
    "undefined\nInputError: a tap device needs to call libc.so.6; run Deno with --allow-ffi\n",
  );
});

Deno.test("a library that is not there is named, with the remedy", () => {
  assert.throws(() => openLibrary("libringside-none.so.0", {}, "the NAT", "install it"), {
    name: "InputError",
    message: "the NAT needs libringside-none.so.0, which cannot be loaded; install it",
  });
});

Deno.test("each watcher hears of its own descriptor, and one can join a sleeping poller", async () => {
  const heard = [];
  let next = Promise.withResolvers();
  const start = (name) => {
    const fd = newEventCounter();
    const ready = () => takeEvent(fd) === "set" && next.resolve(heard.push(name));
    return { fd, watch: watch(() => [{ fd, events: POLL.IN }], ready) };
  };
  const ring = ({ fd }) => (next = Promise.withResolvers(), signalEvent(fd), next.promise);
  const first = start("first");
  await ring(first);
  const second = start("second");
  await ring(second);
  await first.watch.stop();
  signalEvent(first.fd);
  await ring(second);
  await second.watch.stop();
  for (const { fd } of [first, second]) libc().close(fd);
  assert.deepEqual(heard, ["first", "second", "second"]);
});
