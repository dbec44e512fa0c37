/** Serves the live picture of a machine, on loopback, to whoever has its token. */

import { timingSafeEqual } from "node:crypto";
import type { Vm } from "../../mod.ts";
import { listenFor, LOOPBACK } from "../loopback.ts";
import { page } from "./page.ts";
import { Timeline } from "./timeline.ts";
import { Viewer } from "./viewer.ts";

const TOKEN_BYTES = 16;
const MOST_VIEWERS = 16;

export interface WebOptions {
  /** By default, a free one. */
  readonly port?: number;
}

export interface WebServer extends AsyncDisposable {
  /** The page's address, token included. */
  readonly url: string;
}

export async function serveWeb(vm: Vm, { port = 0 }: WebOptions = {}): Promise<WebServer> {
  const token = crypto.getRandomValues(new Uint8Array(TOKEN_BYTES)).toHex();
  const viewers = new Set<Viewer>();
  await using stack = new AsyncDisposableStack();
  const timeline = stack.use(new Timeline(vm));

  function answer(request: Request): Response {
    const refusal = check(request, token);
    if (refusal) return refuse(403, refusal);
    if (request.method !== "GET") return refuse(405, "only GET is served");
    const { pathname, host } = new URL(request.url);
    if (pathname === "/") return page(host);
    if (pathname !== "/live") return refuse(404, "there is only one page");
    if (!request.headers.has("origin")) return refuse(403, "a WebSocket needs an Origin");
    if (viewers.size >= MOST_VIEWERS) return refuse(503, `${MOST_VIEWERS} pages are open already`);
    const { socket, response } = Deno.upgradeWebSocket(request);
    const viewer = new Viewer(vm, timeline, socket);
    viewers.add(viewer);
    socket.addEventListener("close", () => viewers.delete(viewer));
    return response;
  }

  const closing = new AbortController();
  const onError = (): Response => refuse(400, "the request is malformed");
  const options = { signal: closing.signal, onError, onListen(): void {} };
  const server = listenFor(
    "a browser",
    port,
    (address) => Deno.serve({ ...address, ...options }, answer),
  );
  stack.defer(async () => {
    await Promise.all([...viewers].map((viewer) => viewer.close()));
    closing.abort();
    await server.finished;
  });
  const cleanUp = stack.move();
  return {
    url: `http://${LOOPBACK}:${server.addr.port}/?token=${token}`,
    [Symbol.asyncDispose]: () => cleanUp.disposeAsync(),
  };
}

/** Says why a request may not be served, if so. */
function check({ headers, url }: Request, token: string): string | undefined {
  // Any other name may be another site's, made to resolve to loopback. A tunnel changes the port.
  const host = headers.get("host") ?? "";
  if (!/^(127\.0\.0\.1|localhost)(:\d+)?$/.test(host)) return "the Host is not loopback";
  const origin = headers.get("origin");
  if (origin !== null && origin !== `http://${host}`) return "the Origin is not this page";
  const [given, wanted] = [new URL(url).searchParams.get("token") ?? "", token]
    .map((text) => new TextEncoder().encode(text));
  if (given.length !== wanted.length || !timingSafeEqual(given, wanted)) {
    return "the token is missing or wrong; open the whole address that ringside printed";
  }
}

function refuse(status: number, reason: string): Response {
  return new Response(`${reason}\n`, { status });
}
