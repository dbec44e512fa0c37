/* The IDT, interrupts from the board, and faults upon faults, to the very end. */

#include "../kernel.h"

#define APIC(offset) (*(volatile u32 *)(0xfee00000 + (offset)))
enum { EOI = 0xb0, SPURIOUS = 0xf0, IRR = 0x200, ICR = 0x300, ICR_DESTINATION = 0x310 };
enum { APIC_ENABLED = 0x1ff, TO_SELF = 0x44000, DELIVER_NMI = 0x4400 };
/* The low bits of an error code. */
enum { EXTERNAL = 1, IN_IDT = 2 };

static void every_gate(void)
{
	static const u8 targets[] = { PRESENT | TEXT, PRESENT | CONFORMING, TEXT, PRESENT | DATA };
	const u32 interrupt = CODE(int FREE_VECTOR);

	section("int through every gate");
	GDT(SEL_A) = segment(CODE(), 0xffff, PRESENT | TEXT | BIG | DPL(1));
	EACH(access, 256) {
		if ((access & 31) == TASK_GATE)
			continue;
		print("gate %x:", access);
		idt[FREE_VECTOR] = gate(SEL_A, 0, access);
		EACH(ring, 4) {
			prepare(ring, interrupt);
			cpu.eflags |= FLAG_IF | FLAG_NT;
			if (brief())
				print("(%x,%x,%x)", cpu.cs, cpu.esp & 0xffff, cpu.eflags);
		}
		print("\n");
	}
	EACH(kind, COUNT(targets)) EACH(dpl, 4) {
		print("target %x:", targets[kind] | DPL(dpl));
		GDT(SEL_A) = flat(targets[kind] | DPL(dpl));
		idt[FREE_VECTOR] = gate(SEL_A | 2, CODE(), PRESENT | TRAP_GATE | DPL(3));
		EACH(ring, 4) {
			prepare(ring, interrupt);
			if (brief())
				print("(%x,%x:%x)", cpu.cs, cpu.ss, cpu.esp & 0xffff);
		}
		print("\n");
	}
	idt[FREE_VECTOR] = gate(0, 0, PRESENT | TRAP_GATE);
	show_at("a gate to null", 0, interrupt);
	idt[FREE_VECTOR] = gate(PAST_GDT, 0, PRESENT | TRAP_GATE);
	show_at("a gate to past the GDT", 0, interrupt);
	show_at("a vector past the IDT", 0, CODE(int FREE_VECTOR + 2));
}

static void frames(void)
{
	section("what an interrupt pushes");
	GDT(SEL_A) = segment(CODE(), 0xffff, PRESENT | TEXT | DPL(1));
	EACH(wide, 2) EACH(inwards, 2) {
		const u32 size = 2 << wide, ring = inwards ? 3 : 1;
		idt[FREE_VECTOR] = idt[NP] = gate(SEL_A, 0, PRESENT | DPL(3) | (wide ? TRAP_GATE : TRAP_GATE16));
		show_at("int", ring, CODE(stc; int FREE_VECTOR));
		show_words("its frame", cpu.esp, size, 3 + 2 * inwards);
		GDT(SEL_B) = flat(DATA | DPL(3));
		show_at("a fault", ring, CODE(mov al, SEL_B; mov ds, ax));
		show_words("its frame", cpu.esp, size, 3);
		show_at("int with the vector of a fault pushes no error code", ring, CODE(int 11));
	}

	section("exceptions");
	show_at("divide", 3, CODE(div ecx));
	show_at("bound", 3, CODE(inc eax; bound eax, [scratch]));
	show_at("ud2", 3, CODE(ud2));
	show_at("into without overflow", 3, CODE(into));
	show_at("into through a closed gate", 3, CODE(mov al, 0x7f; inc al; into));
	show_at("into", 0, CODE(mov al, 0x7f; inc al; into));
	show_at("15 bytes", 3, CODE(.fill 14, 1, 0x3e; nop));
	show_at("16 bytes", 3, CODE(.fill 15, 1, 0x3e; nop));
	expect("int1 through a closed gate", run_at(3, CODE(int1)), FAULT(DB, 0),
	       "INT n: INT1 is not checked against the gate's DPL");
}

static void flags_by_ring(const char *name, u32 code)
{
	section(name);
	EACH(ring, 4) EACH(iopl, 4) {
		print("%s, ring %x, IOPL %x:", name, ring, iopl);
		EACH(set, 2) {
			prepare(ring, code);
			cpu.eflags |= IOPL(iopl) | (set ? 0 : FLAG_IF | FLAG_AC | FLAG_CF);
			/* Not VIF and VIP, which our CPU has no use for without VME. */
			cpu.eax = set ? ~(FLAG_TF | FLAG_VM | FLAG_RF | 3 << 19) : 0;
			brief();
			print("(%x)", cpu.eflags & ~FLAG_RF);
		}
		print("\n");
	}
}

/* Leaves an interrupt waiting for IF. */
static void prepare_interrupt(u32 ring, u32 code)
{
	APIC(EOI) = 0;
	APIC(ICR) = TO_SELF | FREE_VECTOR;
	while (!APIC(IRR + 0x10 * (FREE_VECTOR / 32)))
		continue;
	prepare(ring, code);
	cpu.eflags |= IOPL(3);
}

static void external_interrupts(void)
{
	section("interrupts from the board");
	APIC(SPURIOUS) = APIC_ENABLED;
	prepare_interrupt(3, CODE(sti; inc eax; inc eax));
	show("one instruction runs after sti");
	prepare_interrupt(0, CODE(sti; cli; inc eax; sti; inc eax; inc eax));
	show("sti and cli let nothing in");
	prepare_interrupt(0, CODE(sti; hlt; inc eax));
	show("sti and hlt");
	prepare_interrupt(0, CODE(push 0x202; popfd; inc eax));
	show("popf has no shadow");
	prepare_interrupt(0, CODE(push 0x202; push cs; push offset 2f; iretd; 2: inc eax));
	show("iret has no shadow");
	prepare_interrupt(0, CODE(mov ecx, 500; 2: inc eax; loop 2b; sti; jmp 3f; nop; 3: inc eax));
	show("a jump in the shadow, after a hot loop");
	prepare_interrupt(0, CODE(sti; sti; inc eax; inc eax));
	run();
	expect("a second sti", cpu.eax, 0, "STI: the shadow follows only an sti that finds IF clear");

	idt[FREE_VECTOR] = gate(CODE0, 0, INTERRUPT_GATE);
	prepare_interrupt(3, CODE(sti; nop; nop));
	expect("an absent gate", run(), FAULT(NP, FREE_VECTOR << 3 | IN_IDT | EXTERNAL),
	       "volume 3, 6.13: EXT is set; QEMU never sets it");
	APIC(EOI) = 0;

	section("NMI");
	APIC(ICR_DESTINATION) = 0;
	idt[NMI] = gate(CODE0, CODE(inc eax; cmp eax, 1; jne 3f; mov [edi], esi; mov ecx, 5000; 2: loop 2b;
				    mov ebx, eax; 3: iretd), PRESENT | INTERRUPT_GATE);
	prepare(0, CODE(mov [edi], esi; 2: cmp eax, 2; jne 2b));
	cpu.edi = (u32)&APIC(ICR);
	cpu.esi = DELIVER_NMI;
	show("a second NMI waits for the iret of the first");
}

static void double_faults(void)
{
	const u32 general_protection = CODE(mov al, PAST_GDT; mov ds, ax);

	section("a fault while delivering another");
	idt[UD] &= ~((u64)PRESENT << 40);
	expect("benign, then contributory", run_at(3, CODE(ud2)), FAULT(NP, UD << 3 | IN_IDT | EXTERNAL),
	       "volume 3, 6.13: EXT is set for an earlier exception; QEMU never sets it");
	idt[DE] = 0;
	prepare(3, CODE(div ecx));
	print("#DE, then #GP:");
	brief();
	idt[GP] &= ~((u64)PRESENT << 40);
	prepare(3, general_protection);
	print("\n#GP, then #NP:");
	brief();
	print("\n");
	show_at("int 13 is benign", 0, CODE(int 13));

	print("== triple fault\n");
	idt[DF] = 0;
	run_at(3, general_protection);
	print("the machine is still running\n");
}

void run_tests(void)
{
	every_gate();
	frames();
	flags_by_ring("popf", CODE(push eax; popfd));
	flags_by_ring("16-bit popf", CODE(push ax; popfw));
	flags_by_ring("iret", CODE(push eax; push cs; push offset 2f; iretd; 2:));
	flags_by_ring("cli", CODE(cli));
	flags_by_ring("sti", CODE(sti));
	external_interrupts();
	double_faults();
}
