/** What the environment can change about a run. docs/testing.md has the table. */

function count(name: string, fallback: number): number {
  const value = Number(Deno.env.get(name) ?? fallback);
  if (!Number.isSafeInteger(value) || value < 1) throw new Error(`${name} must be 1 or more`);
  return value;
}

export const seed = count("DIFF_SEED", 1);
export const casesPerForm = count("DIFF_CASES", 36);
export const programCount = count("DIFF_PROGRAMS", 400);

const only = Deno.env.get("DIFF_ONLY");
export const isFiltered = only !== undefined;
const filter = new RegExp(only ?? "", "i");

/** Whether DIFF_ONLY lets a form, a program or a kernel run. */
export function isSelected(name: string): boolean {
  return filter.test(name);
}

export const TIERS = ["cold", "hot"] as const;
export type Tier = typeof TIERS[number];
