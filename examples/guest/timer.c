/* The Host's timer fires once. We make a steady tick of it by setting it again each time. */
#include "kernel.h"

#define TICK_NS (TICK_MS * 1000000)

volatile u32 ticks;

static void timer_interrupt(void *unused)
{
	ticks++;
	hypercall(LHCALL_SET_CLOCKEVENT, TICK_NS, 0, 0);
}

void timer_init(void)
{
	irq_attach(TIMER_IRQ, timer_interrupt, NULL);
	hypercall(LHCALL_SET_CLOCKEVENT, TICK_NS, 0, 0);
}

/* One more, because part of the present tick has gone already. */
u32 deadline_in(u32 milliseconds)
{
	return ticks + milliseconds / TICK_MS + 1;
}

/* Subtracting keeps this right when the count wraps round. */
bool has_passed(u32 deadline)
{
	return (int)(ticks - deadline) >= 0;
}

void sleep(u32 milliseconds)
{
	u32 deadline = deadline_in(milliseconds);

	irq_disable();
	while (!has_passed(deadline))
		halt();
	irq_enable();
}
