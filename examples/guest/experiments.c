/* Two experiments on the Host's shadow page tables. */
#include "kernel.h"

#define STALE_PAGE	SCRATCH_AREA
#define FIRST_PAGE	(SCRATCH_AREA + PAGE_SIZE)

static char old_page[PAGE_SIZE] ALIGNED(PAGE_SIZE) = "old";
static char new_page[PAGE_SIZE] ALIGNED(PAGE_SIZE) = "new";

/* Maps one page at many addresses, and counts what that costs. */
void map_pages(u32 count, bool batched)
{
	/* Keep the timer's hypercalls, and that for a new table, out of the count. */
	irq_disable();
	find_pte(kernel_directory, FIRST_PAGE);
	u32 before = hypercalls_made;

	if (batched)
		batch_begin();
	for (u32 i = 0; i < count; i++)
		set_pte(kernel_directory, FIRST_PAGE + i * PAGE_SIZE,
			to_physical(old_page) | PAGE_PRESENT);
	if (batched)
		batch_end();

	u32 trips = hypercalls_made - before;
	irq_enable();
	print("pages mapped: %u; trips to the Host: %u\n", count, trips);
}

/* Changes a mapping behind the Host's back. */
void make_stale_mapping(void)
{
	const char *text = (char *)STALE_PAGE;

	set_pte(kernel_directory, STALE_PAGE, to_physical(old_page) | PAGE_PRESENT);
	print("0x%x maps the old page, and reads \"%s\"\n", text, text);

	*find_pte(kernel_directory, STALE_PAGE) = to_physical(new_page) | PAGE_PRESENT;
	print("our table now maps the new page, unknown to the Host: it reads \"%s\"\n", text);
}
