/** Tests that need a system tool. */

const TOOL_TIMEOUT_MS = 120_000;

function isInstalled(tool: string): boolean {
  const folders = [...(Deno.env.get("PATH") ?? "").split(":"), "/usr/sbin", "/sbin"];
  return folders.some((folder) => {
    try {
      return Deno.statSync(`${folder}/${tool}`).isFile;
    } catch {
      return false;
    }
  });
}

/** A test that says so and skips when one of `tools` is missing, and fails instead when CI=true. */
export function testWith(
  tools: string[],
  name: string,
  fn: (context: Deno.TestContext) => void | Promise<void>,
): void {
  const missing = tools.filter((tool) => !isInstalled(tool)).join(", ");
  if (missing === "") return Deno.test(name, fn);
  Deno.test({
    name: `${name} (needs ${missing})`,
    ignore: Deno.env.get("CI") !== "true",
    fn() {
      throw new Error(`not installed: ${missing}`);
    },
  });
}

/** Runs a tool to its end and returns what it printed. Throws if it fails. */
export async function runTool(
  tool: string,
  args: string[],
  { timeout = TOOL_TIMEOUT_MS } = {},
): Promise<Uint8Array> {
  const signal = AbortSignal.timeout(timeout);
  const { success, stdout, stderr } = await new Deno.Command(tool, { args, signal }).output();
  if (!success) throw new Error(`${tool} failed:\n${new TextDecoder().decode(stderr)}`);
  return stdout;
}

/** A temporary folder that `await using` removes. By default, its path has spaces in it. */
export async function scratchFolder(
  prefix = "ringside test ",
): Promise<{ path: string } & AsyncDisposable> {
  const path = await Deno.makeTempDir({ prefix });
  return { path, [Symbol.asyncDispose]: () => Deno.remove(path, { recursive: true }) };
}
