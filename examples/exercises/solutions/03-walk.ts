const PRESENT = 1;

const frameOf = (entry: number): number => (entry & ~0xfff) >>> 0;

export function walk(
  read: (physical: number) => number,
  cr3: number,
  address: number,
): number | undefined {
  const pde = read(cr3 + 4 * (address >>> 22));
  if (!(pde & PRESENT)) return undefined;
  const pte = read(frameOf(pde) + 4 * (address >>> 12 & 0x3ff));
  return pte & PRESENT ? frameOf(pte) + (address & 0xfff) : undefined;
}
