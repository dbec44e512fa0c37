import assert from "node:assert/strict";
import { decompress } from "../../../runtime/boot/decompress.ts";
import { readFile } from "../../../runtime/boot/file.ts";
import { Random } from "../../differential/user/random.ts";
import { runTool, scratchFolder, testWith } from "../../support/tools.ts";

testWith(["xz"], "xz's x86 filter is undone, however closely the branches lie", async () => {
  const random = new Random("branches");
  const content = Uint8Array.from(
    { length: 300_000 },
    () => random.pick([0xe8, 0xe9, 0x00, 0xff, 0x01, 0xfe, random.below(256)]),
  );
  await using folder = await scratchFolder();
  await Deno.writeFile(`${folder.path}/kernel`, content);
  const flags = ["--stdout", "--threads=1", "--check=crc32", "--x86", "--lzma2"];
  const packed = await runTool("xz", [...flags, `${folder.path}/kernel`]);
  const unpack = async () => decompress(await readFile(packed, "kernel", Infinity), 1 << 20);
  assert.ok(Buffer.from((await unpack()).bytes).equals(content));

  const indexBytes = 12;
  const footerBytes = 12;
  packed[packed.length - footerBytes - indexBytes - 1] ^= 1;
  await assert.rejects(unpack, /damaged xz data \(bad checksum\)/);
});
