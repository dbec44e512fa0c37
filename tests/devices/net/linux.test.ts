import assert from "node:assert/strict";
import { linuxGuest } from "../../../mod.ts";
import { APT } from "../../linux/shell.ts";
import { testWith } from "../../support/tools.ts";
import { inNamespace, NAMESPACE_TOOLS } from "./namespace.ts";

// QEMU's package brings libslirp with it.
const TOOLS = [...APT, ...NAMESPACE_TOOLS, "gcc", "qemu-system-i386"];

testWith(TOOLS, "Debian's drivers use every back end, and vsock", async () => {
  // The guest cannot be built where there is no network.
  await linuxGuest({ progress: false });
  const script = import.meta.resolve("./isolated.ts");
  const { success, stdout, stderr } = await inNamespace(
    ["test", "-A", "--no-check"],
    script,
    "piped",
  );
  assert.ok(success, [stdout, stderr].map((bytes) => new TextDecoder().decode(bytes)).join(""));
});
