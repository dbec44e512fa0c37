/* Asking the Host: one call at a time, in batches, or with no call at all. */
#include "kernel.h"

volatile struct lguest_data lguest_data = {
	.blocked_interrupts = ~0,
	.slot_status = { [0 ... BATCH_SLOTS - 1] = SLOT_FREE },
	.noirq_iret = noirq_iret,
	.kernel_address = KERNEL_BASE,
	.syscall_vector = SYSCALL_VECTOR,
};

u32 hypercalls_made;

/* There is no error to return: the Host either does as we ask, or kills us. */
void hypercall(u32 number, u32 arg1, u32 arg2, u32 arg3)
{
	hypercalls_made++;
	asm volatile("int %[vector]"
		     : "+a"(number)
		     : "b"(arg1), "c"(arg2), "d"(arg3), [vector] "i"(HYPERCALL_VECTOR)
		     : "memory");
}

/*
 * A trip to the Host is dear. Between batch_begin and batch_end, a lazy hypercall is only noted in
 * a ring, and the Host works through the ring at the start of the next real one. Interrupt
 * handlers make no lazy calls, so the ring needs no lock.
 */
static bool batching;
static u32 next_slot;

void lazy_hypercall(u32 number, u32 arg1, u32 arg2, u32 arg3)
{
	/* If the ring is full, a real call is just what it needs. */
	if (!batching || lguest_data.slot_status[next_slot] != SLOT_FREE) {
		hypercall(number, arg1, arg2, arg3);
		return;
	}
	lguest_data.slots[next_slot].number = number;
	lguest_data.slots[next_slot].args[0] = arg1;
	lguest_data.slots[next_slot].args[1] = arg2;
	lguest_data.slots[next_slot].args[2] = arg3;
	lguest_data.slot_status[next_slot] = SLOT_READY;
	next_slot = (next_slot + 1) % BATCH_SLOTS;
}

void batch_begin(void)
{
	batching = true;
}

void batch_end(void)
{
	batching = false;
	hypercall(LHCALL_FLUSH_ASYNC, 0, 0, 0);
}

/* Kernels mask interrupts far too often to pay for a hypercall each time. It is a plain store. */
void irq_disable(void)
{
	lguest_data.irq_enabled = 0;
}

/* The Host cannot see a store happen, so it leaves a note if it wants to hear of this one. */
void irq_enable(void)
{
	lguest_data.irq_enabled = EFLAGS_IF;
	if (lguest_data.irq_pending)
		hypercall(LHCALL_SEND_INTERRUPTS, 0, 0, 0);
}

/*
 * Sleeps until an interrupt has been handled. Call it with interrupts off, having just looked for
 * what you want: then that cannot arrive between the look and the sleep. They are off again after.
 */
void halt(void)
{
	hypercall(LHCALL_HALT, 0, 0, 0);
	irq_disable();
}

void shutdown(const char *last_words, u32 how)
{
	for (;;)
		hypercall(LHCALL_SHUTDOWN, to_physical(last_words), how, 0);
}

/* The message goes straight to the Host, so it gets out even if the console is what broke. */
void panic(const char *format, ...)
{
	static char message[128];
	va_list args;

	va_start(args, format);
	format_text(message, sizeof(message), format, args);
	va_end(args);
	shutdown(message, SHUTDOWN_POWEROFF);
}
