/* Far jumps, calls and returns, and call gates. */

#include "../kernel.h"

static void print_arrival(void)
{
	print("(%x,%x:%x,%x,%x)", cpu.cs, cpu.ss, cpu.esp & 0xffff, cpu.ds, cpu.fs);
}

/* The stack holds a far pointer, then whatever a return to an outer ring takes. */
static void to_every_segment(const char *name, u32 code, int has_flags)
{
	section(name);
	EACH(access, 256) {
		u32 type = access & 31;
		int switches = type == TSS16 || type == TSS32 || type == TASK_GATE;
		if (switches || type == CALL_GATE || type == CALL_GATE16 || (type > 16 && type & 1))
			continue;
		print("%s, access %x:", name, access);
		EACH(ring, 4) EACH(rpl, 4) {
			GDT(SEL_A) = flat(access);
			prepare(ring, code);
			cpu.fs = DATA3;
			push(data_of[rpl]);
			push(stack_top(rpl) - 0x100);
			if (has_flags)
				push(2);
			push(SEL_A | rpl);
			push(CODE());
			if (brief())
				print_arrival();
		}
		print("\n");
	}
}

static void through_every_gate(const char *name, u32 code, u8 other_target)
{
	const u8 targets[] = { PRESENT | TEXT, PRESENT | DATA, other_target };

	section(name);
	EACH(gate_dpl, 4) EACH(kind, COUNT(targets)) EACH(dpl, 4) {
		print("%s, gate DPL %x, target %x:", name, gate_dpl, targets[kind] | DPL(dpl));
		EACH(ring, 4) EACH(rpl, 4) {
			GDT(SEL_A) = gate(SEL_B | rpl, CODE(), PRESENT | CALL_GATE | DPL(gate_dpl));
			GDT(SEL_B) = flat(targets[kind] | DPL(dpl));
			prepare(ring, code);
			push(SEL_A | rpl);
			push(0);
			if (brief())
				print("(%x,%x:%x)", cpu.cs, cpu.ss, cpu.esp & 0xffff);
		}
		print("\n");
	}
}

static void gates_that_qemu_mistakes(void)
{
	section("the other targets of a gate");
	GDT(SEL_A) = gate(SEL_B, CODE(), PRESENT | CALL_GATE | DPL(3));
	GDT(SEL_B) = flat(TEXT);
	expect("jmp to absent code", run_at(0, CODE(jmp SEL_A:0)), FAULT(NP, SEL_B),
	       "JMP: #NP(selector); QEMU says #GP");
	EACH(ring, 4) EACH(dpl, 4) {
		GDT(SEL_B) = flat(PRESENT | CONFORMING | DPL(dpl));
		u32 result = run_at(ring, CODE(call SEL_A:0));
		expect("call to conforming code", result == DONE ? cpu.cs : result,
		       dpl > ring ? FAULT(GP, SEL_B) : SEL_B | ring, "CALL: the CPL stays; QEMU loses it from cs");
	}
}

static u64 with_parameters(u64 call_gate, u64 count)
{
	return call_gate | count << 32;
}

static void gate_frames(void)
{
	const u32 call = CODE(push 0x11112222; push 0x33334444; call (SEL_A | 3):0; inc ebx);
	const u32 open = PRESENT | DPL(3);

	section("what a call gate pushes");
	GDT(SEL_A) = with_parameters(gate(CODE1, CODE(), open | CALL_GATE), 2);
	show_at("32-bit gate, inwards", 3, call);
	show_words("its frame", cpu.esp, 4, 6);
	show_at("32-bit gate, same ring", 1, call);
	show_words("its frame", cpu.esp, 4, 4);
	GDT(SEL_A) = with_parameters(gate(CODE1, CODE(), open | CALL_GATE), 0xff);
	show_at("the count has five bits", 3, call);
	GDT(SEL_A) = with_parameters(gate(CODE0, CODE(mov ax, DATA0; mov es, ax; retf 8), open | CALL_GATE), 2);
	show_at("there and back", 3, call);

	GDT(SEL_B) = segment(CODE16(mov ax, 0x1234), 0xffff, PRESENT | TEXT | DPL(1));
	GDT(SEL_A) = with_parameters(gate(SEL_B, 0, open | CALL_GATE16), 3);
	show_at("16-bit gate, inwards", 3, call);
	show_words("its frame", cpu.esp, 2, 7);
	show_at("16-bit gate, same ring", 1, call);
	show_words("its frame", cpu.esp, 2, 6);

	GDT(SEL_A) = gate(CODE0, CODE(), CALL_GATE | DPL(3));
	show_at("an absent gate", 3, call);
	GDT(SEL_A) = gate(0, CODE(), open | CALL_GATE);
	show_at("a gate to null", 3, call);
	GDT(SEL_A) = gate(PAST_GDT, CODE(), open | CALL_GATE);
	show_at("a gate to past the GDT", 3, call);
	ldt[1] = gate(16 | IN_LDT, CODE(), open | CALL_GATE);
	ldt[2] = flat(PRESENT | TEXT | DPL(2));
	show_at("a gate and its target in the LDT", 3, CODE(call (8 | IN_LDT):0));
	expect("the target's access byte", ldt[2] >> 40 & 0xff, PRESENT | TEXT | DPL(2) | 1,
	       "volume 3, 3.4.5.1: a load sets the accessed bit; QEMU leaves it for code");
	GDT(SEL_B) = segment(CODE() - 0x100, 0xff, PRESENT | TEXT | BIG);
	GDT(SEL_A) = gate(SEL_B, 0x100, open | CALL_GATE);
	expect("a gate to past the limit", run_at(3, call), FAULT(GP, 0), "CALL: #GP(0) for the offset");
}

static void inner_stacks(void)
{
	const u32 call = CODE(call (SEL_A | 3):0);
	const struct { const char *label; u32 selector; u64 descriptor; } stacks[] = {
		{ "null", 1, 0 },
		{ "past the GDT", PAST_GDT | 1, 0 },
		{ "wrong RPL", SEL_B | 2, flat(PRESENT | DATA | DPL(1)) },
		{ "wrong DPL", SEL_B | 1, flat(PRESENT | DATA | DPL(2)) },
		{ "read-only", SEL_B | 1, flat(PRESENT | READ_ONLY | DPL(1)) },
		{ "code", SEL_B | 1, flat(PRESENT | TEXT | DPL(1)) },
		{ "16-bit", SEL_B | 1, segment((u32)scratch, 0xffff, PRESENT | DATA | DPL(1)) },
	};

	section("the inner stack of a call or an interrupt");
	GDT(SEL_A) = gate(CODE1, CODE(movzx esp, sp), PRESENT | CALL_GATE | DPL(3));
	idt[FREE_VECTOR] = gate(CODE1, CODE(movzx esp, sp), PRESENT | TRAP_GATE | DPL(3));
	tss.stacks[1].esp = 0x100;
	EACH(by_interrupt, 2) {
		const u32 code = by_interrupt ? CODE(int FREE_VECTOR) : call;
		EACH(i, COUNT(stacks)) {
			tss.stacks[1].ss = stacks[i].selector;
			GDT(SEL_B) = stacks[i].descriptor;
			show_at(stacks[i].label, 3, code);
		}
		GDT(SEL_B) = flat(DATA | DPL(1));
		expect("absent", run_at(3, code), FAULT(SS, SEL_B), "CALL, INT: #SS(selector); QEMU says #TS");
		GDT(SEL_B) = segment((u32)scratch, 0xf3, PRESENT | EXPAND_DOWN | BIG | DPL(1));
		expect("too small", run_at(3, code), FAULT(SS, SEL_B), "CALL, INT: #SS(selector) if no room");
		expect("ss after it", cpu.ss, DATA3, "a fault leaves the old stack in place");
	}

	GDT(SEL_C) = segment((u32)&tss, 0x10, PRESENT | TSS32);
	asm volatile("ltr %w0" : : "r"(SEL_C) : "memory");
	show_at("a TSS that ends before ring 1's stack does", 3, call);
}

static void return_outwards(u32 code, u32 ss)
{
	prepare(0, code);
	push(ss);
	push(0x200);
	push(CODE3);
	push(CODE());
}

static void outer_stacks(void)
{
	const u32 retf = CODE(retf);

	section("the outer stack of a return");
	EACH(type, 8) {
		print("type %x:", 0x10 + 2 * type);
		EACH(dpl, 4) EACH(rpl, 4) {
			GDT(SEL_A) = flat(PRESENT | DPL(dpl) | (0x10 + 2 * type));
			return_outwards(retf, SEL_A | rpl);
			brief();
		}
		print("\n");
	}
	return_outwards(retf, 3);
	show("null");
	return_outwards(retf, PAST_GDT | 3);
	show("past the GDT");
	GDT(SEL_A) = flat(DATA | DPL(3));
	return_outwards(retf, SEL_A | 3);
	expect("absent", run(), FAULT(SS, SEL_A), "RET: #SS(selector); QEMU says #NP");
	GDT(SEL_A) = segment(0, 0xffff, PRESENT | DATA | DPL(3));
	return_outwards(retf, SEL_A | 3);
	show("a 16-bit stack gets only sp");

	GDT(SEL_B) = flat(PRESENT | CONFORMING);
	return_outwards(retf, DATA3);
	cpu.ds = CODE0;
	cpu.es = SEL_B;
	cpu.fs = DATA2;
	cpu.gs = DATA3;
	show("segments that the outer ring may not use become null");
}

static void sixteen_bits(void)
{
	const u32 target = CODE16(mov ax, 0x1234; mov ebx, 0x56789abc; push ax; pop cx; call 2f; 2: pop dx);

	section("16-bit code");
	GDT(SEL_A) = segment(target - 0x10, 0xffff, PRESENT | TEXT | DPL(3));
	show_at("jmp to it", 3, CODE(jmp (SEL_A | 3):0x10));
	show_at("a 16-bit call to it", 3, CODE(.byte 0x66, 0x9a, 0x10, 0, SEL_A | 3, 0));
	show_words("its frame", cpu.esp, 2, 2);
	show_at("a 16-bit return outwards", 0,
		CODE(pushw DATA3; pushw 0x400; pushw 0; pushw SEL_A | 3; pushw 0x10; retfw 2));
	show_at("a 16-bit iret outwards", 0,
		CODE(pushw DATA3; pushw 0x400; pushw 0x3003; pushw SEL_A | 3; pushw 0x10; iretw));

	/* b8 01 00 40 40 is one instruction in 32-bit code, and three in 16-bit code. */
	GDT(SEL_B) = segment(CODE(.byte 0xb8, 1, 0, 0x40, 0x40), 0xffff, PRESENT | TEXT | DPL(3));
	EACH(round, 4) {
		GDT(SEL_B) ^= (u64)BIG << 40;
		show_at("the same bytes at each size", 3, CODE(jmp (SEL_B | 3):0));
	}
	const u32 where = CODE(call 2f; 2: pop eax);
	EACH(offset, 3) {
		GDT(SEL_B) = segment(where - offset * 0x800, 0xffff, PRESENT | TEXT | BIG | DPL(3));
		prepare(3, CODE(push SEL_B | 3; push eax; retf));
		cpu.eax = offset * 0x800;
		show("the same bytes at each base");
	}
}

static void fast_system_calls(void)
{
	enum { SYSENTER_CS = 0x174, SYSENTER_ESP, SYSENTER_EIP };

	section("sysenter and sysexit");
	write_msr(SYSENTER_CS, 0);
	show_at("sysenter before its MSR is set", 3, CODE(sysenter));
	show_at("sysexit before its MSR is set", 0, CODE(sysexit));
	write_msr(SYSENTER_CS, CODE0);
	write_msr(SYSENTER_ESP, stack_top(0) - 0x40);
	write_msr(SYSENTER_EIP, CODE());
	EACH(ring, 4) {
		prepare(ring, CODE(sysenter));
		cpu.eflags |= FLAG_IF | FLAG_CF | IOPL(1);
		show("sysenter");
		prepare(ring, CODE(sysexit));
		cpu.edx = CODE(mov eax, cs; mov ebx, ss);
		cpu.ecx = 0x1234;
		show("sysexit");
	}
	GDT(SEL_A) = segment(CODE(sysenter), 0xffff, PRESENT | TEXT | DPL(3));
	show_at("sysenter from based 16-bit code", 3, CODE(jmp (SEL_A | 3):0));
	write_msr(SYSENTER_EIP, CODE(inc ebx; sysexit));
	show_at("there and back many times", 3,
		CODE(mov esi, 300; 2: mov ecx, esp; mov edx, offset 3f; sysenter; 3: dec esi; jnz 2b));
}

void run_tests(void)
{
	to_every_segment("jmp", CODE(jmp fword ptr [esp]), 0);
	to_every_segment("call", CODE(call fword ptr [esp]), 0);
	to_every_segment("retf", CODE(retf), 0);
	to_every_segment("iret", CODE(iretd), 1);
	through_every_gate("jmp through a gate", CODE(jmp fword ptr [esp]), PRESENT | CONFORMING);
	through_every_gate("call through a gate", CODE(call fword ptr [esp]), TEXT);
	gates_that_qemu_mistakes();
	gate_frames();
	inner_stacks();
	outer_stacks();
	sixteen_bits();
	fast_system_calls();
}
