/** Other processes that serve a vhost-user socket. */

import { fileURLToPath } from "node:url";
import { eventually } from "../net/card.ts";

export const MAIN = fileURLToPath(import.meta.resolve("../../../repl/main.ts"));

/** Resolves once the socket is there, and listening. Disposing of it kills it. */
export async function daemon(socket: string, command: string, args: string[], piped = false) {
  await Deno.remove(socket).catch(() => {});
  const stdio = piped ? "piped" : "null";
  const child = new Deno.Command(command, { args, stdin: stdio, stdout: stdio, stderr: "piped" })
    .spawn();
  const errors = new Response(child.stderr).text();
  let hasEnded = false;
  child.status.then(() => hasEnded = true);
  const listening = new RegExp(`00010000 \\S+ \\S+ +\\d+ ${RegExp.escape(socket)}$`, "m");
  await eventually(async () => {
    if (hasEnded) throw new Error(`${command} has ended: ${await errors}`);
    return listening.test(await Deno.readTextFile("/proc/net/unix"));
  });
  const kill = async () => {
    if (!hasEnded) child.kill("SIGKILL");
    await Promise.all([child.status, errors]);
  };
  return { child, errors, kill, [Symbol.asyncDispose]: kill };
}

export function serve(socket: string, device: string, ...flags: string[]) {
  const args = ["run", "-A", MAIN, "serve", device, "--socket", socket, ...flags];
  return daemon(socket, Deno.execPath(), args, flags.includes("--repl"));
}

export function storageDaemon(socket: string, image: string, format: string) {
  return daemon(socket, "qemu-storage-daemon", [
    ...["--blockdev", `driver=file,node-name=file,filename=${image}`],
    ...["--blockdev", `driver=${format},node-name=disk,file=file`],
    "--export",
    `type=vhost-user-blk,id=it,node-name=disk,writable=on,addr.type=unix,addr.path=${socket}`,
  ]);
}
