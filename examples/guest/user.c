/* The user program. It runs at ring 3, and can reach the kernel only through system calls. */
#include "kernel.h"

#define HEAP_PAGES	8
#define PRIMES_BELOW	1000000

static int syscall(int number, u32 arg1, u32 arg2)
{
	asm volatile("int %[vector]"
		     : "+a"(number)
		     : "b"(arg1), "c"(arg2), [vector] "i"(SYSCALL_VECTOR)
		     : "memory");
	return number;
}

static void say(const char *text)
{
	u32 length = 0;

	while (text[length])
		length++;
	syscall(SYS_WRITE, (u32)text, length);
}

static void say_number(u32 number)
{
	char digit = '0' + number % 10;

	if (number >= 10)
		say_number(number / 10);
	syscall(SYS_WRITE, (u32)&digit, 1);
}

static void hello(void)
{
	u32 cs;

	asm("mov %%cs, %0" : "=r"(cs));
	say("hello from ring ");
	say_number(cs & 3);
	say("\n");
}

static void touch_heap(void)
{
	volatile char *heap = (char *)USER_HEAP;
	u32 before = syscall(SYS_FAULTS, 0, 0);

	for (u32 i = 0; i < HEAP_PAGES * PAGE_SIZE; i++)
		heap[i] = 1;
	say_number(HEAP_PAGES * PAGE_SIZE);
	say(" writes took ");
	say_number(syscall(SYS_FAULTS, 0, 0) - before);
	say(" page faults\n");
}

static void count_primes(void)
{
	bool *composite = (bool *)USER_HEAP;
	u32 count = 0;

	for (u32 n = 2; n < PRIMES_BELOW; n++) {
		if (composite[n])
			continue;
		count++;
		for (u32 multiple = 2 * n; multiple < PRIMES_BELOW; multiple += n)
			composite[multiple] = true;
	}
	say_number(count);
	say(" primes below a million\n");
}

void user_main(enum task task)
{
	switch (task) {
	case TASK_HELLO:
		hello();
		break;
	case TASK_HEAP:
		touch_heap();
		break;
	case TASK_PRIMES:
		count_primes();
		break;
	case TASK_PEEK:		/* the kernel's pages lack PAGE_USER */
		say_number(lguest_data.irq_enabled);
		break;
	case TASK_HYPERCALL:	/* the gate is closed to ring 3 */
		asm volatile("int %0" : : "i"(HYPERCALL_VECTOR), "a"(LHCALL_HALT));
		break;
	}
	syscall(SYS_EXIT, 0, 0);
}
