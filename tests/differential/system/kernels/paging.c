/* Rights, error codes, accessed and dirty bits and the TLB, with and without PAE. */

#include "../pages.h"

enum { PF_PRESENT = 1, PF_WRITE = 2, PF_USER = 4, PF_RESERVED = 8, INT3S = 0xcccccccc };

/* Each access, at rings 0, 2 and 3. Later ones find the TLB as the earlier ones left it. */
static void try_accesses(volatile u32 *last_entry)
{
	static const u8 rings[] = { 0, 2, 3 };
	const u32 accesses[] = { CODE(mov eax, [ebx]), CODE(jmp ebx), CODE(mov [ebx + 4], eax) };

	AT(FRAME(0)) = INT3S;
	flush();
	EACH(i, COUNT(rings)) EACH(j, COUNT(accesses)) {
		prepare(rings[i], accesses[j]);
		cpu.ebx = WINDOW;
		/* Whether a walk that faults sets accessed bits is up to the processor. */
		if (brief())
			print("(%x,%x)", *window_pde() & (ACCESSED | DIRTY), *last_entry & (ACCESSED | DIRTY));
	}
	print("\n");
}

static void rights(void)
{
	EACH(wp, 2) {
		paged_section("rights", wp ? CR0_WP : 0, CR4_PSE);
		EACH(outer, 8) EACH(inner, 8) {
			print("WP %x, pde %x, pte %x:", wp, outer, inner);
			set_entry(window_pde(), (u32)WINDOW_TABLE | outer);
			set_entry(window_pte(0), FRAME(0) | inner);
			try_accesses(window_pte(0));
		}
		EACH(bits, 8) {
			print("WP %x, large page %x:", wp, bits);
			set_entry(window_pde(), (pae ? FRAME(0) : 0x400000) | LARGE | bits);
			try_accesses(window_pde());
		}
	}
}

static void no_execute(void)
{
	paged_section("NX", 0, 0);
	write_msr(MSR_EFER, EFER_NXE);
	EACH(where, 4) EACH(bits, 8) {
		print("NX %x, pte %x:", where, bits);
		set_entry(window_pde(), (u32)WINDOW_TABLE | OPEN | (where & 1 ? NX : 0));
		set_entry(window_pte(0), FRAME(0) | bits | (where & 2 ? NX : 0));
		try_accesses(window_pte(0));
	}
}

static void expect_reserved(const char *label)
{
	flush();
	expect(label, run_at(3, CODE(mov ds:[WINDOW], eax)),
	       FAULT(PF, PF_PRESENT | PF_WRITE | PF_USER | PF_RESERVED),
	       "volume 3, 4.7: RSVD comes with P; QEMU 7 leaves P clear");
}

static void reserved_bits(void)
{
	paged_section("reserved bits", 0, CR4_PSE);
	set_entry(window_pde(), 1 << (pae ? 13 : 21) | LARGE | OPEN);
	expect_reserved("in a large page");
	set_entry(window_pde(), 1 << 12 | LARGE | OPEN);
	flush();
	show_at("bit 12 of a large page is not part of its address", 3, CODE(mov eax, ds:[WINDOW + 0x100000]));
	if (!pae)
		return;
	set_entry(window_pde(), (u32)WINDOW_TABLE | OPEN | 1ull << 55);
	map(0, FRAME(0) | OPEN);
	expect_reserved("high in a pde");
	set_entry(window_pde(), (u32)WINDOW_TABLE | OPEN);
	map(0, FRAME(0) | OPEN | 1ull << 51);
	expect_reserved("above the physical address in a pte");
	map(0, FRAME(0) | OPEN | NX);
	expect_reserved("NX without EFER.NXE");
	map(0, ~1ull);
	show_at("in an absent entry they do not count", 3, CODE(mov eax, ds:[WINDOW]));

	map(0, FRAME(0) | OPEN);
	show_at("an absent pdpte", 3, CODE(mov eax, ds:[0x80000000]));

	/*
	 * Here we leave the manual on purpose and follow QEMU, so that kernels written for it boot.
	 * By volume 3, 4.4.1, the first of these would not fault and the second would raise #GP(0).
	 */
	pdpt[1] = 0;
	show_at("a changed pdpte counts without a load of cr3", 0,
		CODE(invlpg ds:[WINDOW]; mov eax, ds:[WINDOW]));
	pdpt[1] = (u32)directories[1] | P | W;
	show_at("a pdpte may have R/W set", 0, CODE(mov eax, cr3; mov cr3, eax; mov eax, ds:[WINDOW]));
}

static void crossings(void)
{
	paged_section("accesses that cross pages", CR0_WP, 0);
	map(0, FRAME(2) | OPEN);
	map(1, FRAME(0) | OPEN);
	AT(FRAME(3) - 4) = 0x11223344;
	AT(FRAME(0)) = 0x55667788;
	show_at("a read", 3, CODE(mov eax, ds:[WINDOW + 0xffd]));
	show_at("an addition", 3, CODE(add dword ptr ds:[WINDOW + 0xffe], 0x0100ff00));
	print("its halves: %x %x %x %x\n", AT(FRAME(3) - 4), AT(FRAME(0)), *window_pte(0), *window_pte(1));
	map(1, FRAME(0) | P | U);
	show_at("a write into a read-only page", 3, CODE(mov ds:[WINDOW + 0xffe], eax));
	note("its first half", AT(FRAME(3) - 4));
	map(1, 0);
	show_at("a read into an absent page", 3, CODE(mov eax, ds:[WINDOW + 0xfff]));
	show_at("a string into it", 3, CODE(mov edi, WINDOW + 0xff6; mov cl, 9; rep stosd));
	show_at("a call that cannot push", 3, CODE(mov esp, WINDOW + 0x1004; call 2f; 2:));
	expect("an iret that cannot pop", run_at(3, CODE(mov esp, WINDOW + 0xff8; iretd)), FAULT(PF, PF_USER),
	       "volume 3, 4.6: the stack is read at the CPL; QEMU reads it as the supervisor");
	AT(FRAME(3) - 4) = 0x01b84040; /* inc eax; inc eax; mov eax, 1... */
	show_at("an instruction into it", 3, CODE(push WINDOW + 0xffc; ret));
	AT(FRAME(3) - 4) = 0xcc404040;
	show_at("an instruction that ends before it", 3, CODE(push WINDOW + 0xffc; ret));
	expect("a read that will write", run_at(3, CODE(inc dword ptr ds:[WINDOW + 0x1000])),
	       FAULT(PF, PF_USER | PF_WRITE), "processors ask for the write first; QEMU reads first");

	idt[PF] = gate(CODE0, CODE(mov [esi], edx; inc ebx; add esp, 4; iretd), PRESENT | INTERRUPT_GATE);
	prepare(3, CODE(mov edi, WINDOW + 0xf00; mov cl, 0xff; rep stosd));
	cpu.esi = (u32)window_pte(1);
	cpu.edx = FRAME(0) | OPEN;
	show("a string that is resumed");
}

/* Reads the window in a loop that goes hot, runs `between`, and does the same again. */
#define AROUND(...) CODE(mov cl, 200; 2: mov eax, ds:[WINDOW]; loop 2b; mov [esi], edx; __VA_ARGS__; \
			 mov cl, 200; 3: mov ebx, ds:[WINDOW]; loop 3b)

static void show_remapped(const char *label, u32 bits, u32 code)
{
	map(0, FRAME(0) | OPEN | bits);
	asm volatile("invlpg (%0)" : : "r"(WINDOW) : "memory");
	prepare(0, code);
	cpu.esi = (u32)window_pte(0);
	cpu.edx = FRAME(1) | OPEN | bits;
	show(label);
}

static void tlb(void)
{
	paged_section("the TLB", CR0_WP, CR4_PSE | CR4_PGE);
	AT(FRAME(0)) = 0xaaaa;
	AT(FRAME(1)) = 0xbbbb;
	show_remapped("invlpg", 0, AROUND(invlpg ds:[WINDOW + 0x123]));
	show_remapped("a load of cr3", 0, AROUND(mov edi, cr3; mov cr3, edi));
	show_remapped("invlpg of a global page", GLOBAL, AROUND(invlpg ds:[WINDOW]));
	show_remapped("toggling PGE", GLOBAL,
		      AROUND(mov edi, cr4; btc edi, 7; mov cr4, edi; btc edi, 7; mov cr4, edi; cmp eax, eax));
	GDT(SEL_A) = segment(WINDOW, 0xfff, PRESENT | DATA);
	show_remapped("invlpg through a segment", 0, AROUND(push SEL_A; pop fs; invlpg fs:[0]));
	WRITE(cr4, READ(cr4) & ~CR4_PGE);
	show_remapped("G means nothing without PGE", GLOBAL, AROUND(mov edi, cr3; mov cr3, edi));

	map(0, FRAME(0) | OPEN);
	run_at(3, CODE(mov cl, 200; 2: mov eax, ds:[WINDOW]; loop 2b; mov ds:[WINDOW], eax));
	note("dirty after many reads and a write", *window_pte(0));
	map(0, FRAME(0) | P | U);
	show_at("WP counts at once", 0,
		CODE(mov eax, cr0; btr eax, 16; mov cr0, eax; mov ds:[WINDOW + 4], eax; bts eax, 16;
		     cmp eax, eax; mov cr0, eax; mov ds:[WINDOW + 4], eax));

	set_entry(window_pde(), LARGE | OPEN);
	flush();
	prepare(0, CODE(mov eax, ds:[WINDOW + 0x5000]; or dword ptr [esi], 0x400000; invlpg ds:[WINDOW];
			mov ebx, ds:[WINDOW + 0x5000]));
	cpu.esi = (u32)window_pde();
	show("invlpg drops all of a large page");

	set_entry(window_pde(), (u32)WINDOW_TABLE | LARGE | OPEN);
	WRITE(cr4, READ(cr4) & ~CR4_PSE);
	if (!pae)
		show_at("PS means nothing without PSE", 3, CODE(mov eax, ds:[WINDOW]));
}

static void implicit_accesses(void)
{
	paged_section("the CPU's own accesses", CR0_WP, 0);
	GDT(LDT) = segment(WINDOW, 0xfff, PRESENT | LDT_TYPE);
	asm volatile("lldt %w0" : : "r"(LDT) : "memory");
	*(volatile u64 *)FRAME(0) = flat(PRESENT | DATA | DPL(3));
	const u32 load = CODE(mov al, IN_LDT | 3; mov ds, ax);
	show_at("an absent LDT is read as the supervisor", 3, load);
	map(0, FRAME(0) | P);
	note("setting the accessed bit is a write", run_at(3, load));
	map(0, FRAME(0) | P | W);
	show_at("a supervisor's LDT", 3, load);
	show_at("which the user still cannot read", 3, CODE(mov eax, ds:[WINDOW]));

	tss.stacks[1].esp = WINDOW + 0x2000;
	idt[FREE_VECTOR] = idt[GP] = gate(CODE1, CODE(), PRESENT | TRAP_GATE | DPL(3));
	show_at("an inner stack that is absent", 3, CODE(int FREE_VECTOR));
	show_at("#GP and then #PF are taken in turn", 3, CODE(hlt));
	idt[PF] = idt[GP];
	note("#PF and #PF make #DF", run_at(3, CODE(mov eax, ds:[WINDOW])));
	idt[PF] = 0;
	note("#PF and #GP make #DF", run_at(3, CODE(mov eax, ds:[WINDOW])));
}

static void task_address_spaces(void)
{
	static struct tss other;

	paged_section("a task switch loads cr3", 0, 0);
	directories[1][0] = directories[0][0];
	map(0, FRAME(0) | OPEN);
	other = (struct tss){
		.cr3 = (u32)directories[1], .eip = CODE(mov eax, cr3; mov ebx, ds:[WINDOW]), .eflags = 2,
		.esp = stack_top(0), .cs = CODE0, .ss = DATA0, .ds = DATA0,
	};
	GDT(SEL_A) = segment((u32)&other, 0x67, PRESENT | TSS32);
	show_at("the window is gone", 0, CODE(mov eax, ds:[WINDOW]; jmp SEL_A:0));
}

void run_tests(void)
{
	/* What the large pages hold. The second 4 MiB are out of reach once paging is on. */
	AT(0x400000) = INT3S;
	AT(0x5000) = 0x1111;
	AT(0x405000) = 0x2222;
	task_address_spaces();
	for (pae = 0; pae < 2; pae++) {
		rights();
		no_execute();
		reserved_bits();
		crossings();
		tlb();
		implicit_accesses();
	}
}
