import assert from "node:assert/strict";
import { basename, dirname } from "node:path";
import { linuxGuest, type LinuxGuestOptions } from "../../guests/linux.ts";
import { runTool, scratchFolder, testWith } from "../support/tools.ts";
import { makeMirror } from "./mirror.ts";

const APT = ["apt-get", "dpkg-deb"];
const LINUX_TS = import.meta.resolve("../../guests/linux.ts");

async function workspace() {
  const folder = await scratchFolder();
  const sources = await makeMirror(`${folder.path}/mirror`);
  const options = { sources, cache: `${folder.path}/cache`, progress: false as const };
  return { ...folder, options };
}

/** Unpacks every archive of an initrd with the real cpio, as Linux would. */
async function unpack(initrd: string, folder: string) {
  const trailer = new TextEncoder().encode("TRAILER!!!\0\0\0\0").toHex();
  const archives = (await Deno.readFile(initrd)).toHex().split(trailer);
  await Deno.mkdir(folder);
  for (const archive of archives.slice(0, -1)) {
    await Deno.writeFile(`${folder}.cpio`, Uint8Array.fromHex(archive + trailer));
    await runTool("cpio", ["-iu", "-D", folder, "-F", `${folder}.cpio`]);
  }
}

async function inAnotherProcess(options: LinuxGuestOptions, flags: string[], env = {}) {
  const code = `import { linuxGuest } from ${JSON.stringify(LINUX_TS)};
    console.log(await linuxGuest(${JSON.stringify(options)}).then((g) => g.kernel, String));`;
  const { stdout, stderr } = await new Deno.Command(Deno.execPath(), {
    args: ["run", "--no-config", ...flags, `data:text/javascript,${encodeURIComponent(code)}`],
    env,
  }).output();
  return { result: new TextDecoder().decode(stdout).trim(), log: new TextDecoder().decode(stderr) };
}

async function cacheContent(cache: string) {
  const names = (await Array.fromAsync(Deno.readDir(cache))).map(({ name }) => name);
  return names.filter((name) => !name.endsWith(".lock"));
}

testWith([...APT, "cpio"], "packages come with their dependencies, in a merged /usr", async () => {
  await using space = await workspace();
  const guest = await linuxGuest({ ...space.options, packages: ["g++"] });
  const root = `${space.path}/root`;
  await unpack(guest.initrd, root);
  const read = (path: string) => Deno.readTextFile(`${root}/${path}`);
  assert.equal(await Deno.readTextFile(guest.kernel), "the kernel");
  assert.equal(await read("bin/tool"), "the tool");
  assert.equal(await read("usr/lib/libtool.so.1"), "the library");
  assert.equal(await read("bin/busybox"), "static busybox");
  assert.equal(await read("bin/sh"), "dynamic busybox");
  assert.equal(await Deno.readLink(`${root}/usr/bin/cc`), "/bin/tool");
  assert.equal((await Deno.stat(`${root}/usr/bin/tool`)).mode! & 0o777, 0o755);
  for (const path of ["usr/bin/extra", "usr/share/doc/tool/README", "DEBIAN/control"]) {
    await assert.rejects(read(path), Deno.errors.NotFound);
  }
  assert(guest.memory > (await linuxGuest(space.options)).memory);
});

testWith(APT, "of two processes at once, one builds and both get the guest", async () => {
  await using space = await workspace();
  const options = { ...space.options, progress: undefined };
  const both = await Promise.all([1, 2].map(() => inAnotherProcess(options, ["-A"])));
  assert.equal(both[0].result, both[1].result);
  assert.equal(await Deno.readTextFile(both[0].result), "the kernel");
  assert.equal(both.filter(({ log }) => log.includes("unpacking")).length, 1);
});

testWith(APT, "without apt, the error names the folder to bring, and that is enough", async () => {
  await using space = await workspace();
  const built = dirname((await linuxGuest(space.options)).kernel);
  const options = { cache: `${space.path}/elsewhere` };
  const { result } = await inAnotherProcess(options, ["-A"], { PATH: space.path });
  assert.match(result, /^InputError: .* needs apt-get.* your own kernel .*$/);
  assert(result.includes(`${basename(built)} into ${options.cache}`), result);

  const copy = `${options.cache}/${basename(built)}`;
  await Deno.rename(built, copy);
  assert.equal((await inAnotherProcess(options, ["--allow-read"])).result, `${copy}/vmlinuz`);
});

testWith(APT, "a build that fails or is cancelled leaves nothing in the cache", async () => {
  await using space = await workspace();
  const failures: [LinuxGuestOptions, RegExp][] = [
    [{ packages: ["nonesuch"] }, /no i386 package named nonesuch/],
    // apt would take this for a pattern.
    [{ packages: ["libt..l1"] }, /no i386 package named libt\.\.l1/],
    [{ packages: ["broken"] }, /cannot install .*broken/],
    [{ kernel: "686-pae" }, /no linux-image-686-pae .*RINGSIDE_APT_SOURCES/],
    [{ sources: "absent.list" }, /no apt sources file absent.list/],
    [{ cache: `${space.options.sources}/cache` }, /cannot write to the cache/],
  ];
  for (const [options, message] of failures) {
    await assert.rejects(linuxGuest({ ...space.options, ...options }), {
      name: "InputError",
      message,
    });
  }
  const controller = new AbortController();
  const progress = (step: string) => step.startsWith("unpacking") && controller.abort();
  await assert.rejects(
    linuxGuest({ ...space.options, progress, signal: controller.signal }),
    { name: "AbortError" },
  );
  assert.deepEqual(await cacheContent(space.options.cache), []);
});

Deno.test("bad options are refused before anything runs", async () => {
  const names = ["--reinstall", "jq; reboot", "$(id)", "jq-", "Jq", "../jq", "lib*", "", "a\nb"];
  const cases: [object, RegExp][] = [
    ...names.map((
      name,
    ): [object, RegExp] => [{ packages: [name] }, /^.* not a Debian package name.*$/]),
    [{ packages: "jq" }, /give a list/],
    [{ kernel: "amd64" }, /686 or 686-pae/],
    [{ package: ["jq"] }, /no option package; it has packages/],
  ];
  for (const [options, message] of cases) {
    await assert.rejects(linuxGuest(options), { name: "InputError", message });
  }
});

testWith([...APT, "cpio", "depmod"], "Debian's modules are indexed as depmod would", async () => {
  await using folder = await scratchFolder();
  const root = `${folder.path}/root`;
  await unpack((await linuxGuest({ progress: false })).initrd, root);
  const [{ name: release }] = await Array.fromAsync(Deno.readDir(`${root}/lib/modules`));
  const lines = async (file: string) =>
    (await Deno.readTextFile(`${root}/lib/modules/${release}/${file}`)).match(/^[^#\n].*/gm)!
      .map((line) => line.split(" "));
  const indexes = async () =>
    [...await lines("modules.dep"), ...await lines("modules.alias")]
      .map(([first, ...rest]) => [first, ...rest.sort()].join(" ")).sort();

  // modprobe loads each list from its end, so what a module needs must stand after it.
  const needs = new Map((await lines("modules.dep")).map(([path, ...rest]) => [path, rest]));
  for (const list of needs.values()) {
    list.forEach((path, index) =>
      assert(needs.get(`${path}:`)!.every((needed) => list.indexOf(needed) > index))
    );
  }
  const ours = await indexes();
  assert(ours.some((line) => /virtio_blk.ko: .*virtio_ring/.test(line)));
  await runTool("sh", ["-c", 'PATH=$PATH:/sbin depmod -b "$0" "$1"', root, release]);
  assert.deepEqual(ours, await indexes());
});
