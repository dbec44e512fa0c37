/* Control registers, MSRs, cpuid, privileged instructions, and the system side of x87 and SSE. */

#include "../kernel.h"

enum { MSR_TSC = 0x10, MSR_APIC_BASE = 0x1b, MSR_SYSENTER_CS = 0x174, MSR_EFER = 0xc0000080 };

static void cpuid(u32 leaf)
{
	prepare(3, CODE(cpuid));
	cpu.eax = leaf;
	run();
}

static void privileged_instructions(void)
{
	const u32 codes[] = {
		CODE(clts), CODE(invd), CODE(wbinvd), CODE(invlpg [scratch]), CODE(smsw ax; lmsw ax),
		CODE(mov eax, cr0), CODE(mov cr2, eax), CODE(mov eax, dr7), CODE(mov dr0, eax),
		CODE(mov cx, 0x174; rdmsr), CODE(mov cx, 0x174; wrmsr), CODE(sldt ax; lldt ax),
		CODE(sgdt [scratch]; lgdt [scratch]), CODE(sidt [scratch]; lidt [scratch]), CODE(rsm),
	};

	section("privileged instructions at each ring");
	EACH(i, COUNT(codes)) {
		print("instruction %x:", i);
		EACH(ring, 4) {
			prepare(ring, codes[i]);
			cpu.eflags |= IOPL(3);
			brief();
		}
		print("\n");
	}
	show_at("hlt", 1, CODE(hlt));
	expect("rdpmc", run_at(3, CODE(rdpmc)), FAULT(GP, 0), "RDPMC: #GP(0) while CR4.PCE is clear");
	expect("vmcall", run_at(3, CODE(vmcall)), FAULT(UD, 0), "VMCALL: #UD outside VMX operation");
	expect("vmmcall", run_at(3, CODE(vmmcall)), FAULT(UD, 0), "VMMCALL: #UD unless it is intercepted");
}

static u32 write_control(u32 code, u32 value)
{
	prepare(0, code);
	cpu.eax = value;
	return run();
}

static void control_registers(void)
{
	const u32 to_cr0 = CODE(mov cr0, eax; mov ebx, cr0), to_cr4 = CODE(mov cr4, eax; mov ebx, cr4);
	static const u32 kept[] = { CR0_MP, CR0_EM, CR0_TS, CR0_WP, CR0_AM, CR0_CD, CR0_CD | CR0_NW };

	section("control registers");
	EACH(i, COUNT(kept)) {
		write_control(to_cr0, CR0_PE | kept[i]);
		note("cr0", cpu.ebx);
	}
	expect("NW without CD", write_control(to_cr0, CR0_PLAIN | CR0_NW), FAULT(GP, 0), "MOV to CR0");
	write_control(to_cr0, CR0_PLAIN | 0x1ffaffc0);
	expect("reserved bits of cr0", cpu.ebx, CR0_PLAIN, "MOV to CR0: they are ignored");
	WRITE(cr0, CR0_PLAIN);
	show_at("lmsw cannot clear PE", 0, CODE(mov ax, 0xfffe; lmsw ax; mov ebx, cr0; clts; smsw cx; lmsw dx; smsw esi));
	show_at("smsw to memory", 3, CODE(push -1; smsw [esp]; pop eax));
	show_at("cr2 and cr3", 0, CODE(mov eax, 0x12345018; mov cr2, eax; mov cr3, eax; mov ebx, cr2; mov ecx, cr3));
	show_at("cr1", 0, CODE(.byte 0x0f, 0x20, 0xc8));
	show_at("cr5", 0, CODE(.byte 0x0f, 0x22, 0xe8));
	show_at("the mod field is ignored", 0, CODE(.byte 0x0f, 0x20, 0x05));
	write_control(to_cr4, CR4_TSD | CR4_DE | CR4_PSE | CR4_PAE | CR4_PGE | CR4_OSFXSR | CR4_OSXMMEXCPT);
	note("cr4", cpu.ebx);
	expect("a reserved bit of cr4", is_qemu() ? 0 : write_control(to_cr4, 1u << 31), FAULT(GP, 0),
	       "MOV to CR4; QEMU 7 hangs, so it is spared");
	WRITE(cr4, CR4_TSD);
	show_at("rdtsc with TSD", 1, CODE(rdtsc));
	note("rdtsc with TSD, at ring 0", run_at(0, CODE(rdtsc)));
}

static u32 use_msr(u32 code, u32 index, u32 high, u32 low)
{
	prepare(0, code);
	cpu.ecx = index;
	cpu.edx = high;
	cpu.eax = low;
	return run();
}

static void model_specific_registers(void)
{
	const u32 read = CODE(rdmsr), write = CODE(wrmsr; mov eax, 1; mov edx, eax; rdmsr);

	section("MSRs");
	EACH(i, 3) {
		use_msr(write, MSR_SYSENTER_CS + i, 0, 0x1230 + i);
		print("sysenter: %x %x\n", cpu.edx, cpu.eax);
	}
	use_msr(read, MSR_APIC_BASE, 1, 1);
	print("APIC base: %x %x\n", cpu.edx, cpu.eax);
	use_msr(write, MSR_EFER, 0, 0x800);
	print("EFER: %x %x\n", cpu.edx, cpu.eax);
	expect("a reserved bit of EFER", use_msr(write, MSR_EFER, 0, 2), FAULT(GP, 0), "WRMSR");
	expect("reading an unknown MSR", use_msr(read, 0x12345, 0, 0), FAULT(GP, 0), "RDMSR");
	expect("writing an unknown MSR", use_msr(write, 0x12345, 0, 0), FAULT(GP, 0), "WRMSR");
	use_msr(CODE(wrmsr; rdtsc), MSR_TSC, 0x123400, 0);
	expect("the TSC counts on from what is written", cpu.edx >> 8, 0x1234, "volume 3, 17.17");
	run_at(3, CODE(rdtsc; mov esi, eax; mov edi, edx; 2: rdtsc; cmp eax, esi; je 2b; sub eax, esi; sbb edx, edi));
	note("the TSC goes forwards", cpu.eflags & FLAG_CF);
}

/* QEMU's model is not ours, so these compare what cpuid says with what the CPU then does. */
static void claims(void)
{
	enum { PROMISED = 0x0780a97d, NX = 1 << 20, LONG_MODE = 1 << 29 };
	enum { ECX1, EDX1, EXTENDED_EDX };
	const struct { const char *label; u32 word, bit, ring, code; } features[] = {
		{ "VME", EDX1, 1, 0, CODE(mov eax, cr4; or al, 1; mov cr4, eax) },
		{ "MCE", EDX1, 7, 0, CODE(mov eax, cr4; or al, 0x40; mov cr4, eax) },
		{ "MTRR", EDX1, 12, 0, CODE(mov cl, 0xfe; rdmsr) },
		{ "MCA", EDX1, 14, 0, CODE(mov cx, 0x179; rdmsr) },
		{ "PAT", EDX1, 16, 0, CODE(mov cx, 0x277; rdmsr) },
		{ "CLFSH", EDX1, 19, 3, CODE(clflush [scratch]) },
		{ "SSE3", ECX1, 0, 3, CODE(haddps xmm0, xmm0) },
		{ "SSSE3", ECX1, 9, 3, CODE(pshufb xmm0, xmm0) },
		{ "SSE4.1", ECX1, 19, 3, CODE(ptest xmm0, xmm0) },
		{ "MOVBE", ECX1, 22, 3, CODE(movbe eax, [scratch]) },
		{ "POPCNT", ECX1, 23, 3, CODE(popcnt eax, eax) },
		{ "XSAVE", ECX1, 26, 0, CODE(mov eax, cr4; bts eax, 18; mov cr4, eax) },
		{ "RDRAND", ECX1, 30, 3, CODE(rdrand eax) },
		{ "RDTSCP", EXTENDED_EDX, 27, 3, CODE(rdtscp) },
	};
	u32 words[3];

	section("cpuid");
	cpuid(1);
	words[ECX1] = cpu.ecx;
	words[EDX1] = cpu.edx;
	cpuid(0x80000001);
	words[EXTENDED_EDX] = cpu.edx;
	note("FPU, DE, PSE, TSC, MSR, PAE, CX8, SEP, PGE, CMOV, MMX, FXSR, SSE, SSE2", words[EDX1] & PROMISED);
	note("NX and no long mode", cpu.edx & (NX | LONG_MODE));
	EACH(i, COUNT(features)) {
		WRITE(cr4, CR4_OSFXSR);
		u32 claimed = words[features[i].word] >> features[i].bit & 1;
		u32 broken = claimed && run_at(features[i].ring, features[i].code) != DONE;
		expect(features[i].label, broken, 0, "a feature that is claimed must work");
	}
}

static void unavailable_units(void)
{
	const u32 codes[] = {
		CODE(fld1; fstp st(0)), CODE(fwait), CODE(fnstsw ax), CODE(fninit), CODE(paddb mm0, mm1; emms),
		CODE(emms), CODE(pause; lfence; prefetchnta [scratch]; movnti [scratch], eax),
		CODE(addps xmm0, xmm1), CODE(pxor xmm0, xmm0), CODE(stmxcsr [scratch]), CODE(fxsave [scratch]),
	};
	enum { FIRST_SSE = 7, FXSAVE = 10 };

	section("#NM and #UD by CR0 and CR4");
	EACH(i, COUNT(codes)) EACH(osfxsr, 2) EACH(bits, 8) {
		const u32 cr0 = bits << 1, is_mmx = i == 4 || i == 5, is_sse = i >= FIRST_SSE && i != FXSAVE;
		u32 manual = cr0 & (CR0_TS | CR0_EM) ? FAULT(NM, 0) : DONE;
		if (i == 1)
			manual = cr0 & CR0_TS && cr0 & CR0_MP ? FAULT(NM, 0) : DONE;
		if (i == 6)
			manual = DONE;
		if (((is_mmx || is_sse) && cr0 & CR0_EM) || (is_sse && !osfxsr))
			manual = FAULT(UD, 0);
		WRITE(cr0, CR0_PLAIN | cr0);
		WRITE(cr4, osfxsr ? CR4_OSFXSR : 0);
		print("instruction %x, OSFXSR %x, cr0 %x", i, osfxsr, cr0);
		expect("", run_at(3, codes[i]), manual, "volume 3, tables 2-2, 12-1 and 13-1");
	}

	section("lazy switching");
	idt[NM] = gate(CODE0, CODE(inc ebx; clts; iretd), PRESENT | INTERRUPT_GATE);
	show_at("TS set in a hot loop", 0,
		CODE(fninit; fldz; mov ecx, 200; 2: fld1; faddp; test cl, 15; jnz 3f; smsw ax; or al, 8;
		     lmsw ax; 3: loop 2b; push eax; fistp dword ptr [esp]; pop eax; cmp eax, eax));
}

static void floating_point_faults(void)
{
	const u32 simd = CODE(push 0; ldmxcsr [esp]; xorps xmm0, xmm0; divps xmm0, xmm0);
	const u32 load = CODE(fld dword ptr [scratch + 0x100]; fnstenv [scratch]; fxsave [scratch + 0x200]);
	static const char pointers[] = "volume 1, 8.1.8 and 10.5.1: the last instruction and operand";

	section("floating-point faults");
	show_at("#MF at the next waiting instruction", 3,
		CODE(fninit; push 0x37b; fldcw [esp]; fld1; fldz; fdivp; fnstcw [esp]; fwait));
	WRITE(cr4, CR4_OSFXSR);
	expect("without OSXMMEXCPT", run_at(3, simd), FAULT(UD, 0), "volume 3, interrupt 19");
	WRITE(cr4, CR4_OSFXSR | CR4_OSXMMEXCPT);
	expect("with OSXMMEXCPT", run_at(3, simd), FAULT(XM, 0), "volume 3, interrupt 19");

	run_at(3, CODE(fninit));
	run_at(3, load);
	expect("fnstenv's instruction", scratch[3], load, pointers);
	expect("fnstenv's code selector", scratch[4] & 0xffff, CODE3, pointers);
	expect("fnstenv's operand", scratch[5], (u32)scratch + 0x100, pointers);
	expect("fnstenv's data selector", scratch[6] & 0xffff, DATA3, pointers);
	expect("fxsave's instruction", scratch[0x82], load, pointers);
	expect("fxsave's operand", scratch[0x84], (u32)scratch + 0x100, pointers);
}

void run_tests(void)
{
	privileged_instructions();
	control_registers();
	model_specific_registers();
	claims();
	unavailable_units();
	floating_point_faults();
}
