/** Moves files in and out of the guest, by running its own tools. */

import { dirname, join, posix } from "node:path";
import { InputError } from "../../errors.ts";
import type { Machine, WaitOptions } from "../../machine.ts";
import { KIB } from "../../size.ts";
import { writeAll } from "../snapshot/output.ts";
import { Job } from "./job.ts";
import { HOME } from "./request.ts";
import { exec } from "./run.ts";
import type { SpawnOptions } from "./types.ts";

/** Scripts for the guest's shell. Paths reach them as arguments, so they need no quoting. */
const WRITE =
  'mkdir -p -- "$(dirname -- "$1")" && cat > "$1" && { [ -z "$2" ] || chmod "$2" "$1"; }';
const LIST =
  'cd -- "$1" 2>/dev/null && find . -type d -print0 && printf "\\0" && find . -type f -print0';
const PERMISSIONS = 0o777;
/** What a guest may make the host write in one copy. */
const MAX_ENTRIES = 100_000;
const READ_SIZE = 256 * KIB;

type Content = NonNullable<SpawnOptions["stdin"]>;

/** Runs a command that should succeed, and returns its output. */
async function must(
  vm: Machine,
  what: string,
  command: string[],
  options: SpawnOptions,
): Promise<Uint8Array> {
  const { code, stdout, stderr } = await exec(vm, command, { ...options, encoding: "bytes" });
  if (code !== 0) throw failure(what, new TextDecoder().decode(stderr as Uint8Array));
  return stdout as Uint8Array;
}

function failure(what: string, complaint: string): InputError {
  // The end of the line says enough, unless it is a tool that the guest lacks.
  const parts = complaint.trim().split("\n")[0].split(": ");
  const reason = parts.slice(parts.at(-1) === "not found" ? -2 : -1).join(": ") ||
    "the command failed";
  return new InputError(`cannot ${what} in the guest: ${reason.replace(/\p{Cc}/gu, "")}`);
}

/** The host's part of a copy. It takes no time on the virtual clock, so that the run repeats. */
function onHost<Result>(vm: Machine, what: string, work: Promise<Result>): Promise<Result> {
  vm.hold(work);
  return work.catch((error) => {
    throw refusal(what, error);
  });
}

function refusal(what: string, error: unknown): unknown {
  const [reason, code] = String((error as Error)?.message).split(" (os error");
  return code ? new InputError(`cannot ${what}: ${reason}`) : error;
}

function script(text: string, ...args: string[]): string[] {
  return ["/bin/sh", "-c", text, "sh", ...args];
}

/** A relative path starts in the home folder, and must not pass for an option or for stdin. */
function absolute(path: string): string {
  if (typeof path === "string" && path !== "") return posix.resolve(HOME, path);
  throw new InputError(`${Deno.inspect(path)} is not a path in the guest`);
}

export async function readFile(
  vm: Machine,
  path: string,
  options: WaitOptions,
): Promise<Uint8Array> {
  return await must(vm, `read ${path}`, ["cat", absolute(path)], options);
}

export async function writeFile(
  vm: Machine,
  path: string,
  stdin: Content,
  { mode, ...options }: WaitOptions & { mode?: number },
): Promise<void> {
  const command = script(WRITE, absolute(path), mode?.toString(8) ?? "");
  await must(vm, `write ${path}`, command, { ...options, stdin });
}

/** Its first piece is at hand, so that it always reaches the guest together with the command. */
async function contentOf(vm: Machine, what: string, file: Deno.FsFile): Promise<Content> {
  const readPiece = async (): Promise<Uint8Array> => {
    const buffer = new Uint8Array(READ_SIZE);
    return buffer.subarray(0, await onHost(vm, what, file.read(buffer)) ?? 0);
  };
  const first = await readPiece();
  return new ReadableStream<Uint8Array>({
    start: (controller) => first.length > 0 ? controller.enqueue(first) : controller.close(),
    async pull(controller) {
      const piece = await readPiece();
      if (piece.length > 0) controller.enqueue(piece);
      else controller.close();
    },
  }, { highWaterMark: 0 });
}

/** The source itself may be a link to follow; links within a folder stay links. */
export async function copyIn(
  vm: Machine,
  source: string,
  target: string,
  options: WaitOptions,
): Promise<void> {
  const what = `copy ${source}`;
  const { isDirectory, mode } = await onHost(vm, what, Deno.stat(source));
  if (!isDirectory) {
    using file = await onHost(vm, what, Deno.open(source));
    const content = await contentOf(vm, what, file);
    const permissions = mode === null ? undefined : mode & PERMISSIONS;
    return await writeFile(vm, target, content, { ...options, mode: permissions });
  }
  await must(vm, `make ${target}`, ["mkdir", "-p", absolute(target)], options);
  const entries = await onHost(vm, what, Array.fromAsync(Deno.readDir(source)));
  entries.sort((a, b) => a.name < b.name ? -1 : 1);
  for (const { name, isSymlink, isFile, isDirectory } of entries) {
    const [from, to] = [join(source, name), posix.join(absolute(target), name)];
    if (isFile || isDirectory) await copyIn(vm, from, to, options);
    if (!isSymlink) continue;
    const link = await onHost(vm, what, Deno.readLink(from));
    await must(vm, `make ${to}`, ["ln", "-sfn", "--", link, to], options);
  }
}

/** Only folders and plain files come out of a folder, so nothing can lead out of `target`. */
export async function copyOut(
  vm: Machine,
  source: string,
  target: string,
  options: WaitOptions,
): Promise<void> {
  const listing = await exec(vm, script(LIST, absolute(source)), options);
  if (listing.stdout === "") return await copyFileOut(vm, source, target, options);
  if (listing.code !== 0) throw failure(`list ${source}`, listing.stderr as string);
  const [folders, files = []] = (listing.stdout as string).split("\0\0", 2)
    .map((names) => names.split("\0", MAX_ENTRIES + 1).filter(Boolean));
  if (folders.length + files.length > MAX_ENTRIES) {
    throw new InputError(`${source} holds more than ${MAX_ENTRIES} files; copy it as an archive`);
  }
  const stray = [...folders, ...files].find((name) => name.split(/[/\\]/).includes(".."));
  if (stray) throw new InputError(`the guest listed ${JSON.stringify(stray)}, outside ${source}`);
  for (const name of folders) await makeFolder(vm, join(target, name));
  for (const name of files) {
    await copyFileOut(vm, posix.join(absolute(source), name), join(target, name), options);
  }
}

function makeFolder(vm: Machine, path: string): Promise<void> {
  return onHost(vm, `make the folder ${path}`, Deno.mkdir(path, { recursive: true }));
}

/** A copy that fails leaves what was at `target` as it was. */
async function copyFileOut(
  vm: Machine,
  source: string,
  target: string,
  options: WaitOptions,
): Promise<void> {
  const path = absolute(source);
  const permissions = await must(vm, `read ${source}`, ["stat", "-L", "-c", "%a", path], options);
  const mode = parseInt(new TextDecoder().decode(permissions), 8) & PERMISSIONS;
  await makeFolder(vm, dirname(target));
  const partial = join(dirname(target), `.ringside-${crypto.randomUUID()}`);
  try {
    using file = Deno.openSync(partial, { write: true, createNew: true, mode: mode & ~0o022 });
    let complaint: Uint8Array | undefined;
    const { code } = await new Job(vm, ["cat", path], options, (stream, bytes) => {
      if (stream === "stdout") writeAll(file, bytes);
      else complaint ??= bytes;
    }).status;
    if (code !== 0) throw failure(`read ${source}`, new TextDecoder().decode(complaint));
    Deno.renameSync(partial, target);
  } catch (error) {
    await Deno.remove(partial).catch(() => {});
    throw refusal(`write ${target}`, error);
  }
}
