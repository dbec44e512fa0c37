/*
 * Free pages, and page tables.
 *
 * Our tables are ordinary x86 ones: ten bits of an address pick an entry of the directory (a PDE),
 * and the next ten an entry of a table (a PTE). But the CPU never sees them. It walks the Host's
 * shadow tables, which the Host fills from ours as we touch each page. So whenever we change an
 * entry we must say so, or its shadow lives on.
 */
#include "kernel.h"

extern char kernel_end[];

/* Each free page holds a pointer to the next. Those never yet used lie from fresh to ram_end. */
static void *freed;
static char *fresh = kernel_end, *ram_end;

void paging_init(u32 ram_size)
{
	ram_end = to_virtual(ram_size < KERNEL_RAM ? ram_size : KERNEL_RAM);

	/* boot.S is done with the copy of RAM at 0. Without it, null pointers fault. */
	set_pde(kernel_directory, 0, 0);
}

/* Returns a page of zeros. */
void *page_alloc(void)
{
	void *page = freed;

	if (page) {
		freed = *(void **)page;
	} else {
		if (fresh >= ram_end)
			panic("out of memory");
		page = fresh;
		fresh += PAGE_SIZE;
	}
	return memset(page, 0, PAGE_SIZE);
}

void page_free(void *page)
{
	*(void **)page = freed;
	freed = page;
}

void set_pde(u32 *directory, u32 index, u32 pde)
{
	directory[index] = pde;
	lazy_hypercall(LHCALL_SET_PGD, to_physical(directory), index, 0);
}

/* Where the PTE for an address is. Makes its table if there is none yet. */
u32 *find_pte(u32 *directory, u32 address)
{
	u32 page = address / PAGE_SIZE;
	u32 index = page / TABLE_ENTRIES;

	/* A page allows only what both levels allow, so this level allows everything. */
	if (!(directory[index] & PAGE_PRESENT))
		set_pde(directory, index,
			to_physical(page_alloc()) | PAGE_PRESENT | PAGE_WRITABLE | PAGE_USER);

	u32 *table = to_virtual(directory[index] & -PAGE_SIZE);
	return &table[page % TABLE_ENTRIES];
}

void set_pte(u32 *directory, u32 address, u32 pte)
{
	*find_pte(directory, address) = pte;
	lazy_hypercall(LHCALL_SET_PTE, to_physical(directory), address, pte);
}

/* Maps the page that holds some registers of a device, and returns a pointer to them. */
void *map_device(u32 address)
{
	static u32 next = DEVICE_AREA;
	u32 page = next;

	next += PAGE_SIZE;
	set_pte(kernel_directory, page, (address & -PAGE_SIZE) | PAGE_PRESENT | PAGE_WRITABLE);
	return (void *)(page + address % PAGE_SIZE);
}
