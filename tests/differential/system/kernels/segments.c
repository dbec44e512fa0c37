/* Loading, probing and using data segments and the descriptor tables. */

#include "../kernel.h"

/* One line for each access byte, and on it every CPL with every RPL. */
static void load_every_descriptor(const char *name, u32 code)
{
	section(name);
	EACH(access, 256) {
		print("%s, access %x:", name, access);
		EACH(ring, 4) EACH(rpl, 4) {
			GDT(SEL_A) = flat(access);
			prepare(ring, code);
			cpu.eax = SEL_A | rpl;
			brief();
			if (ACCESS(SEL_A) != access)
				print(">%x", ACCESS(SEL_A));
		}
		print("\n");
	}
}

static void probe_every_descriptor(void)
{
	section("lar, lsl, verr and verw");
	EACH(access, 256) {
		print("probe, access %x:", access);
		GDT(SEL_A) = segment(0x12345678, 0x0bcde, access | (access & 2 ? IN_PAGES : BIG));
		EACH(ring, 4) EACH(rpl, 4) {
			prepare(ring, CODE(lar esi, eax; setz bl; lsl edi, eax; setz bh;
					   verr ax; setz cl; verw ax; setz ch));
			cpu.eax = SEL_A | rpl;
			run();
			print(" %x", (cpu.ebx & 1) | cpu.ebx >> 7 | (cpu.ecx & 1) << 2 | cpu.ecx >> 5);
			if (ring + rpl == 0)
				print("(%x,%x)", cpu.esi, cpu.edi);
		}
		print("\n");
	}
}

static void odd_selectors(void)
{
	static const u16 selectors[] = { 0, 3, PAST_GDT, 0xfffb, IN_LDT | 3, 8 | IN_LDT | 3,
					 24 | IN_LDT, 32 | IN_LDT | 3, LDT, MAIN_TSS };
	const u32 codes[] = {
		CODE(mov es, ax), CODE(mov ss, ax), CODE(push eax; pop fs), CODE(push eax; pop ss),
		CODE(push eax; push 7; lgs ebx, [esp]), CODE(push eax; push esp; lss esp, [esp]),
		CODE(push ax; pushw 7; lds bx, [esp]), CODE(lar bx, ax; setz cl; lsl edx, eax; cmp cl, 0),
	};

	section("null, local and missing selectors");
	ldt[0] = flat(PRESENT | DATA | DPL(3));
	ldt[1] = flat(DATA | DPL(3));
	ldt[3] = flat(PRESENT | DATA);
	EACH(i, COUNT(selectors)) EACH(j, COUNT(codes)) EACH(outer, 2) {
		prepare(3 * outer, codes[j]);
		cpu.eax = selectors[i];
		print("selector %x, code %x, ", selectors[i], j);
		show(outer ? "ring 3" : "ring 0");
	}
	show_at("local selector with no LDT", 0, CODE(lldt ax; mov al, 7; mov ds, ax));
	show_at("mov to cs", 0, CODE(.byte 0x8e, 0xc8));
	show_at("mov to segment register 6", 0, CODE(.byte 0x8e, 0xf0));
	show_at("arpl", 3, CODE(mov eax, 0x12340009; mov bl, 2; arpl ax, bx; setz cl; arpl bx, ax));
}

static void table_registers(void)
{
	section("lldt and ltr");
	EACH(kind, 2) {
		print(kind ? "ltr:" : "lldt:");
		EACH(type, 64) {
			GDT(SEL_A) = segment((u32)&tss, 0x67, (type & 31) | (type & 32 ? PRESENT : 0));
			prepare(0, kind ? CODE(ltr ax; str ebx) : CODE(lldt ax; sldt ebx));
			cpu.eax = SEL_A;
			if (brief())
				print("(%x,%x)", cpu.ebx, ACCESS(SEL_A));
		}
		print("\n");
	}

	section("table registers");
	ldt[1] = GDT(LDT);
	ldt[2] = segment((u32)&tss, 0x67, PRESENT | TSS32);
	show_at("lldt from the LDT", 0, CODE(mov al, 8 | IN_LDT; lldt ax));
	show_at("ltr from the LDT", 0, CODE(mov al, 16 | IN_LDT; ltr ax));
	show_at("lldt past the GDT", 0, CODE(mov al, PAST_GDT; lldt ax));
	expect("ltr of null", run_at(0, CODE(ltr ax)), FAULT(GP, 0), "LTR: #GP(0) for a null selector");

	section("storing table registers");
	show_at("sldt and str", 3, CODE(dec eax; dec ebx; dec ecx; sldt eax; str bx; str ecx; cmp eax, eax));
	show_at("sldt and str to memory", 3, CODE(push -1; sldt [esp]; pop eax; push -1; str [esp]; pop ebx));
	run_at(3, CODE(sgdt [scratch]; sidt [scratch + 8]));
	show_words("sgdt and sidt", (u32)scratch, 2, 8);
	show_at("lidt with a 16-bit operand takes 24 bits of base", 0,
		CODE(push 0x1234; push 0x56789abc; data16 lidt [esp]; sidt [esp]; lidt [scratch + 8];
		     pop eax; pop ebx));
	show_at("lgdt with a 16-bit operand takes 24 bits of base", 0,
		CODE(push 0x1234; push 0x56789abc; data16 lgdt [esp]; sgdt [esp]; lgdt [scratch];
		     pop eax; pop ebx));
	show_at("a descriptor that the limit cuts", 0,
		CODE(mov word ptr [scratch], DATA3 + 3; lgdt [scratch]; mov al, DATA3; mov ds, ax));
}

static void hidden_parts(void)
{
	section("bases and the hidden part");
	scratch[1] = 0x11111111;
	scratch[2] = 0x22222222;
	GDT(SEL_A) = segment((u32)scratch, 0xfff, PRESENT | DATA | DPL(3));
	GDT(SEL_B) = segment((u32)scratch + 0x80000000, 0xfffff, IN_PAGES | PRESENT | DATA | DPL(3));
	show_at("a base", 3, CODE(mov al, SEL_A; mov fs, ax; mov ebx, fs:[4]));
	show_at("a base that wraps", 3, CODE(mov al, SEL_B; mov ds, ax; mov ebx, ds:[0x80000008]));
	show_at("a changed descriptor counts from its next load", 3,
		CODE(mov al, SEL_A; mov gs, ax; add dword ptr [gdt + SEL_A + 2], 4; mov ebx, gs:[4];
		     mov gs, ax; mov ecx, gs:[4]));
	show_at("one loop, flat and then based", 3,
		CODE(mov ecx, 200; mov esi, offset scratch + 4;
		     2: add ebx, [esi]; cmp ecx, 100; jne 3f; mov al, SEL_A; mov ds, ax; mov esi, 4;
		     3: loop 2b));

	GDT(SEL_C) = segment((u32)scratch, 0xffff, PRESENT | DATA | DPL(3));
	show_at("a 16-bit stack keeps the top of esp", 3,
		CODE(mov al, SEL_C | 3; mov ss, ax; mov esp, 0xabcd0100; push 0x12345678; pushw 9;
		     call 2f; 2: enter 8, 0; mov ebx, esp; leave; pop ecx; pop dx));
	show_words("what it pushed", (u32)scratch + 0xf0, 2, 8);
}

static void limit_case(const char *label, u64 descriptor, u32 code, u32 offset, u32 manual)
{
	GDT(SEL_A) = descriptor;
	prepare(3, code);
	cpu.eax = SEL_A | 3;
	cpu.ebx = offset;
	expect(label, run(), manual, "volume 3, 5.3 and 5.4; QEMU checks no limit or type on an access");
}

static void limits(void)
{
	const u32 base = (u32)scratch, usable = PRESENT | DPL(3);
	const u64 bytes = segment(base, 0xff, usable | DATA | BIG);
	const u64 pages = segment(base, 0, usable | DATA | IN_PAGES);
	const u64 down16 = segment(base, 0xff, usable | EXPAND_DOWN);
	const u64 down32 = segment(base, 0xff, usable | EXPAND_DOWN | BIG);
	const u32 read = CODE(mov ds, ax; mov ecx, [ebx]), write = CODE(mov es, ax; mov es:[ebx], cl);
	const u32 pushes = CODE(mov ss, ax; mov esp, ebx; push ecx);

	section("limits and rights");
	limit_case("the last dword", bytes, read, 0xfc, DONE);
	limit_case("a dword across the limit", bytes, read, 0xfd, FAULT(GP, 0));
	limit_case("the last byte", bytes, write, 0xff, DONE);
	limit_case("a byte past the limit", bytes, write, 0x100, FAULT(GP, 0));
	limit_case("the last dword of a page", pages, read, 0xffc, DONE);
	limit_case("across a limit in pages", pages, read, 0xffd, FAULT(GP, 0));
	limit_case("expand-down, at the limit", down16, read, 0xff, FAULT(GP, 0));
	limit_case("expand-down, above the limit", down16, read, 0x100, DONE);
	limit_case("expand-down, across 64 KiB", down16, read, 0xfffd, FAULT(GP, 0));
	limit_case("big expand-down, across 64 KiB", down32, read, 0xfffd, DONE);
	limit_case("a push at the top", bytes, pushes, 0x100, DONE);
	limit_case("a push above the top", bytes, pushes, 0x101, FAULT(SS, 0));
	limit_case("a push that wraps", bytes, pushes, 2, FAULT(SS, 0));
	limit_case("a push below an expand-down stack", down32, pushes, 0x103, FAULT(SS, 0));
	expect("esp after it", cpu.esp, 0x103, "a fault changes no register");
	limit_case("ebp is checked against ss", bytes, CODE(mov ss, ax; mov ecx, [ebp + ebx]), 0x100,
		   FAULT(SS, 0));
	limit_case("a write to flat read-only data", flat(usable | READ_ONLY), write, base, FAULT(GP, 0));
	limit_case("a write to flat code", flat(usable | TEXT), write, base, FAULT(GP, 0));
	limit_case("a read of conforming code", flat(usable | CONFORMING), read, base, DONE);
	limit_case("a read through null", 0, CODE(mov ds, cx; mov ecx, [ebx]), base, FAULT(GP, 0));
	limit_case("a read of execute-only code", flat(usable | EXECUTE_ONLY),
		   CODE(push eax; push offset 2f; retf; 2: mov ecx, cs:[ebx]), base, FAULT(GP, 0));
	limit_case("a string that runs into the limit", bytes,
		   CODE(mov es, ax; mov edi, ebx; mov cl, 9; rep stosd), 0xf0, FAULT(GP, 0));
	expect("its count", cpu.ecx, 5, "four elements fit");

	const u32 enter = CODE(push eax; push ebx; retf), nops = CODE(nop; nop; mov ecx, 1);
	limit_case("code that runs into the limit", segment(nops, 5, usable | TEXT | BIG), enter, 0,
		   FAULT(GP, 0));
	expect("its eip", cpu.eip, 2, "the instruction that crosses the limit faults");
	limit_case("a jump past the limit", segment(CODE(jmp 2f; .skip 7; 2:), 8, usable | TEXT | BIG), enter, 0,
		   FAULT(GP, 0));
	expect("its eip", cpu.eip, 0, "JMP: the jump itself faults");
	limit_case("a far return past the limit", segment(nops, 5, usable | TEXT), enter, 6, FAULT(GP, 0));
	expect("its cs", cpu.cs, CODE3, "RET: the return itself faults");
}

static void alignment(void)
{
	static const char reason[] = "volume 3, interrupt 17; QEMU never checks alignment";
	const u32 dword = CODE(mov eax, [scratch + 2]);
	const struct { const char *label; u32 ring, cr0, flags, code, manual; } cases[] = {
		{ "a dword", 3, CR0_AM, FLAG_AC, dword, FAULT(AC, 0) },
		{ "at ring 2", 2, CR0_AM, FLAG_AC, dword, DONE },
		{ "without AM", 3, 0, FLAG_AC, dword, DONE },
		{ "without AC", 3, CR0_AM, 0, dword, DONE },
		{ "an aligned word", 3, CR0_AM, FLAG_AC, CODE(mov [scratch + 2], ax), DONE },
		{ "a word", 3, CR0_AM, FLAG_AC, CODE(mov [scratch + 1], ax), FAULT(AC, 0) },
		{ "a push", 3, CR0_AM, FLAG_AC, CODE(pushw 0; push 0), FAULT(AC, 0) },
		{ "a double", 3, CR0_AM, FLAG_AC, CODE(fld qword ptr [scratch + 4]), FAULT(AC, 0) },
		{ "an aligned extended", 3, CR0_AM, FLAG_AC, CODE(fld tbyte ptr [scratch + 8]), DONE },
		{ "a quadword", 3, CR0_AM, FLAG_AC, CODE(movq mm0, [scratch + 4]), FAULT(AC, 0) },
		{ "a loop that sets AC late", 3, CR0_AM, 0,
		  CODE(mov cl, 99; 2: mov eax, [scratch + 2]; cmp cl, 9; jne 3f; push 0x40002; popfd;
		       3: loop 2b), FAULT(AC, 0) },
	};

	section("alignment checks");
	EACH(i, COUNT(cases)) {
		WRITE(cr0, CR0_PLAIN | cases[i].cr0);
		prepare(cases[i].ring, cases[i].code);
		cpu.eflags |= cases[i].flags;
		expect(cases[i].label, run(), cases[i].manual, reason);
	}
}

void run_tests(void)
{
	load_every_descriptor("mov ds", CODE(mov ds, ax));
	load_every_descriptor("mov ss", CODE(mov ebx, ss; mov ss, ax; mov ss, bx));
	probe_every_descriptor();
	odd_selectors();
	table_registers();
	hidden_parts();
	limits();
	alignment();
}
