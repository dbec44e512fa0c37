/** Numbers, lists and tables as text. */

export function digits(value: number, width = 1): string {
  return value.toString(16).padStart(width, "0");
}

export function hex(value: number, width = 1): string {
  return `0x${digits(value, width)}`;
}

export function address(value: number): string {
  return hex(value, 8);
}

/** An address, and its symbol if it has one. */
export function place(value: number, symbol: string | undefined): string {
  return symbol === undefined ? address(value) : `${address(value)} <${symbol}>`;
}

export function counted(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? "" : "s"}`;
}

/** Lines up the columns, and drops those that are empty. */
export function table(rows: readonly (readonly string[])[]): string {
  const widths: number[] = [];
  for (const row of rows) {
    row.forEach((cell, i) => widths[i] = Math.max(widths[i] ?? 0, cell.length));
  }
  const layOut = (row: readonly string[]): string =>
    row.flatMap((cell, i) => widths[i] > 0 ? cell.padEnd(widths[i]) : []).join("  ").trimEnd();
  return rows.map(layOut).join("\n");
}

export function indented(text: string): string {
  return text.replace(/^/gm, "  ");
}

export function value(shown: unknown): string {
  return Deno.inspect(shown, { depth: 4, getters: true });
}
