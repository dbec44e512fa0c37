/*
 * The address space, and the numbers that C, assembly and the linker script share.
 *
 *   0x08048000  the user program       \
 *   0x40000000  its heap                | mapped a page at a time, on first use
 *   0xbfff0000  its stack              /
 *   0xc0000000  the first 4 MiB of RAM, with the kernel 1 MiB in
 *   0xd0000000  the registers of devices
 *   0xe0000000  pages for the shell's experiments
 */
#pragma once

#define PAGE_SIZE	4096
#define TABLE_ENTRIES	1024

#define USER_PROGRAM	0x08048000
#define USER_HEAP	0x40000000
#define USER_HEAP_END	0x40100000
#define USER_STACK	0xbfff0000
#define USER_STACK_END	0xc0000000

#define KERNEL_BASE	0xc0000000
#define IMAGE_LOADED	0x00100000
#define KERNEL_RAM	(TABLE_ENTRIES * PAGE_SIZE)
#define DEVICE_AREA	0xd0000000
#define SCRATCH_AREA	0xe0000000

/* The flags of an entry in a page table or directory. */
#define PAGE_PRESENT	1
#define PAGE_WRITABLE	2
#define PAGE_USER	4

#define USER_CS		(14 << 3 | 3)
#define USER_DS		(15 << 3 | 3)

#define EFLAGS_IF	0x200
#define SYSCALL_VECTOR	0x80
