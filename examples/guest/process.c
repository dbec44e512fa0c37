/* One process at a time, at ring 3. It starts with no memory at all, and gets pages by faulting. */
#include "kernel.h"

#define FIRST_KERNEL_PDE (KERNEL_BASE / PAGE_SIZE / TABLE_ENTRIES)

/* From link.ld and entry.S. */
extern char user_program_physical[], user_program_end[];
int enter_user(void *eip, u32 *esp);
NORETURN void leave_user(int status);

/* Where the kernel stands while it handles a trap from ring 3. */
static char trap_stack[PAGE_SIZE] ALIGNED(PAGE_SIZE);

static u32 *directory;		/* the process's, or NULL if there is none */
static u32 pages_given;

static bool in_program(u32 address)
{
	return address >= USER_PROGRAM && address < (u32)user_program_end;
}

static bool in_heap_or_stack(u32 address)
{
	return (address >= USER_HEAP && address < USER_HEAP_END) ||
	       (address >= USER_STACK && address < USER_STACK_END);
}

/* Demand paging. Returns false if the fault was no mere absence, but a mistake. */
bool page_in(u32 address)
{
	u32 page = address & -PAGE_SIZE;
	u32 pte;

	if (!directory || !(in_program(address) || in_heap_or_stack(address)))
		return false;
	if (*find_pte(directory, page) & PAGE_PRESENT)
		return false;

	if (in_program(address))
		pte = (u32)user_program_physical + (page - USER_PROGRAM);
	else
		pte = to_physical(page_alloc()) | PAGE_WRITABLE;
	set_pte(directory, page, pte | PAGE_PRESENT | PAGE_USER);
	pages_given++;
	return true;
}

/* The kernel can read what the process cannot, so it must not be talked into that. */
static int sys_write(u32 text, u32 length)
{
	for (u32 i = 0; i < length; i++)
		if (!in_program(text + i) && !in_heap_or_stack(text + i))
			return -1;
	console_write((char *)text, length);
	return length;
}

void handle_syscall(struct trap_frame *frame)
{
	switch (frame->eax) {
	case SYS_EXIT:
		process_exit(frame->ebx);
	case SYS_WRITE:
		frame->eax = sys_write(frame->ebx, frame->ecx);
		break;
	case SYS_FAULTS:
		frame->eax = pages_given;
		break;
	default:
		frame->eax = -1;
	}
}

/* The program's own pages, which are the read-only ones, stay for the next process. */
static void free_table(u32 *table)
{
	for (u32 i = 0; i < TABLE_ENTRIES; i++)
		if (table[i] & PAGE_WRITABLE)
			page_free(to_virtual(table[i] & -PAGE_SIZE));
	page_free(table);
}

void process_exit(int status)
{
	/* The Host knows a directory by its address, and the next process may get the same page. */
	batch_begin();
	lazy_hypercall(LHCALL_FLUSH_TLB, 0, 0, 0);
	lazy_hypercall(LHCALL_NEW_PGTABLE, to_physical(kernel_directory), 0, 0);
	batch_end();

	for (u32 i = 0; i < FIRST_KERNEL_PDE; i++)
		if (directory[i] & PAGE_PRESENT)
			free_table(to_virtual(directory[i] & -PAGE_SIZE));
	page_free(directory);
	directory = NULL;

	irq_enable();		/* a fault comes in with them off */
	leave_user(status);
}

/* Runs the user program to its end, and returns its exit status. */
int process_run(enum task task)
{
	/* The kernel's half of the address space is shared, and the rest is empty. */
	directory = memcpy(page_alloc(), kernel_directory, PAGE_SIZE);
	pages_given = 0;

	batch_begin();
	lazy_hypercall(LHCALL_NEW_PGTABLE, to_physical(directory), 0, 0);
	lazy_hypercall(LHCALL_SET_STACK, KERNEL_DS, (u32)trap_stack + PAGE_SIZE, 1);
	batch_end();

	/* Lay out a call: a return address, then the argument. This is the first page fault. */
	u32 *stack = (u32 *)USER_STACK_END - 2;
	stack[1] = task;
	return enter_user(user_main, stack);
}
