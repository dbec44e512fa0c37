/** Drives the real gdb. */

const TIMEOUT_MS = 300_000;

/** Runs gdb's `commands` in batch mode, and returns all that it printed, errors in their place. */
export async function gdb(commands: string[], ...args: string[]): Promise<string> {
  const flags = ["-nx", "-batch", "-iex", "set debuginfod enabled off"];
  const patient = ["set remotetimeout 120", ...commands].flatMap((command) => ["-ex", command]);
  const { stdout } = await new Deno.Command("sh", {
    args: ["-c", 'exec gdb "$@" 2>&1', "sh", ...flags, ...patient, ...args],
    signal: AbortSignal.timeout(TIMEOUT_MS),
  }).output();
  return new TextDecoder().decode(stdout);
}

/** Asserts that each pattern matches, each after the one before. */
export function assertInOrder(text: string, patterns: RegExp[]): void {
  let rest = text;
  for (const pattern of patterns) {
    const match = pattern.exec(rest);
    if (!match) throw new Error(`${pattern} is missing, or out of order, in:\n${text}`);
    rest = rest.slice(match.index + match[0].length);
  }
}
