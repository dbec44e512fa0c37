import assert from "node:assert/strict";
import { request } from "node:http";
import { InputError, Vm } from "../../../mod.ts";
import { serveWeb } from "../../../repl/web/server.ts";
import { spawn } from "../cli.ts";

const UPGRADE = {
  "connection": "Upgrade",
  "upgrade": "websocket",
  "sec-websocket-version": "13",
  "sec-websocket-key": btoa("sixteen letters."),
};

/** Unlike `fetch`, this sends whatever headers it is given, and always to the server's port. */
function status(port, path, headers = {}, method = "GET") {
  return new Promise((resolve, reject) => {
    request({ host: "127.0.0.1", port, path, headers, method, agent: false })
      .on("response", (response) => response.resume().on("end", () => resolve(response.statusCode)))
      .on("upgrade", (response, socket) => {
        socket.destroy();
        resolve(response.statusCode);
      })
      .on("error", reject).end();
  });
}

/** Connects as the page does. `next` waits for a message with this name that `accepts` likes. */
function connect(url) {
  const { host, origin, search } = new URL(url);
  const socket = new WebSocket(`ws://${host}/live${search}`, { headers: { origin } });
  const messages = new ReadableStream({
    start(controller) {
      socket.onmessage = ({ data }) => typeof data === "string" && controller.enqueue(data);
      socket.onclose = () => controller.close();
    },
  });
  async function next(wanted, accepts = (_content) => true) {
    for await (const message of messages.values({ preventCancel: true })) {
      const [name, content] = JSON.parse(message);
      if (name === wanted && accepts(content)) return content;
    }
    throw new Error(`closed with no such ${wanted}`);
  }
  return { socket, next };
}

Deno.test("the page and its socket need the token, a loopback Host and their own Origin", async () => {
  await using vm = await Vm.create();
  await using server = await serveWeb(vm);
  const { hostname, port, search, origin } = new URL(server.url);
  assert.equal(hostname, "127.0.0.1");
  const ways = [["/", { origin }, 200], ["/live", { origin, ...UPGRADE }, 101]];
  for (const [path, headers, success] of ways) {
    assert.equal(await status(port, path + search, headers), success);
    for (const query of ["", "?token=", `?token=${"0".repeat(32)}`, `${search}0`]) {
      assert.equal(await status(port, path + query, headers), 403, query);
    }
    for (const name of ["other.test", "localhost.other.test", "127.0.0.1.other.test"]) {
      const host = `${name}:${port}`;
      const rebound = { ...headers, host, origin: `http://${host}` };
      assert.equal(await status(port, path + search, rebound), 403, host);
    }
    for (const origin of ["null", "http://other.test", "http://127.0.0.1:1"]) {
      assert.equal(await status(port, path + search, { ...headers, origin }), 403, origin);
    }
  }
  assert.equal(await status(port, `/${search}`, { host: "localhost:8000" }), 200);
  assert.equal(await status(port, `/live${search}`, UPGRADE), 403);
  assert.equal(await status(port, `/live${search}`, { origin }), 400);
  assert.equal(await status(port, `/mod.ts${search}`), 404);
  assert.equal(await status(port, `/${search}`, {}, "POST"), 405);

  await using second = await serveWeb(vm);
  assert.notEqual(new URL(second.url).search, search);
  for (const bad of [Number(port), 65536]) {
    await assert.rejects(serveWeb(vm, { port: bad }), InputError);
  }
});

Deno.test("bad commands are answered, floods are cut short, and the end is shown", async () => {
  await using vm = await Vm.create();
  await using server = await serveWeb(vm);
  const { socket, next } = connect(server.url);
  assert.equal(await next("history"), "");
  for (const message of ["{", "null", '["eval"]', '["step",-1]', '["step","1"]', '["irq",{}]']) {
    socket.send(message);
    assert.notEqual(await next("problem"), "");
  }
  assert.equal(vm.instructions, 0);

  vm.console.connect().output(new TextEncoder().encode(`${"x".repeat(1e6)}end`));
  for (let line = 0; line < 5000; line++) vm.emit("irq", { line });
  for (let tick = 0; tick < 5000; tick++) vm.emit("trap", { kind: "interrupt", vector: 32 });
  const history = await next("history");
  assert.deepEqual([history.length, history.slice(-3)], [128 * 1024, "end"]);
  const { totals, moments } = await next("timeline", ({ moments }) => moments.length > 0);
  assert.deepEqual([totals.interrupt, moments.length, moments[0].count], [5000, 200, 5000]);

  vm.stop("crash", "the last word");
  await server[Symbol.asyncDispose]();
  await next("status", ({ text }) => text.includes("the last word"));
});

Deno.test("ringside run --web prints the address, and ends with its guest", async () => {
  const child = spawn(["run", "--web"], { stdin: "null", stdout: "null" });
  let said = "";
  const stderr = child.stderr.pipeThrough(new TextDecoderStream());
  for await (const text of stderr.values({ preventCancel: true })) {
    if (/http:\S+\s/.test(said += text)) break;
  }
  const { socket, next } = connect(said.match(/http:\S+/)[0]);
  await next("status");
  socket.send(new TextEncoder().encode("crash divide\r"));
  await next("status", ({ text }) => text.startsWith("crashed"));
  await Array.fromAsync(stderr);
  assert.equal((await child.status).code, 70);
});
