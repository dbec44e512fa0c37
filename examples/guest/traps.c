/* Segments, gates, and what to do when one is used. The Host owns the real GDT and IDT. */
#include "kernel.h"

/* A segment descriptor's two words: base 0, limit 4 GiB, 32 bits, ring 3. */
#define FLAT_LOW	0x0000ffff
#define USER_CODE_HIGH	0x00cffa00
#define USER_DATA_HIGH	0x00cff200

/* Bits of a gate's high word. */
#define GATE_PRESENT	0x8000
#define GATE_FOR_USER	0x6000		/* ring 3 may use it with an int instruction */
#define INTERRUPT_GATE	0x0e00		/* turns interrupts off on the way in */
#define TRAP_GATE	0x0f00		/* leaves them as they are */

extern char *trap_stubs[], syscall_stub[];

static struct {
	void (*handler)(void *);
	void *argument;
} irqs[IRQ_COUNT];

static void set_gate(u32 vector, void *stub, u32 kind)
{
	u32 low = KERNEL_CS << 16 | ((u32)stub & 0xffff);
	u32 high = ((u32)stub & 0xffff0000) | GATE_PRESENT | kind;

	lazy_hypercall(LHCALL_LOAD_IDT_ENTRY, vector, low, high);
}

void traps_init(void)
{
	batch_begin();
	lazy_hypercall(LHCALL_LOAD_GDT_ENTRY, USER_CS >> 3, FLAT_LOW, USER_CODE_HIGH);
	lazy_hypercall(LHCALL_LOAD_GDT_ENTRY, USER_DS >> 3, FLAT_LOW, USER_DATA_HIGH);

	/*
	 * Only the Host can turn our interrupts off, so a trap through an interrupt gate goes to
	 * the Host, which reflects it back to us. A trap gate needs no such help: system calls come
	 * directly from ring 3, and the Host never hears of them.
	 */
	for (u32 vector = 0; vector < FIRST_IRQ_VECTOR; vector++)
		set_gate(vector, trap_stubs[vector], INTERRUPT_GATE);
	set_gate(SYSCALL_VECTOR, syscall_stub, TRAP_GATE | GATE_FOR_USER);
	batch_end();

	/* The user's data segment is as good as ours. Sharing it saves a switch on every trap. */
	asm volatile("mov %0, %%ds; mov %0, %%es" : : "r"(USER_DS));
}

void irq_attach(u32 irq, void (*handler)(void *), void *argument)
{
	irqs[irq].handler = handler;
	irqs[irq].argument = argument;
	set_gate(FIRST_IRQ_VECTOR + irq, trap_stubs[FIRST_IRQ_VECTOR + irq], INTERRUPT_GATE);
	lguest_data.blocked_interrupts &= ~(1u << irq);
}

static const char *fault_name(u32 vector)
{
	switch (vector) {
	case DIVIDE_ERROR:	return "divide error";
	case INVALID_OPCODE:	return "invalid opcode";
	case PROTECTION_FAULT:	return "general protection fault";
	case PAGE_FAULT:	return "page fault";
	default:		return "unexpected trap";
	}
}

/* A fault ends the process that made it. If the kernel made it, it ends everything. */
static void handle_fault(struct trap_frame *frame)
{
	const char *name = fault_name(frame->vector);

	if (frame->cs == USER_CS) {
		print("killed: %s at eip 0x%x\n", name, frame->eip);
		process_exit(128 + frame->vector);
	}
	if (frame->vector == PAGE_FAULT)
		panic("%s on address 0x%x at eip 0x%x", name, lguest_data.cr2, frame->eip);
	panic("%s at eip 0x%x", name, frame->eip);
}

/* Every stub in entry.S leads here. */
void handle_trap(struct trap_frame *frame)
{
	u32 irq = frame->vector - FIRST_IRQ_VECTOR;

	if (frame->vector == SYSCALL_VECTOR)
		handle_syscall(frame);
	else if (irq < IRQ_COUNT)
		irqs[irq].handler(irqs[irq].argument);	/* there is no chip to acknowledge */
	else if (frame->vector != PAGE_FAULT || !page_in(lguest_data.cr2))
		handle_fault(frame);
}
