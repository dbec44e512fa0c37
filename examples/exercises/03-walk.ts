// 3. Walk a page table by hand (Guest)
//
// The Guest keeps ordinary x86 page tables, of two levels. An address is cut in three:
//
//    31          22 21          12 11             0
//   | in directory |   in table   |    in page     |
//
// The directory lies at the physical address in cr3. It and each table hold 1,024 entries of four
// bytes. Bit 0 of an entry says that it is present. If so, its top 20 bits are those of a physical
// address: of a table for an entry of the directory, and of a page for an entry of a table. If
// not, its other bits mean nothing.
//
// Look first. In `ringside repl`, type `walk lguest_data`.
//
// Then write `walk`, which returns the physical address, or undefined if there is none. All that
// it may use is `read`, which gives the four bytes at a physical address of a running Guest.
//
// JavaScript's `&`, `|` and `>>` give signed results. `>>> 0` makes one unsigned.

export function walk(
  read: (physical: number) => number,
  cr3: number,
  address: number,
): number | undefined {
  const directoryEntry = read(cr3 + 4 * (address >>> 22));
  return directoryEntry;
}
