/* Where everything goes. Each section has two addresses: where it runs, and (AT) where it loads. */
#include "layout.h"

/* Paging is off at the start, so the entry point is a physical address. */
ENTRY(physical_start)

SECTIONS {
	physical_start = start - KERNEL_BASE;

	/* The user program comes first, so that the patterns below do not claim it. */
	.user USER_PROGRAM : AT(IMAGE_LOADED) {
		user.o(.text .rodata*)
	}
	user_program_physical = LOADADDR(.user);
	user_program_end = .;

	. = KERNEL_BASE + IMAGE_LOADED + ALIGN(SIZEOF(.user), PAGE_SIZE);
	.text : AT(ADDR(.text) - KERNEL_BASE) { *(.text) }
	.rodata : { *(.rodata*) }
	.data ALIGN(PAGE_SIZE) : { *(.data) }
	.bss : { *(.bss) }
	kernel_end = ALIGN(PAGE_SIZE);

	/DISCARD/ : { *(.comment .note*) }
}
