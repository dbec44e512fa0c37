/*
 * Page tables in either format. The first 4 MiB map to themselves and are open to all. Tests use
 * the window, which has a page table of its own, and the frames, which nothing else uses.
 */

#include "kernel.h"

#define WINDOW 0x40000000
#define FRAME(index) (0x200000 + (index) * PAGE)
#define AT(address) (*(volatile u32 *)(address))

enum { P = 1, W = 2, U = 4, ACCESSED = 0x20, DIRTY = 0x40, LARGE = 0x80, GLOBAL = 0x100, OPEN = P | W | U };
enum { MSR_EFER = 0xc0000080, EFER_NXE = 0x800 };
#define NX (1ull << 63)

static u32 pae;
static u64 pdpt[4] __attribute__((aligned(32)));
static u32 directories[2][1024] __attribute__((aligned(PAGE)));
static u32 tables[3][1024] __attribute__((aligned(PAGE)));
#define WINDOW_TABLE tables[2]

static inline void set_entry(volatile u32 *entry, u64 value)
{
	entry[0] = value;
	if (pae)
		entry[1] = value >> 32;
}

static inline volatile u32 *window_pde(void)
{
	return pae ? directories[1] : &directories[0][WINDOW >> 22];
}

static inline volatile u32 *window_pte(u32 page)
{
	return &WINDOW_TABLE[page << pae];
}

static inline void flush(void)
{
	WRITE(cr3, READ(cr3));
}

static inline void map(u32 page, u64 entry)
{
	set_entry(window_pte(page), entry);
	flush();
}

static inline void paged_section(const char *name, u32 cr0, u32 cr4)
{
	print(pae ? "PAE " : "2-level ");
	section(name);
	write_msr(MSR_EFER, 0);
	EACH(i, 1024)
		directories[0][i] = directories[1][i] = WINDOW_TABLE[i] = 0;
	EACH(page, 1024)
		set_entry((u32 *)tables + (page << pae), page * PAGE | OPEN);
	EACH(i, 1 + pae)
		set_entry(&directories[0][i << pae], (u32)tables[i] | OPEN);
	EACH(i, 2)
		pdpt[i] = (u32)directories[i] | P;
	set_entry(window_pde(), (u32)WINDOW_TABLE | OPEN);
	WRITE(cr4, cr4 | (pae ? CR4_PAE : 0));
	WRITE(cr3, pae ? (void *)pdpt : directories);
	WRITE(cr0, CR0_PLAIN | CR0_PG | cr0);
}
