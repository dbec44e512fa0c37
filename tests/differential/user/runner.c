/*
 * Runs cases on the host's CPU: reads each from stdin, enters it, and writes to stdout the state
 * that the first signal finds. host.ts is the other end. There is no C library, and all that Linux
 * mapped is unmapped, so that a stray address faults here as it does on our machine.
 */

typedef unsigned char u8;
typedef unsigned int u32;

enum { PAGE = 4096, ARENA_PAGES = 16, ARENA_SIZE = ARENA_PAGES * PAGE, FX_SIZE = 288 };
enum { EXIT = 1, READ = 3, WRITE = 4, MUNMAP = 91, MODIFY_LDT = 123, MPROTECT = 125 };
enum { MMAP = 90, SIGACTION = 174, SIGALTSTACK = 186 };
enum { SIGILL = 4, SIGTRAP = 5, SIGBUS = 7, SIGFPE = 8, SIGSEGV = 11 };
enum { SA_SIGINFO = 4, SA_RESTORER = 1 << 26, SA_ONSTACK = 1 << 27, SA_NODEFER = 1 << 30 };
enum { PROT_READ = 1, PROT_WRITE = 2, PROT_EXEC = 4, MAP_PRIVATE_FIXED_ANONYMOUS = 0x32 };
enum { WRITE_LDT = 0x11, TOP_OF_MEMORY = 0xffffe000 };

struct state {
	u32 registers[8], eip, eflags, selectors[6], vector, error_code, address;
	u32 change_count;
	u8 fx[FX_SIZE];
};

/* Linux's ucontext, as far as it is needed. */
struct context {
	u32 header[5], gs, fs, es, ds, registers_reversed[8];
	u32 vector, error_code, eip, cs, eflags, esp, ss;
	struct { u8 legacy[112], fx[FX_SIZE]; } *fpu;
	u32 signal_mask, cr2;
};

static struct {
	char pages[ARENA_PAGES];
	u32 ldt_count, ldt[16][4];
	u8 background[ARENA_SIZE];
} world;

static struct { u32 place, length; } code;
static u8 *const arena = (u8 *)ARENA;
static u8 signal_stack[8 * PAGE];
static u32 changes[256];
struct state state;
struct { u32 eip, cs; } entry;
u8 fx_image[512] __attribute__((aligned(16)));
u8 stack[PAGE];
extern char _end[];

static int call(int number, u32 a, u32 b, u32 c, u32 d)
{
	asm volatile("int $0x80" : "+a"(number) : "b"(a), "c"(b), "d"(c), "S"(d) : "memory");
	return number;
}

static void must(int number, u32 a, u32 b, u32 c, u32 d)
{
	if (call(number, a, b, c, d) < 0)
		call(EXIT, number, 0, 0, 0);
}

/* Reads or writes all of a buffer. The end of the input ends the program. */
static void transfer(int direction, void *buffer, u32 length)
{
	for (u32 done = 0; done < length;) {
		int count = call(direction, direction == WRITE, (u32)buffer + done, length - done, 0);
		if (count <= 0)
			call(EXIT, count ? direction : 0, 0, 0, 0);
		done += count;
	}
}

static void copy(void *to, const void *from, u32 length)
{
	asm volatile("rep movsb" : "+D"(to), "+S"(from), "+c"(length) : : "memory");
}

static void protect(char kind, u32 rights)
{
	for (int page = 0; page < ARENA_PAGES; page++)
		if (world.pages[page] == kind)
			must(MPROTECT, ARENA + page * PAGE, PAGE, rights, 0);
}

/* A length of zero keeps the code of the last case. */
static void load_code(void)
{
	typeof(code) next;
	transfer(READ, &next, sizeof next);
	if (!next.length)
		return;
	protect('x', PROT_READ | PROT_WRITE);
	copy(arena + code.place, world.background + code.place, code.length);
	code = next;
	transfer(READ, arena + code.place, code.length);
	protect('x', PROT_READ | PROT_EXEC);
}

void enter(void) __attribute__((noreturn));
void on_signal(void);

static void run_next(void)
{
	load_code();
	transfer(READ, &state, sizeof state);
	for (u32 left = state.change_count; left;) {
		u32 count = left < 256 ? left : 256;
		transfer(READ, changes, 4 * count);
		for (u32 i = 0; i < count; i++)
			arena[changes[i] >> 8] = changes[i];
		left -= count;
	}
	copy(fx_image, state.fx, FX_SIZE);
	entry.eip = state.eip;
	entry.cs = state.selectors[1];
	enter();
}

/* Writes each changed byte as place << 8 | value, then all ones, and undoes the changes. */
static void report_changes(void)
{
	u32 count = 0;
	for (u32 place = 0; place < ARENA_SIZE; place++) {
		if (world.pages[place / PAGE] != 'w') {
			place += PAGE - 1;
		} else if (place % 4 == 0 && *(u32 *)&arena[place] == *(u32 *)&world.background[place]) {
			place += 3;
		} else if (arena[place] != world.background[place]) {
			changes[count++] = place << 8 | arena[place];
			arena[place] = world.background[place];
			if (count == 256)
				transfer(WRITE, changes, 4 * count), count = 0;
		}
	}
	changes[count++] = ~0;
	transfer(WRITE, changes, 4 * count);
}

void report(struct context *context)
{
	u32 selectors[] = { context->es, context->cs, context->ss,
			    context->ds, context->fs, context->gs };
	for (int i = 0; i < 8; i++)
		state.registers[i] = context->registers_reversed[7 - i];
	for (int i = 0; i < 6; i++)
		state.selectors[i] = selectors[i] & 0xffff;
	state.eip = context->eip;
	state.eflags = context->eflags;
	state.vector = context->vector;
	state.error_code = context->error_code;
	state.address = context->cr2;
	copy(state.fx, context->fpu->fx, FX_SIZE);
	transfer(WRITE, &state, sizeof state);
	report_changes();
	run_next();
}

void start(void)
{
	static const u8 signals[] = { SIGILL, SIGTRAP, SIGBUS, SIGFPE, SIGSEGV };
	u32 action[5] = { (u32)on_signal, SA_SIGINFO | SA_RESTORER | SA_ONSTACK | SA_NODEFER };
	u32 alternate[] = { (u32)signal_stack, 0, sizeof signal_stack };
	u32 mapping[] = { ARENA, ARENA_SIZE, PROT_READ | PROT_WRITE, MAP_PRIVATE_FIXED_ANONYMOUS, -1, 0 };
	u32 end = ((u32)_end + PAGE - 1) & -PAGE;

	must(MUNMAP, end, TOP_OF_MEMORY - end, 0, 0);
	must(SIGALTSTACK, (u32)alternate, 0, 0, 0);
	for (u32 i = 0; i < sizeof signals; i++)
		must(SIGACTION, signals[i], (u32)action, 0, 8);

	transfer(READ, &world, sizeof world);
	for (u32 i = 0; i < world.ldt_count; i++)
		must(MODIFY_LDT, WRITE_LDT, (u32)world.ldt[i], sizeof world.ldt[i], 0);
	must(MMAP, (u32)mapping, 0, 0, 0);
	copy(arena, world.background, ARENA_SIZE);
	protect('r', PROT_READ);
	protect('-', 0);
	run_next();
}

asm(".globl _start\n"
    "_start:	mov $stack + 4096, %esp\n"
    "		call start\n"

    /* Never returns to Linux's frame. The case may have left alignment checks on. */
    "on_signal:	mov $stack + 4096, %esp\n"
    "		push $0\n"
    "		popf\n"
    "		push %ecx\n"
    "		call report\n"

    /* The offsets are those of struct state. */
    "enter:	fxrstor fx_image\n"
    "		push state + 36\n"	/* eflags */
    "		popf\n"
    "		mov state + 40, %es\n"
    "		mov state + 56, %fs\n"
    "		mov state + 60, %gs\n"
    "		mov state + 52, %ds\n"
    "		mov %cs:state + 48, %ss\n"
    "		mov %cs:state + 16, %esp\n"
    "		mov %cs:state + 4, %ecx\n"
    "		mov %cs:state + 8, %edx\n"
    "		mov %cs:state + 12, %ebx\n"
    "		mov %cs:state + 20, %ebp\n"
    "		mov %cs:state + 24, %esi\n"
    "		mov %cs:state + 28, %edi\n"
    "		mov %cs:state, %eax\n"
    "		ljmp *%cs:entry");
