/* Ways to die. In some the kernel notices and panics; in the others the Host kills it. */
#include "kernel.h"

static void crash_null(void)
{
	int *volatile nowhere = NULL;

	*nowhere = 1;
}

static void crash_divide(void)
{
	volatile int zero = 0;

	print("%u\n", 100 / zero);
}

/* Ring 1 may not do this, which is the whole reason for hypercalls. */
static void crash_privileged(void)
{
	asm volatile("mov %0, %%cr3" : : "r"(to_physical(kernel_directory)));
}

/* The crash comes well after its cause. A watchpoint on visitor.greet finds the write. */
static struct {
	char name[8];
	void (*greet)(const char *format, ...);
} visitor = { "", print };

static void sign_in(const char *name)
{
	memcpy(visitor.name, name, strlen(name));
}

static void crash_overflow(void)
{
	sign_in("a long name!");
	sleep(50);
	visitor.greet("welcome\n");
}

static void crash_hypercall(void)
{
	hypercall(99, 0, 0, 0);
}

/* Take away a gate, and then need it. */
static void crash_gate(void)
{
	hypercall(LHCALL_LOAD_IDT_ENTRY, INVALID_OPCODE, 0, 0);
	asm volatile("ud2");
}

/* Map a page that is not ours. The Host checks an entry when it makes its shadow. */
static void crash_escape(void)
{
	set_pte(kernel_directory, SCRATCH_AREA, 0xfffff000 | PAGE_PRESENT);
	print("%u\n", *(volatile u32 *)SCRATCH_AREA);
}

static const struct {
	const char *name;
	void (*run)(void);
} crashes[] = {
	{ "null", crash_null },
	{ "divide", crash_divide },
	{ "privileged", crash_privileged },
	{ "overflow", crash_overflow },
	{ "hypercall", crash_hypercall },
	{ "gate", crash_gate },
	{ "escape", crash_escape },
};

void crash(const char *how)
{
	if (!*how)
		panic("the shell asked for a crash");
	for (u32 i = 0; i < COUNT_OF(crashes); i++) {
		if (equal(how, crashes[i].name)) {
			crashes[i].run();
			print("still alive\n");
			return;
		}
	}
	print("the ways to crash are:");
	for (u32 i = 0; i < COUNT_OF(crashes); i++)
		print(" %s", crashes[i].name);
	print("\n");
}
