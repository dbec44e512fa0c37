/* Code that changes, by every way there is to change it. */

#include "../pages.h"

#define ALIAS (WINDOW + 0x8000)

static void copy_code(u32 address, u32 code)
{
	EACH(i, 96)
		((volatile u8 *)address)[i] = ((u8 *)code)[i];
}

/* Runs a copy of `code`, in which [esi + label] is the copy's label, and [edi + label] its alias. */
static void show_copy(const char *label, u32 offset, u32 code)
{
	copy_code(WINDOW + offset, code);
	prepare(3, WINDOW + offset);
	cpu.esi = WINDOW + offset - code;
	cpu.edi = ALIAS + offset - code;
	print("at %x, ", offset);
	show(label);
}

static void begin(const char *name)
{
	paged_section(name, 0, CR4_OSFXSR);
	EACH(page, 2) {
		map(page, FRAME(2 - 2 * page) | OPEN);
		map(page + 8, FRAME(2 - 2 * page) | OPEN);
	}
}

static void by_itself(u32 offset)
{
	show_copy("the very next instruction", offset, CODE(mov byte ptr [esi + 3f + 1], 7; 3: mov al, 1));
	show_copy("its opcode", offset, CODE(mov byte ptr [esi + 3f], 0x43; 3: inc eax));
	show_copy("its length", offset, CODE(mov byte ptr [esi + 3f], 0xb0; 3: inc eax; inc ebx; inc ecx));
	show_copy("the store itself", offset, CODE(mov cl, 5; 3: add byte ptr [esi + 4f - 1], 1; 4: loop 3b;
						   mov al, [esi + 4b - 1]));
	show_copy("an immediate, in each round of a loop", offset,
		  CODE(mov ecx, 40; 3: add eax, 0x1000; add [esi + 3b + 1], ecx; loop 3b));
	show_copy("once, late in a hot loop", offset,
		  CODE(mov ecx, 3000; 3: add eax, 0x1000; cmp ecx, 100; jne 4f;
		       inc dword ptr [esi + 3b + 1]; 4: loop 3b));
	show_copy("through another mapping", offset,
		  CODE(mov ecx, 3000; 3: cmp ecx, 100; jne 4f; inc dword ptr [edi + 4f + 1]; jmp 4f;
		       4: add eax, 0x1000; loop 3b));
	show_copy("a branch's target", offset,
		  CODE(mov ecx, 3000; 3: jmp 4f; 4: inc eax; inc ebx; cmp ecx, 100; jne 5f;
		       mov byte ptr [esi + 4b - 1], 1; 5: loop 3b));
	show_copy("a callee", offset,
		  CODE(mov ecx, 3000; 3: call 5f; cmp ecx, 100; jne 4f; mov byte ptr [esi + 5f], 0x43;
		       4: loop 3b; int3; 5: inc eax; ret));
	show_copy("the caller, by its callee", offset,
		  CODE(mov ecx, 3000; 3: call 5f; 4: inc eax; loop 3b; int3;
		       5: cmp ecx, 100; jne 6f; mov byte ptr [esi + 4b], 0x43; 6: ret));
	show_copy("flags survive it", offset,
		  CODE(mov al, 0x7f; add byte ptr [esi + 3f + 1], 0xff; 3: mov bl, 9; adc al, 0));
	show_copy("by a push", offset, CODE(lea esp, [esi + 3f + 4]; push 0x43434343; 3: .fill 4, 1, 0x40));
	show_copy("by a string", offset,
		  CODE(lea edi, [esi + 3f]; mov al, 0x43; mov cl, 6; rep stosb; 3: .fill 8, 1, 0x42));
	show_copy("by an exchange", offset, CODE(mov al, 0x43; xchg [esi + 3f], al; 3: inc edx));
	show_copy("by an SSE store", offset,
		  CODE(movups xmm0, [esi + 4f]; movups [esi + 3f], xmm0; 3: .fill 16, 1, 0x40;
		       int3; 4: .fill 16, 1, 0x43));
	show_copy("by an x87 store", offset,
		  CODE(fninit; fld1; fistp dword ptr [esi + 3f + 1]; 3: mov eax, 9));
	show_copy("data beside the code", offset,
		  CODE(mov ecx, 300; 3: add [esi + 4f], ecx; loop 3b; mov eax, [esi + 4f]; int3;
		       4: .long 0));
}

/* Calls the window's function often enough to make it hot, and adds up what it returns. */
static void show_calls(const char *label, u32 offset)
{
	prepare(3, CODE(mov ecx, 300; 2: call esi; add ebx, eax; loop 2b));
	cpu.esi = WINDOW + offset;
	show(label);
}

static void from_outside(void)
{
	const u32 one = CODE(mov eax, 0x01010101; ret), two = CODE(mov eax, 0x02020202; ret);

	begin("changed from outside");
	copy_code(WINDOW, one);
	show_calls("at first", 0);
	AT(FRAME(2) + 1) = 5;
	show_calls("written by its frame's own address", 0);
	copy_code(FRAME(4), two);
	map(0, FRAME(4) | OPEN);
	show_calls("mapped to another frame", 0);
	map(0, FRAME(2) | OPEN);
	show_calls("and back", 0);
	map(0, FRAME(2) | P | W);
	show_calls("closed to the user", 0);
	map(0, 0);
	show_calls("unmapped", 0);

	begin("an instruction across two pages");
	copy_code(WINDOW + 0xffd, one);
	show_calls("at first", 0xffd);
	*(volatile u8 *)FRAME(0) = 9;
	show_calls("its second page written", 0xffd);
	AT(FRAME(4)) = 0xc30707;
	map(1, FRAME(4) | OPEN);
	show_calls("its second page mapped to another frame", 0xffd);
	AT(WINDOW + 0xffe) = 0x0a0b0c0d;
	show_calls("one store to both pages", 0xffd);
	map(1, 0);
	show_calls("its second page unmapped", 0xffd);

	begin("a callee on another page");
	copy_code(WINDOW, CODE(2: call 2b + 0x1000; ret));
	copy_code(FRAME(0), one);
	copy_code(FRAME(4), two);
	show_calls("at first", 0);
	AT(FRAME(0) + 1) = 5;
	show_calls("the callee written", 0);
	set_entry(window_pte(1), FRAME(4) | OPEN);
	asm volatile("invlpg (%0)" : : "r"(WINDOW + PAGE) : "memory");
	show_calls("the callee mapped to another frame", 0);

	begin("one frame at two addresses");
	copy_code(WINDOW, CODE(call 2f; 2: pop eax; ret));
	show_calls("the first", 0);
	show_calls("the second", ALIAS - WINDOW);

	begin("a page that was data");
	run_at(3, CODE(mov cl, 200; 2: mov dword ptr ds:[WINDOW], 0xc30001b0; loop 2b));
	show_at("written, run and written again", 3,
		CODE(mov ecx, 60; mov esi, WINDOW; mov byte ptr [esi + 2], 0xc3;
		     2: mov [esi + 1], cl; call esi; add ebx, eax; loop 2b));
}

void run_tests(void)
{
	static const u16 offsets[] = { 0x100, 0xff4, 0xff9, 0xffd };

	begin("changed by itself");
	EACH(i, COUNT(offsets))
		by_itself(offsets[i]);
	from_outside();
}
