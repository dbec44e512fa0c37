/** The guest's root file system: a base with busybox, and a layer of packages over it. */

import { join } from "node:path";
import agent from "./agent/agent.json" with { type: "json" };
import { Archive } from "./archive.ts";
import dhcp from "./dhcp.sh" with { type: "text" };
import init from "./init.sh" with { type: "text" };
import { addKernelModules, GUEST_MODULES } from "./kernel-modules.ts";

const AGENT_PATH = "usr/sbin/ringside-agent";

/** These are links into /usr, as on an installed Debian. */
const MERGED_FOLDERS = ["bin", "sbin", "lib"];

const FOLDERS = ["dev", "proc", "sys", "mnt", "root", "run", "var/log", "usr/local/bin"];
const SCRATCH_FOLDERS = ["tmp", "var/tmp"];

const FILES = {
  "etc/passwd": "root:x:0:0:root:/root:/bin/sh\nnobody:x:65534:65534:nobody:/:/bin/false\n",
  "etc/group": "root:x:0:\nnogroup:x:65534:\n",
  "etc/hosts": "127.0.0.1 localhost guest\n",
  // What `mount` tries when it is given no type; naming one makes the kernel load its module.
  "etc/filesystems": "ext4\nvfat\nsquashfs\niso9660\n",
};

const PROGRAMS = {
  "init": init,
  "etc/udhcpc/default.script": dhcp,
};

const LEFT_OUT = /^(DEBIAN|usr\/share\/(doc|info|lintian|locale|man))$/;

/** Raise this when the code here builds something new, so that cached guests are built again. */
const REVISION = 1;

/** What decides a guest's content, apart from its packages. */
export const RECIPE: string = JSON.stringify([
  REVISION,
  PROGRAMS,
  agent.program,
  GUEST_MODULES,
  FOLDERS,
  FILES,
]);

/**
 * The shell of busybox-static runs its own applets ahead of any program on the PATH, so a guest
 * with packages takes its shell from this package, which does not.
 */
export const SHELL_PACKAGE = "busybox";

/** Builds the base from the folders of the unpacked kernel and busybox-static packages. */
export async function baseLayer(
  kernel: string,
  release: string,
  busybox: string,
): Promise<Archive> {
  const archive = new Archive();
  for (const folder of MERGED_FOLDERS) {
    archive.addDirectory(`usr/${folder}`);
    archive.addLink(folder, `usr/${folder}`);
  }
  for (const folder of FOLDERS) archive.addDirectory(folder);
  for (const folder of SCRATCH_FOLDERS) archive.addDirectory(folder, 0o1777);
  for (const [path, text] of Object.entries(FILES)) archive.addFile(path, text);
  archive.addLink("etc/mtab", "/proc/self/mounts");
  for (const [path, text] of Object.entries(PROGRAMS)) archive.addFile(path, text, 0o755);
  archive.addFile(AGENT_PATH, Uint8Array.fromBase64(agent.program), 0o755);
  archive.addFile("usr/bin/busybox", await Deno.readFile(join(busybox, "bin/busybox")), 0o755);
  await addKernelModules(archive, kernel, release);
  return archive;
}

/** Builds the upper layer from unpacked packages, given as folders by name. */
export async function packageLayer(packages: ReadonlyMap<string, string>): Promise<Archive> {
  const archive = new Archive();
  const programs = [...packages].filter(([name]) => name !== SHELL_PACKAGE);
  for (const [, folder] of programs) await addTree(archive, folder, "");
  const scripts = await Promise.all(
    programs.map(([, folder]) =>
      Deno.readTextFile(join(folder, "DEBIAN/postinst")).catch(() => "")
    ),
  );
  addAlternatives(archive, scripts.join("\n"));
  const shell = await Deno.readFile(join(packages.get(SHELL_PACKAGE)!, "bin/busybox"));
  archive.addFile("usr/bin/sh", shell, 0o755);
  return archive;
}

async function addTree(archive: Archive, root: string, folder: string): Promise<void> {
  for await (const { name } of Deno.readDir(join(root, folder))) {
    const path = join(folder, name);
    if (LEFT_OUT.test(path)) continue;
    const source = join(root, path);
    const target = mergedPath(path);
    const { isDirectory, isFile, isSymlink, mode } = await Deno.lstat(source);
    if (isDirectory) {
      archive.addDirectory(target, mode!);
      await addTree(archive, root, path);
    } else if (isFile) {
      archive.addFile(target, await Deno.readFile(source), mode!);
    } else if (isSymlink && !archive.has(target)) {
      // A link from /usr/bin/x to /bin/x must give way to the file, now that both are one place.
      archive.addLink(target, await Deno.readLink(source));
    }
  }
}

/**
 * Install scripts are not run, so this reads the links that they would make, such as awk to gawk.
 * It understands the calls of update-alternatives that spell their paths out.
 */
function addAlternatives(archive: Archive, scripts: string): void {
  const calls = scripts.replaceAll("\\\n", " ").match(/update-alternatives\s.*--install\s.*/g) ??
    [];
  const priority = (call: string): number =>
    Number(/--install(?:\s+\S+){3}\s+(\d+)/.exec(call)?.[1] ?? 0);
  for (const call of calls.toSorted((a, b) => priority(b) - priority(a))) {
    const links = call.matchAll(/--(?:install|slave)\s+\/([^\s$]+)\s+\S+\s+\/(\S+)/g);
    for (const [, link, target] of links) {
      if (archive.has(mergedPath(target)) && !archive.has(mergedPath(link))) {
        archive.addLink(mergedPath(link), `/${target}`);
      }
    }
  }
}

function mergedPath(path: string): string {
  return MERGED_FOLDERS.includes(path.split("/")[0]) ? `usr/${path}` : path;
}
