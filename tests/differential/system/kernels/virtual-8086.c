/* Virtual-8086 mode, without VME. */

#include "../kernel.h"

enum { CODE_SEGMENT = 0x800, STACK_SEGMENT = 0x900, DATA_SEGMENT = 0x2000, CODE_SIZE = 96 };

static void prepare_v86(u32 iopl, u32 code)
{
	EACH(i, CODE_SIZE)
		((volatile u8 *)(CODE_SEGMENT << 4))[i] = ((u8 *)code)[i];
	prepare(3, 0);
	cpu.eflags |= FLAG_VM | IOPL(iopl);
	cpu.cs = CODE_SEGMENT;
	cpu.ss = STACK_SEGMENT;
	cpu.esp = 0x100;
	cpu.v86_ds = DATA_SEGMENT;
	cpu.v86_es = DATA_SEGMENT + 1;
	cpu.v86_fs = 0xffff;
	cpu.v86_gs = 0;
}

static void show_v86(const char *label, u32 iopl, u32 code)
{
	prepare_v86(iopl, code);
	print("IOPL %x, ", iopl);
	show(label);
	print("its segments: %x %x %x %x\n", (u16)cpu.v86_ds, (u16)cpu.v86_es, (u16)cpu.v86_fs,
	      (u16)cpu.v86_gs);
}

static void addressing(void)
{
	section("addresses");
	show_v86("in and out", 3, CODE16());
	show_v86("segments overlap", 3, CODE16(mov dword ptr ds:[0x14], 0x12345678; mov eax, es:[4]));
	show_v86("past 1 MiB", 3, CODE16(mov eax, fs:[0x10]));
	show_v86("loads", 3, CODE16(push 0x1234; pop es; mov ax, 3; mov gs, ax; push 0x4321; push 5;
				    mov bp, sp; lfs bx, [bp]; mov ds, cx; lss di, [bp]));
	show_v86("offsets wrap", 3, CODE16(mov word ptr ds:[2], 77; mov bx, -1; mov si, 3; mov ax, [bx + si]));
	show_v86("sp wraps", 3, CODE16(mov esp, 0x50000; push 7; mov ebx, esp; pop ax));
	show_v86("strings", 3, CODE16(mov ax, 0xabcd; mov cx, 4; rep stosw; mov si, 0x11; lodsd));
	show_v86("far call and return", 3,
		 CODE16(2: call 0x7ff:3f - 2b + 0x10; mov bx, cs; int3; 3: mov ax, cs; retf));
	show_v86("far jump", 3, CODE16(2: jmp 0x700:3f - 2b + 0x1000; 3: mov ax, cs));
	show_v86("code can be written through cs", 3,
		 CODE16(2: mov byte ptr cs:[3f - 2b + 1], 9; jmp 3f; 3: mov al, 1));
	show_v86("a loop", 0, CODE16(mov cx, 999; 2: add ax, cx; mov ds:[8], ax; xor bx, ds:[8]; loop 2b;
				     cmp ax, ax));

	static const char reason[] = "volume 3, 20.2: every limit is 0xffff; QEMU checks none";
	prepare_v86(3, CODE16(mov ax, ds:[0xffff]));
	expect("a word at 0xffff", run(), FAULT(GP, 0), reason);
	prepare_v86(3, CODE16(mov ebx, 0x10000; mov al, [ebx]));
	expect("a 32-bit offset", run(), FAULT(GP, 0), reason);
	prepare_v86(3, CODE16(mov sp, 1; push ax));
	expect("a push across 0xffff", run(), FAULT(SS, 0), reason);
}

static void sensitive_instructions(void)
{
	section("instructions that depend on IOPL");
	idt[FREE_VECTOR] |= (u64)DPL(3) << 40;
	for (u32 iopl = 2; iopl <= 3; iopl++) {
		show_v86("cli", iopl, CODE16(cli));
		show_v86("sti", iopl, CODE16(sti));
		show_v86("pushf", iopl, CODE16(pushf; pop ax; pushfd; pop ebx));
		show_v86("popf", iopl, CODE16(push 0x4ed7; popf));
		show_v86("popfd", iopl, CODE16(pushd 0x240202; popfd));
		show_v86("iret", iopl, CODE16(2: push 0x203; push 0x7ff; push 3f - 2b + 0x10; iret; 3:));
		show_v86("iretd", iopl, CODE16(2: pushd 0x40003; pushd 0x800; pushd 3f - 2b; iretd; 3:));
		show_v86("int", iopl, CODE16(int FREE_VECTOR));
		show_v86("int through a closed gate", iopl, CODE16(int FREE_VECTOR + 1));
		show_v86("int 3 in two bytes", iopl, CODE16(.byte 0xcd, 3));
	}
	prepare_v86(3, CODE16(in al, 0xe0));
	expect("in, at IOPL 3", run(), FAULT(GP, 0), "IN: virtual-8086 mode always asks the bitmap");
	tss.io_map = tss.ports - (u8 *)&tss;
	show_v86("in, from an open port", 0, CODE16(in al, 0xe0));
}

static void refused_instructions(void)
{
	const u32 codes[] = {
		CODE16(hlt), CODE16(clts), CODE16(mov eax, cr0), CODE16(mov dr0, eax), CODE16(lmsw ax),
		CODE16(lgdt [bx]), CODE16(invlpg [bx]), CODE16(rdmsr), CODE16(lldt ax), CODE16(sldt ax),
		CODE16(ltr ax), CODE16(str ax), CODE16(lar ax, bx), CODE16(lsl ax, bx), CODE16(verr ax),
		CODE16(verw ax), CODE16(arpl ax, bx), CODE16(smsw ax), CODE16(sgdt [bx]), CODE16(div cx),
	};

	section("protected-mode instructions");
	EACH(i, COUNT(codes)) {
		print("instruction %x, ", i);
		show_v86("refused or not", 3, codes[i]);
	}
}

static void ways_out(void)
{
	const u32 interrupt = CODE16(int FREE_VECTOR; inc ax), open = PRESENT | DPL(3);

	section("ways out");
	idt[FREE_VECTOR] = gate(CODE1, CODE(), open | TRAP_GATE);
	prepare_v86(3, interrupt);
	expect("to ring 1", run(), FAULT(GP, CODE1 & ~3), "INT n: it must go to ring 0; QEMU allows this");
	GDT(SEL_A) = flat(PRESENT | CONFORMING);
	idt[FREE_VECTOR] = gate(SEL_A, CODE(), open | TRAP_GATE);
	show_v86("to conforming code", 3, interrupt);
	idt[FREE_VECTOR] = gate(CODE0, CODE(mov ebx, ds; mov dword ptr [esp + 24], 0x3000; iretd), open | TRAP_GATE);
	show_v86("there and back", 3, interrupt);
	GDT(SEL_A) = segment(CODE(), 0xffff, PRESENT | TEXT);
	idt[FREE_VECTOR] = gate(SEL_A, 0, open | INTERRUPT_GATE16);
	prepare_v86(3, interrupt);
	show("through a 16-bit gate");
	show_words("its frame", cpu.esp, 2, 9);
	run_at(1, CODE(push 0x20002; push cs; push offset 2f; iretd; 2:));
	expect("iret from ring 1", cpu.eflags, 2, "IRET: only ring 0 can set VM; QEMU lets any ring");
	show_at("popf cannot enter it", 0, CODE(push 0x20002; popfd));
}

void run_tests(void)
{
	addressing();
	sensitive_instructions();
	refused_instructions();
	ways_out();
}
