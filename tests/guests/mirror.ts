/** A tiny Debian mirror in a folder, so that the real apt can be tested in seconds. */

import { createHash } from "node:crypto";
import { dirname } from "node:path";
import { GUEST_MODULES } from "../../guests/kernel-modules.ts";
import { runTool } from "../support/tools.ts";

interface Package {
  depends?: string;
  recommends?: string;
  /** By path. A content of `-> target` makes a link. */
  files?: Record<string, string>;
}

const PACKAGES: Record<string, Package> = {
  "linux-image-686": { depends: "linux-image-1.0-686" },
  "linux-image-1.0-686": {
    files: {
      "boot/vmlinuz-1.0-686": "the kernel",
      "lib/modules/1.0-686/modules.order": "",
      "lib/modules/1.0-686/modules.builtin": GUEST_MODULES.map((name) => `${name}.ko\n`).join(""),
    },
  },
  "busybox-static": { files: { "bin/busybox": "static busybox" } },
  "busybox": { files: { "bin/busybox": "dynamic busybox" } },
  "g++": {
    depends: "libtool1",
    recommends: "extra",
    files: {
      "bin/tool": "the tool",
      "usr/bin/tool": "-> /bin/tool",
      "usr/share/doc/tool/README": "left out",
      "DEBIAN/postinst":
        "#!/bin/sh\nupdate-alternatives --quiet \\\n --install /usr/bin/cc cc /bin/tool 10\n",
    },
  },
  "libtool1": { files: { "lib/libtool.so.1": "the library" } },
  "extra": { files: { "usr/bin/extra": "only recommended" } },
  "broken": { depends: "absent" },
};

/** Fills `folder`, and returns the path of an apt sources file that names it. */
export async function makeMirror(folder: string): Promise<string> {
  const entries = Object.entries(PACKAGES).map(async ([name, { depends, recommends, files }]) => {
    const control = `Package: ${name}\nVersion: 1\nArchitecture: i386\nDescription: test\n` +
      `Maintainer: none\n${depends ? `Depends: ${depends}\n` : ""}` +
      (recommends ? `Recommends: ${recommends}\n` : "");
    for (const [path, content] of Object.entries({ ...files, "DEBIAN/control": control })) {
      const file = `${folder}/${name}/${path}`;
      await Deno.mkdir(dirname(file), { recursive: true });
      await Deno.chmod(dirname(file), 0o755);
      if (content.startsWith("-> ")) await Deno.symlink(content.slice(3), file);
      else await Deno.writeTextFile(file, content, { mode: 0o755 });
    }
    await runTool("dpkg-deb", ["--build", `${folder}/${name}`]);
    const deb = await Deno.readFile(`${folder}/${name}.deb`);
    const hash = createHash("sha256").update(deb).digest("hex");
    return `${control}Filename: ./${name}.deb\nSize: ${deb.length}\nSHA256: ${hash}\n`;
  });
  await Deno.writeTextFile(`${folder}/Packages`, (await Promise.all(entries)).join("\n"));
  const sources = `${folder}/sources.list`;
  await Deno.writeTextFile(sources, `deb [trusted=yes] "file:${folder}" ./\n`);
  return sources;
}
