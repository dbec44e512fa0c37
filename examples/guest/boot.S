/*
 * The first instructions. The Launcher has copied us to 1 MiB, and esi holds the physical address
 * of its boot parameters. We were linked to run 3 GiB higher, so until paging is on, every address
 * needs PHYSICAL().
 */
#include "layout.h"
#include "lguest.h"

#define PHYSICAL(symbol)	(symbol - KERNEL_BASE)
#define KERNEL_PAGE		(PAGE_PRESENT | PAGE_WRITABLE)

	.text
	.globl start
	.type start, @function
start:
	/* The Host kills a Guest whose first hypercall is anything else. */
	mov $LHCALL_LGUEST_INIT, %eax
	mov $PHYSICAL(lguest_data), %ebx
	int $HYPERCALL_VECTOR

	/* On real hardware, this would be a move to cr3. */
	mov $LHCALL_NEW_PGTABLE, %eax
	mov $PHYSICAL(kernel_directory), %ebx
	int $HYPERCALL_VECTOR

	/* Leap to where we were linked. A plain jump is relative, and would stay down here. */
	mov $1f, %eax
	jmp *%eax

1:	mov $boot_stack_top, %esp
	xor %ebp, %ebp			/* backtraces end here */
	push %esi
	call kernel_main
	.size start, . - start

	.data
	.balign PAGE_SIZE

/* RAM appears twice: at 0, where we are when paging starts, and at KERNEL_BASE. */
	.globl kernel_directory
kernel_directory:
	.long PHYSICAL(ram_table) + KERNEL_PAGE
	.org kernel_directory + (KERNEL_BASE >> 22) * 4
	.long PHYSICAL(ram_table) + KERNEL_PAGE
	.org kernel_directory + PAGE_SIZE

/* Entry n maps page n. */
ram_table:
	.rept TABLE_ENTRIES
	.long (. - ram_table) / 4 * PAGE_SIZE + KERNEL_PAGE
	.endr

	.bss
	.balign PAGE_SIZE
boot_stack:
	.space 2 * PAGE_SIZE
boot_stack_top:
