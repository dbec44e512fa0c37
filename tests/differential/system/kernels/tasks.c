/* Task switches, and the I/O permissions that a TSS holds. */

#include "../kernel.h"

#define OTHER SEL_A
#define RESCUER SEL_B

static struct tss other, rescuer, other_rescuer;
static u16 narrow[22];

static void make_task(struct tss *task, u32 selector, u32 ring, u32 code)
{
	const u32 data = data_of[ring];
	*task = (struct tss){
		.link = 0xdead0000, .stacks = { tss.stacks[0] }, .eip = code, .eflags = 0x883,
		.eax = 1, .ecx = 2, .edx = 3, .ebx = 4, .ebp = 5, .esi = 6, .edi = 7,
		.esp = (u32)scratch + selector * 16, .cs = code_of[ring], .ss = data, .ds = data,
		.es = DATA3, .io_map = sizeof *task,
	};
	GDT(selector) = segment((u32)task, 0x67, PRESENT | TSS32 | DPL(3));
}

static void begin(const char *name, u32 ring, u32 code)
{
	section(name);
	make_task(&other, OTHER, ring, code);
}

static void show_switch(u32 ring, u32 code)
{
	u32 tr, ldtr;
	prepare(ring, code);
	cpu.eax = 0xaaaaaaaa;
	cpu.edi = 0xdddddddd;
	show("state");
	asm volatile("str %0; sldt %1" : "=r"(tr), "=r"(ldtr));
	print("tasks: tr=%x ldtr=%x cr0=%x access=%x,%x links=%x,%x\n", tr, ldtr, READ(cr0),
	      ACCESS(MAIN_TSS), ACCESS(OTHER), tss.link & 0xffff, other.link & 0xffff);
	tss.eflags &= ~FLAG_RF;
	show_words("saved in the first task", (u32)&tss.eip, 4, 17);
	show_words("saved in the other task", (u32)&other.eip, 4, 17);
}

static void switches(void)
{
	EACH(from, 2) EACH(to, 2) {
		begin("jmp to a TSS", 3 * to, CODE());
		show_switch(3 * from, CODE(jmp OTHER:0));
		begin("call to a TSS", 3 * to, CODE());
		show_switch(3 * from, CODE(call OTHER:0));
		begin("call and iret", 3 * to, CODE(inc eax; iretd));
		show_switch(3 * from, CODE(call OTHER:0; inc ebx));
		begin("jmp there and back", 3 * to, CODE(inc eax; jmp RESCUER:0));
		GDT(RESCUER) = gate(MAIN_TSS, 0, PRESENT | TASK_GATE | DPL(3));
		show_switch(3 * from, CODE(jmp OTHER:0; inc ebx));
		begin("int through a task gate", 3 * to, CODE(pushfd; pop eax; iretd));
		idt[FREE_VECTOR] = gate(OTHER, 0, PRESENT | TASK_GATE | DPL(3));
		show_switch(3 * from, CODE(int FREE_VECTOR; inc ebx));
	}
	begin("a fault through a task gate", 0, CODE(pop eax));
	idt[GP] = gate(OTHER, 0, PRESENT | TASK_GATE);
	show_switch(3, CODE(mov ax, PAST_GDT; mov ds, ax));
	expect("its error code", cpu.eax, PAST_GDT, "it is pushed on the new task's stack");

	begin("three tasks, nested", 3, CODE(call RESCUER:0; inc eax; iretd));
	make_task(&rescuer, RESCUER, 1, CODE(iretd));
	show_switch(0, CODE(call OTHER:0));

	begin("a task with segments in its own LDT", 3, CODE());
	ldt[0] = flat(PRESENT | TEXT | DPL(3));
	ldt[1] = flat(PRESENT | DATA | DPL(3));
	other.ldt = LDT;
	other.cs = IN_LDT | 3;
	other.ss = other.fs = 8 | IN_LDT | 3;
	show_switch(0, CODE(mov eax, 0; lldt ax; jmp OTHER:0));

	begin("a virtual-8086 task", 3, 0);
	*(volatile u8 *)0x8000 = 0xcc;
	other.cs = 0x800;
	other.eflags |= FLAG_VM | IOPL(3);
	show_switch(0, CODE(call OTHER:0));

	begin("a double fault on a broken stack", 0, CODE(pop eax));
	idt[DF] = gate(OTHER, 0, PRESENT | TASK_GATE);
	tss.stacks[0].ss = 0;
	show_at("state", 3, CODE(hlt));

	begin("the T flag", 0, CODE());
	other.trap = 1;
	expect("trap", run_at(0, CODE(jmp OTHER:0)), FAULT(DB, 0), "volume 3, 17.3.1.5; QEMU 7 ignores T");
	expect("dr6", READ(dr6), 0xffff8ff0, "BT is set");
}

static void sixteen_bit_tasks(void)
{
	enum { SP0 = 1, SS0, IP = 7, FLAGS, AX, SP = 13, ES_ = 17, CS_, SS_, DS_ };

	EACH(returns, 2) {
		section("a 16-bit TSS");
		GDT(SEL_A) = segment((u32)narrow, sizeof narrow - 1, PRESENT | TSS16);
		GDT(SEL_B) = segment(returns ? CODE16(not ax; iret) : CODE16(), 0xffff, PRESENT | TEXT | DPL(3));
		GDT(SEL_C) = segment((u32)scratch, 0xffff, PRESENT | DATA | DPL(3));
		EACH(i, 8)
			narrow[AX + i] = 0x1111 * (i + 1);
		narrow[SP0] = 0x7000;
		narrow[SS0] = DATA0;
		narrow[IP] = 0;
		narrow[FLAGS] = 0x803;
		narrow[CS_] = SEL_B | 3;
		narrow[ES_] = narrow[SS_] = narrow[DS_] = SEL_C | 3;
		run_at(0, CODE(call SEL_A:0));
		/* The upper halves of the registers are undefined. */
		print("state: %x %x:%x %x:%x %x %x %x access=%x\n", cpu.vector, cpu.cs, cpu.eip, cpu.ss,
		      cpu.esp & 0xffff, cpu.eflags, cpu.eax & 0xffff, cpu.edi & 0xffff, ACCESS(SEL_A));
		show_words("the TSS", (u32)narrow, 2, COUNT(narrow));
	}
}

static void refused_switches(void)
{
	const u32 jump = CODE(jmp OTHER:0), nested_return = CODE(push 0x4002; popfd; iretd);

	begin("switches that are refused", 3, CODE());
	GDT(OTHER) = segment((u32)&other, 0x67, PRESENT | TSS32 | DPL(1));
	show_at("CPL above DPL", 2, jump);
	show_at("RPL above DPL", 0, CODE(call (OTHER | 2):0));
	show_at("a busy task", 0, CODE(call MAIN_TSS:0));
	GDT(OTHER) = segment((u32)&other, 0x67, TSS32);
	show_at("an absent task", 0, jump);
	GDT(OTHER) = segment((u32)&other, 0x66, PRESENT | TSS32);
	show_at("a short TSS", 0, jump);
	GDT(OTHER) = segment((u32)&other, 0x67, PRESENT | TSS32);
	GDT(SEL_C) = gate(OTHER, 0, PRESENT | TASK_GATE | DPL(1));
	show_at("a closed task gate", 2, CODE(jmp SEL_C:0));
	GDT(SEL_C) = gate(OTHER, 0, TASK_GATE);
	show_at("an absent task gate", 0, CODE(jmp SEL_C:0));
	GDT(SEL_C) = gate(DATA0, 0, PRESENT | TASK_GATE);
	show_at("a task gate to data", 0, CODE(jmp SEL_C:0));
	GDT(SEL_C) = gate(MAIN_TSS, 0, PRESENT | TASK_GATE);
	show_at("a task gate to a busy task", 0, CODE(jmp SEL_C:0));
	tss.link = OTHER;
	show_at("iret to a task that is not busy", 0, nested_return);
	tss.link = IN_LDT;
	show_at("iret to the LDT", 0, nested_return);
	tss.link = PAST_GDT;
	show_at("iret to past the GDT", 0, nested_return);
	ldt[0] = GDT(OTHER);
	expect("a TSS in the LDT", run_at(0, CODE(jmp IN_LDT:0)), FAULT(GP, IN_LDT),
	       "volume 3, 7.2.2: #GP for a TSS selector with TI set");
}

/* These faults come after the switch, so a third task has to take them. */
static void broken_tasks(void)
{
	const struct { const char *label; u32 *field, selector, access; } cases[] = {
		{ "cs is null", &other.cs, 3, 0 },
		{ "cs is data", &other.cs, DATA3, 0 },
		{ "cs has another DPL", &other.cs, CODE0 | 3, 0 },
		{ "cs is absent", &other.cs, SEL_C | 3, TEXT | DPL(3) },
		{ "ss is null", &other.ss, 0, 0 },
		{ "ss is read-only", &other.ss, SEL_C | 3, PRESENT | READ_ONLY | DPL(3) },
		{ "ss has another DPL", &other.ss, DATA2 | 3, 0 },
		{ "ds is past the GDT", &other.ds, PAST_GDT, 0 },
		{ "ds is execute-only", &other.ds, SEL_C | 3, PRESENT | EXECUTE_ONLY | DPL(3) },
		{ "ds is absent", &other.ds, SEL_C | 3, DATA | DPL(3) },
		{ "gs is privileged", &other.gs, DATA0, 0 },
		{ "the LDT is data", &other.ldt, DATA0, 0 },
		{ "the LDT is absent", &other.ldt, SEL_C, LDT_TYPE },
	};

	EACH(i, COUNT(cases)) {
		begin(cases[i].label, 3, CODE());
		make_task(&rescuer, RESCUER, 0, CODE(pop eax));
		make_task(&other_rescuer, SEL_D, 0, CODE(pop eax));
		idt[TS] = gate(RESCUER, 0, PRESENT | TASK_GATE);
		idt[NP] = gate(SEL_D, 0, PRESENT | TASK_GATE);
		other_rescuer.ebx = NP;
		rescuer.ebx = TS;
		GDT(SEL_C) = flat(cases[i].access);
		*cases[i].field = cases[i].selector;
		run_at(0, CODE(jmp OTHER:0));
		print("fault: %x vector=%x error=%x in task %x\n", cpu.vector, cpu.ebx, cpu.eax,
		      (rescuer.link | other_rescuer.link) & 0xffff);
	}
}

static void io_permissions(void)
{
	const u32 accesses[] = {
		CODE(in al, dx), CODE(in ax, dx), CODE(in eax, dx), CODE(out dx, al), CODE(out dx, eax),
		CODE(insb), CODE(insw), CODE(outsb), CODE(outsd), CODE(in al, 0xe3), CODE(out 0xe2, ax),
	};
	static const u16 ports[] = { 0xdf, 0xe0, 0xe1, 0xe2, 0xe3, 0xe4, 0xfc, 0xfe, 0xff, 0x100, 0x108 };

	section("the I/O permission bitmap");
	EACH(ring, 4) {
		print("no bitmap, ring %x:", ring);
		EACH(iopl, 4) {
			prepare(ring, CODE(in al, 0xe0));
			cpu.eflags |= IOPL(iopl);
			brief();
		}
		print("\n");
	}
	tss.io_map = tss.ports - (u8 *)&tss;
	tss.ports[0xd8 / 8] = 0xff;
	tss.ports[0xe0 / 8] = 0xf0;
	tss.ports[32] = 0xff;
	EACH(i, COUNT(ports)) {
		print("port %x:", ports[i]);
		EACH(j, COUNT(accesses)) {
			prepare(3, accesses[j]);
			cpu.edx = ports[i];
			cpu.esi = cpu.edi = (u32)scratch;
			brief();
		}
		print("\n");
	}
	show_at("rep insw from an unknown port", 3,
		CODE(mov dl, 0xe0; mov edi, offset scratch + 16; mov cl, 3; std; rep insw; cld));
	show_words("what it read", (u32)scratch + 8, 2, 6);
	scratch[0] = 'o' | 'k' << 8 | '\n' << 16;
	print("rep outsb: ");
	show_at("its state", 0, CODE(mov dl, 0xe9; mov esi, offset scratch; mov cl, 3; rep outsb));
}

void run_tests(void)
{
	switches();
	sixteen_bit_tasks();
	refused_switches();
	broken_tasks();
	io_permissions();
}
