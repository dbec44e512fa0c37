#include "kernel.h"

enum { DEBUG_CONSOLE = 0xe9, RESET_CONTROL = 0xcf9, PIC1_MASK = 0x21, PIC2_MASK = 0xa1 };

#define ON_ITS_OWN_PAGE __attribute__((aligned(PAGE)))

struct cpu cpu;
struct tss tss ON_ITS_OWN_PAGE;
u64 gdt[PAST_GDT / 8], ldt[4], idt[FREE_VECTOR + 2];
u32 scratch[PAGE / 4] ON_ITS_OWN_PAGE;
const u16 code_of[] = { CODE0, CODE1, CODE2, CODE3 };
const u16 data_of[] = { DATA0, DATA1, DATA2, DATA3 };

/* One for each ring's cases, then one for traps from outer rings. */
static u32 stacks[5][PAGE / 4] ON_ITS_OWN_PAGE;
static u32 case_start;

extern char handlers[][16];
void enter_case(void);

static void out(u16 port, u8 value)
{
	asm volatile("out %0, %1" : : "a"(value), "Nd"(port));
}

static void print_hex(u32 value)
{
	if (value >> 4)
		print_hex(value >> 4);
	out(DEBUG_CONSOLE, "0123456789abcdef"[value & 15]);
}

void print(const char *format, ...)
{
	__builtin_va_list args;
	__builtin_va_start(args, format);
	for (; *format; format++) {
		if (*format != '%')
			out(DEBUG_CONSOLE, *format);
		else if (*++format == 's')
			print(__builtin_va_arg(args, char *));
		else
			print_hex(__builtin_va_arg(args, u32));
	}
	__builtin_va_end(args);
}

u64 segment(u32 base, u32 limit, u32 attributes)
{
	u32 high = (base & 0xff000000) | (limit & 0xf0000) | attributes << 8 | (base >> 16 & 0xff);
	return (u64)high << 32 | base << 16 | (limit & 0xffff);
}

u64 flat(u32 access)
{
	return segment(0, 0xfffff, IN_PAGES | BIG | access);
}

u64 gate(u32 selector, u32 offset, u32 access)
{
	return (u64)((offset & 0xffff0000) | access << 8) << 32 | selector << 16 | (offset & 0xffff);
}

/* Leaves room above, for what a case pops and for what entry.S copies. */
u32 stack_top(u32 ring)
{
	return (u32)&stacks[ring][PAGE / 8];
}

void write_msr(u32 index, u64 value)
{
	asm volatile("wrmsr" : : "c"(index), "A"(value) : "memory");
}

int is_qemu(void)
{
	u32 leaf = 0x40000000, hypervisor;
	asm("cpuid" : "+a"(leaf), "=b"(hypervisor) : : "ecx", "edx");
	return hypervisor == *(u32 *)"TCGT";
}

void section(const char *name)
{
	struct __attribute__((packed)) { u16 limit; void *base; }
		gdtr = { sizeof gdt - 1, gdt }, idtr = { sizeof idt - 1, idt };

	print("== %s\n", name);
	WRITE(dr7, 0);
	WRITE(dr6, 0);
	WRITE(cr0, CR0_PLAIN);
	WRITE(cr4, 0);
	EACH(i, COUNT(gdt))
		gdt[i] = 0;
	EACH(i, COUNT(ldt))
		ldt[i] = 0;
	EACH(i, COUNT(scratch))
		scratch[i] = 0;
	EACH(i, COUNT(idt))
		idt[i] = gate(CODE0, (u32)handlers[i], PRESENT | INTERRUPT_GATE | DPL(i == BP ? 3 : 0));
	EACH(ring, 4) {
		GDT(code_of[ring]) = flat(PRESENT | TEXT | DPL(ring));
		GDT(data_of[ring]) = flat(PRESENT | DATA | DPL(ring));
	}
	tss = (struct tss){
		.stacks = { { stack_top(4), DATA0 }, { stack_top(1), DATA1 }, { stack_top(2), DATA2 } },
		.io_map = sizeof tss,
	};
	GDT(MAIN_TSS) = segment((u32)&tss, (u32)&((struct tss *)0)->ports[32], PRESENT | TSS32);
	GDT(LDT) = segment((u32)ldt, sizeof ldt - 1, PRESENT | LDT_TYPE);
	asm volatile("lgdt %0; lidt %1; ljmp %2, $1f; 1: ltr %w3; lldt %w4"
		     : : "m"(gdtr), "m"(idtr), "i"(CODE0), "r"(MAIN_TSS), "r"(LDT) : "memory");
	WRITE(ds, DATA0);
	WRITE(es, DATA0);
	WRITE(ss, DATA0);
}

void prepare(u32 ring, u32 code)
{
	u32 data = data_of[ring];
	cpu = (struct cpu){
		.eip = code, .cs = code_of[ring], .eflags = 2, .esp = stack_top(ring),
		.ss = data, .ds = data, .es = data, .fs = data, .gs = data,
	};
	EACH(i, 16)
		((u32 *)cpu.esp - 8)[i] = 0;
}

void push(u32 value)
{
	*(u32 *)(cpu.esp -= 4) = value;
}

u32 run(void)
{
	case_start = cpu.eip;
	enter_case();
	/* The upper half of a pushed selector is undefined. */
	u32 *selectors[] = { &cpu.cs, &cpu.ss, &cpu.ds, &cpu.es, &cpu.fs, &cpu.gs };
	EACH(i, COUNT(selectors))
		*selectors[i] &= 0xffff;
	return FAULT(cpu.vector, cpu.error);
}

u32 run_at(u32 ring, u32 code)
{
	prepare(ring, code);
	return run();
}

static void print_trap(void)
{
	static const char names[][3] = { "DE", "DB", "02", "BP", "OF", "BR", "UD", "NM", "DF", "09",
					 "TS", "NP", "SS", "GP", "PF", "0f", "MF", "AC", "MC", "XM" };
	if (cpu.vector == BP)
		print(" ok");
	else if (cpu.vector < COUNT(names))
		print(" #%s(%x)", names[cpu.vector], cpu.error);
	else
		print(" int(%x)", cpu.vector);
}

int brief(void)
{
	u32 result = run();
	print_trap();
	return result == DONE;
}

void show(const char *label)
{
	print("%s:", label);
	brief();
	if (cpu.vector == PF)
		print(" cr2=%x", READ(cr2));
	print(cpu.eip - case_start < 256 ? " at %x:+%x" : " at %x:%x", cpu.cs,
	      cpu.eip - (cpu.eip - case_start < 256 ? case_start : 0));
	/* QEMU does not set RF in the flags that a fault pushes; debug.c checks that on its own. */
	print(" stack=%x:%x flags=%x", cpu.ss, cpu.esp, cpu.eflags & ~FLAG_RF);
	print(" ds=%x es=%x fs=%x gs=%x", cpu.ds, cpu.es, cpu.fs, cpu.gs);
	print(" eax=%x ecx=%x edx=%x ebx=%x", cpu.eax, cpu.ecx, cpu.edx, cpu.ebx);
	print(" ebp=%x esi=%x edi=%x\n", cpu.ebp, cpu.esi, cpu.edi);
}

void show_at(const char *label, u32 ring, u32 code)
{
	prepare(ring, code);
	show(label);
}

void show_words(const char *label, u32 address, u32 size, u32 count)
{
	print("%s:", label);
	EACH(i, count)
		print(" %x", size == 2 ? ((u16 *)address)[i] : ((u32 *)address)[i]);
	print("\n");
}

void note(const char *label, u32 value)
{
	print("%s: %x\n", label, value);
}

void expect(const char *label, u32 actual, u32 manual, const char *reason)
{
	print("%s: %x | manual: %x | %s\n", label, actual, manual, reason);
}

void main(void)
{
	out(PIC1_MASK, 0xff);
	out(PIC2_MASK, 0xff);
	run_tests();
	print("== end\n");
	out(RESET_CONTROL, 6);
	for (;;)
		asm("hlt");
}
