/*
 * The contract between the Guest (this kernel) and the Host (the hypervisor).
 *
 * The Guest runs at ring 1, so it may not load a page table, mask an interrupt or halt. It has two
 * ways to get such things done: a hypercall, and a structure in memory that both sides watch.
 */
#pragma once

/* A hypercall is this interrupt, with its number in eax and its arguments in ebx, ecx and edx. */
#define HYPERCALL_VECTOR	0x1f

#define LHCALL_FLUSH_ASYNC	0	/* nothing, but every hypercall first runs the batch */
#define LHCALL_LGUEST_INIT	1	/* where lguest_data is */
#define LHCALL_SHUTDOWN		2	/* where the last words are, POWEROFF or RESTART */
#define LHCALL_NEW_PGTABLE	4	/* a page directory to switch to */
#define LHCALL_FLUSH_TLB	5	/* 0 for the user's mappings, 1 for all */
#define LHCALL_LOAD_IDT_ENTRY	6	/* vector, the gate's low and high words */
#define LHCALL_SET_STACK	7	/* for traps from ring 3: segment, top, pages */
#define LHCALL_SET_CLOCKEVENT	9	/* nanoseconds until IRQ 0 */
#define LHCALL_HALT		10	/* sleep until an interrupt, and enable interrupts */
#define LHCALL_SET_PTE		14	/* directory, virtual address, the entry's new value */
#define LHCALL_SET_PGD		15	/* directory, the index of the entry that changed */
#define LHCALL_LOAD_GDT_ENTRY	18	/* index, the descriptor's low and high words */
#define LHCALL_SEND_INTERRUPTS	19	/* nothing, but the Host gets a chance to deliver */

#define SHUTDOWN_POWEROFF	1
#define SHUTDOWN_RESTART	2

#define BATCH_SLOTS		64
#define SLOT_READY		0x00
#define SLOT_FREE		0xff

/* IRQ n arrives at vector 32 + n. */
#define FIRST_IRQ_VECTOR	32
#define IRQ_COUNT		32
#define TIMER_IRQ		0

/* The Host sets up the kernel's two segments. The low two bits of a selector are its ring. */
#define KERNEL_CS		(12 << 3 | 1)
#define KERNEL_DS		(13 << 3 | 1)

#ifndef __ASSEMBLER__

struct lguest_data {
	/* The Guest writes these, and the Host looks before it delivers an interrupt. */
	u32 irq_enabled;		/* stands in for the IF bit of eflags */
	u32 blocked_interrupts;		/* bit n masks IRQ n */

	/* The Host writes these. */
	u32 cr2;			/* the address of the last page fault */
	u32 seconds, nanoseconds;	/* the date, as of the last interrupt */
	u32 irq_pending;		/* an interrupt is waiting for irq_enabled */

	/* A ring of hypercalls that can wait. */
	u8 slot_status[BATCH_SLOTS];
	struct { u32 number, args[4]; } slots[BATCH_SLOTS];

	/* The Host fills these in at LGUEST_INIT... */
	u32 reserved_top;		/* how much of the top of the address space is its own */
	u32 tsc_khz;

	/* ...and reads these. */
	void *noirq_iret;		/* the one instruction that must not be interrupted */
	u32 kernel_address;		/* mappings from here up are the same in every process */
	u32 syscall_vector;
};

extern volatile struct lguest_data lguest_data;

#endif
