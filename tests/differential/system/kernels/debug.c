/* The trap flag, the debug registers and the resume flag. */

#include "../kernel.h"

enum { ON_EXECUTE, ON_WRITE, ON_IO, ON_ACCESS };
enum { ONE_BYTE, FOUR_BYTES = 3 };
enum { DR6_IDLE = 0xffff0ff0, DR6_BD = 1 << 13, DR6_BS = 1 << 14, DR7_GD = 1 << 13 };
#define WATCH(slot, kind, length) (2 << 2 * (slot) | ((kind) | (length) << 2) << (16 + 4 * (slot)))

static u32 take_dr6(void)
{
	u32 dr6 = READ(dr6);
	WRITE(dr6, 0);
	return dr6;
}

static void show_debug(const char *label)
{
	show(label);
	note("dr6", take_dr6());
}

static void prepare_step(u32 ring, u32 code)
{
	prepare(ring, code);
	cpu.eflags |= FLAG_TF;
	cpu.ebx = cpu.ss;
	cpu.edi = (u32)scratch;
}

static void step(const char *label, u32 ring, u32 code)
{
	prepare_step(ring, code);
	show_debug(label);
}

static void single_steps(void)
{
	section("the trap flag");
	step("one instruction", 3, CODE(inc eax; inc eax));
	step("a jump", 3, CODE(jmp 2f; nop; 2: nop));
	step("a far call", 3, CODE(call CODE3:2f; nop; 2: nop));
	step("a fault comes first", 3, CODE(ud2));
	step("mov ss holds it back", 3, CODE(mov ss, bx; inc eax; inc eax));
	step("mov ds does not", 3, CODE(mov ds, bx; inc eax));
	step("int clears it", 0, CODE(int FREE_VECTOR));
	step("a port", 0, CODE(in al, 0xe0; nop));
	step("a control register", 0, CODE(clts; nop));
	prepare_step(0, CODE(sti; inc eax));
	run();
	expect("sti does not", cpu.eax, 0, "STI: it holds back interrupts only; QEMU holds the trap too");
	take_dr6();
	prepare_step(3, CODE(pop ss; inc eax; inc eax));
	push(DATA3);
	show_debug("pop ss holds it back");
	prepare_step(3, CODE(popfd; inc eax));
	push(2);
	show_debug("the popf that clears it still traps");
	prepare_step(3, CODE(rep stosb));
	cpu.ecx = 3;
	show_debug("one round of a string");
	prepare(3, CODE(mov ecx, 500; 2: loop 2b; push 0x102; popfd; inc eax; inc eax));
	show_debug("the popf that sets it does not trap");

	idt[DB] = gate(CODE0, CODE(inc dword ptr [scratch]; iretd), PRESENT | INTERRUPT_GATE);
	const u32 loop = CODE(mov ecx, 100; 2: add eax, ecx; call 3f; loop 2b; int3; 3: ret);
	run_at(3, loop);
	step("through a loop that has been hot", 3, loop);
	note("steps", scratch[0]);
}

static void registers(void)
{
	section("the debug registers");
	show_at("addresses", 0, CODE(mov eax, 0x12345678; mov dr0, eax; not eax; mov dr3, eax;
				     mov ebx, dr0; mov ecx, dr3));
	show_at("fixed bits", 0, CODE(mov dr6, eax; mov dr7, eax; mov ebx, dr6; mov ecx, dr7));
	show_at("dr4 and dr5 are aliases", 0, CODE(mov eax, 0x10000; mov dr5, eax; mov ebx, dr7; mov ecx, dr4));
	show_at("from ring 1", 1, CODE(mov eax, dr0));
	WRITE(cr4, CR4_DE);
	show_at("dr4 with CR4.DE", 0, CODE(mov eax, dr4));
	show_at("dr5 with CR4.DE", 0, CODE(mov dr5, eax));

	prepare(0, CODE(mov dr7, eax; mov ebx, dr0));
	cpu.eax = DR7_GD;
	expect("general detect", run(), FAULT(DB, 0), "volume 3, 17.3.1.3");
	expect("dr6", take_dr6(), DR6_IDLE | DR6_BD, "BD is set");
	expect("dr7", READ(dr7), 0x400, "GD is cleared on entry to the handler");
}

static void instruction_breakpoints(void)
{
	const u32 code = CODE(mov ecx, 300; 2: inc eax; inc ebx; loop 2b), second_inc = code + 6;

	section("instruction breakpoints");
	run_at(3, code);
	WRITE(dr1, second_inc);
	WRITE(dr7, WATCH(1, ON_EXECUTE, ONE_BYTE));
	prepare(3, code);
	show_debug("in a loop that has been hot");
	expect("RF in its frame", cpu.eflags & FLAG_RF, 0, "volume 3, 17.3.1.1: the handler must set it");
	prepare(3, second_inc);
	cpu.ecx = 5;
	cpu.eflags |= FLAG_RF;
	show_debug("RF lets one instruction by");

	GDT(SEL_A) = segment(code, 0xffff, PRESENT | TEXT | BIG | DPL(3));
	prepare(3, CODE(jmp (SEL_A | 3):0));
	expect("the address is linear", is_qemu() ? 0 : run(), FAULT(DB, 0),
	       "volume 3, 17.2.1; QEMU 7 crashes, so it is spared");
	take_dr6();

	WRITE(dr1, code + 1);
	prepare(3, code);
	show_debug("inside an instruction it does nothing");

	WRITE(dr1, second_inc);
	idt[DB] = gate(CODE0, CODE(inc edx; or dword ptr [esp + 8], 0x10000; iretd), PRESENT | INTERRUPT_GATE);
	show_at("resumed each time", 3, code);
}

static void resume_flag(void)
{
	static const char reason[] = "volume 3, 17.3.1.1: faults push RF set, and traps do not";

	section("the resume flag");
	run_at(3, CODE(ud2));
	expect("after #UD", cpu.eflags & FLAG_RF, FLAG_RF, reason);
	run_at(3, CODE(hlt));
	expect("after #GP", cpu.eflags & FLAG_RF, FLAG_RF, reason);
	prepare(3, CODE(nop));
	cpu.eflags |= FLAG_RF;
	run();
	expect("after an instruction and int3", cpu.eflags & FLAG_RF, 0, reason);
	prepare(3, CODE(pushfd; pop eax));
	cpu.eflags |= FLAG_RF;
	show("pushf leaves it out");
}

static void data_breakpoints(void)
{
	const struct { u32 code, size, writes; } accesses[] = {
		{ CODE(mov al, [ebx]), 1, 0 }, { CODE(mov [ebx], al), 1, 1 }, { CODE(mov eax, [ebx]), 4, 0 },
		{ CODE(mov [ebx], ax), 2, 1 }, { CODE(inc dword ptr [ebx]), 4, 1 },
	};

	section("data breakpoints");
	WRITE(dr2, &scratch[2]);
	EACH(reads, 2) EACH(power, 3) EACH(i, COUNT(accesses)) {
		u32 length = 1 << power, hits = 0, manual = 0;
		WRITE(dr7, WATCH(2, reads ? ON_ACCESS : ON_WRITE, length - 1));
		EACH(offset, 13) {
			u32 overlaps = offset + accesses[i].size > 8 && offset < 8 + length;
			prepare(3, accesses[i].code);
			cpu.ebx = (u32)scratch + offset;
			hits |= (run() == FAULT(DB, 0) && take_dr6() == (DR6_IDLE | 4)) << offset;
			manual |= (overlaps && (reads || accesses[i].writes)) << offset;
		}
		print("reads %x, length %x, access %x, ", reads, length, i);
		expect("offsets that hit", hits, manual, "volume 3, 17.2.5; QEMU errs when unaligned");
	}
	WRITE(dr7, WATCH(2, ON_WRITE, FOUR_BYTES));
	prepare(3, CODE(mov ebx, offset scratch + 0x800; 2: sub ebx, 4; mov [ebx], ebx; inc eax; jmp 2b));
	show_debug("it traps after the store, in a hot loop");
	note("what was stored", scratch[2]);
	prepare(3, CODE(mov edi, offset scratch; mov cl, 9; rep stosd));
	show_debug("it stops a string");
	prepare(3, CODE(mov esp, offset scratch + 12; push eax; nop));
	show_debug("a push");
	prepare_step(3, CODE(mov [edi + 8], eax; nop));
	run();
	expect("with a single step", take_dr6(), DR6_IDLE | DR6_BS | 4, "one #DB reports both");

	WRITE(dr7, 0);
	scratch[2] = DATA3;
	WRITE(dr7, WATCH(2, ON_ACCESS, FOUR_BYTES));
	run_at(3, CODE(mov ss, [scratch + 8]; inc eax; inc eax));
	expect("on mov ss", cpu.eax, 1, "volume 3, 6.8.3: it waits for the next instruction");
	take_dr6();

	WRITE(cr4, CR4_DE);
	WRITE(dr0, 0xe0);
	WRITE(dr7, WATCH(0, ON_IO, ONE_BYTE));
	prepare(0, CODE(in al, 0xe1; in al, 0xe0; nop));
	show_debug("on a port");
}

void run_tests(void)
{
	single_steps();
	registers();
	instruction_breakpoints();
	resume_flag();
	data_breakpoints();
}
