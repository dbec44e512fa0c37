/** The lines of earlier sessions. The prompt works without them, so no failure here is reported. */

import { dirname, join } from "node:path";

export const HISTORY_SIZE = 1000;

function historyFile(): string {
  const state = Deno.env.get("XDG_STATE_HOME") || join(Deno.env.get("HOME")!, ".local/state");
  return join(state, "ringside/history");
}

/** The newest first. */
export function loadHistory(): string[] {
  try {
    const file = historyFile();
    const lines = Deno.readTextFileSync(file).split("\n").filter(Boolean);
    const kept = lines.slice(-HISTORY_SIZE);
    if (lines.length > 2 * HISTORY_SIZE) Deno.writeTextFileSync(file, `${kept.join("\n")}\n`);
    return kept.reverse();
  } catch {
    return [];
  }
}

/** Appends, so that sessions side by side keep each other's lines. */
export function saveToHistory(line: string): void {
  try {
    const file = historyFile();
    Deno.mkdirSync(dirname(file), { recursive: true });
    Deno.writeTextFileSync(file, `${line}\n`, { append: true, mode: 0o600 });
  } catch {
    // The line is still in this session's history.
  }
}
