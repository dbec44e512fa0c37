/*
 * What the test kernels share. A test prepares `cpu`, runs a few instructions until their first
 * trap, and prints what it then finds. Each line must be the same under QEMU and on our machine,
 * but for those of expect(), which carry the manual's answer with them.
 */

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;

/* Macros, so that CODE() can use them. The first four are in the order that sysenter needs. */
#define CODE0 0x08
#define DATA0 0x10
#define CODE3 0x1b
#define DATA3 0x23
#define CODE1 0x29
#define DATA1 0x31
#define CODE2 0x3a
#define DATA2 0x42
#define MAIN_TSS 0x48
#define LDT 0x50
/* Free for tests. */
#define SEL_A 0x58
#define SEL_B 0x60
#define SEL_C 0x68
#define SEL_D 0x70
#define PAST_GDT 0x78
#define IN_LDT 4
#define FREE_VECTOR 0x30

enum { DE, DB, NMI, BP, OF, BR, UD, NM, DF, TS = 10, NP, SS, GP, PF, MF = 16, AC, XM = 19 };

enum {
	FLAG_CF = 1, FLAG_TF = 1 << 8, FLAG_IF = 1 << 9, FLAG_OF = 1 << 11, FLAG_NT = 1 << 14,
	FLAG_RF = 1 << 16, FLAG_VM = 1 << 17, FLAG_AC = 1 << 18,
};
#define IOPL(level) ((level) << 12)

enum {
	CR0_PE = 1, CR0_MP = 2, CR0_EM = 4, CR0_TS = 8, CR0_ET = 16, CR0_NE = 32, CR0_WP = 1 << 16,
	CR0_AM = 1 << 18, CR0_NW = 1 << 29, CR0_CD = 1 << 30, CR0_PG = 1u << 31,
	CR0_PLAIN = CR0_PE | CR0_ET | CR0_NE,
};
enum {
	CR4_TSD = 4, CR4_DE = 8, CR4_PSE = 16, CR4_PAE = 32, CR4_PGE = 128, CR4_OSFXSR = 1 << 9,
	CR4_OSXMMEXCPT = 1 << 10,
};

/* A descriptor's access byte, with its size and granularity bits above it. */
enum {
	TSS16 = 1, LDT_TYPE, BUSY_TSS16, CALL_GATE16, TASK_GATE, INTERRUPT_GATE16, TRAP_GATE16,
	TSS32 = 9, BUSY_TSS32 = 11, CALL_GATE, INTERRUPT_GATE = 14, TRAP_GATE,
	READ_ONLY = 0x10, DATA = 0x12, EXPAND_DOWN = 0x16, EXECUTE_ONLY = 0x18, TEXT = 0x1a,
	CONFORMING = 0x1e, PRESENT = 0x80, BIG = 0x4000, IN_PAGES = 0x8000,
};
#define DPL(ring) ((ring) << 5)

enum { PAGE = 4096 };

/* As entry.S lays it out. */
extern struct cpu {
	u32 gs, fs, es, ds, edi, esi, ebp, unused, ebx, edx, ecx, eax;
	u32 vector, error, eip, cs, eflags, esp, ss;
	u32 v86_es, v86_ds, v86_fs, v86_gs;
} cpu;

struct tss {
	u32 link;
	struct { u32 esp, ss; } stacks[3];
	u32 cr3, eip, eflags, eax, ecx, edx, ebx, esp, ebp, esi, edi, es, cs, ss, ds, fs, gs, ldt;
	u16 trap, io_map;
	u8 ports[33];
};

extern struct tss tss;
extern u64 gdt[PAST_GDT / 8], ldt[4], idt[FREE_VECTOR + 2];
extern u32 scratch[PAGE / 4];
extern const u16 code_of[4], data_of[4];

/* The address of some instructions in Intel syntax, with an int3 after them. */
#define CODE(...) ASSEMBLE(__VA_ARGS__)
#define CODE16(...) CODE(.code16; __VA_ARGS__)
#define ASSEMBLE(...) ({ \
	u32 start; \
	asm(".pushsection .text.cases, \"ax\"; .intel_syntax noprefix; 99: " #__VA_ARGS__ \
	    "; int3; .code32; .att_syntax; .popsection; mov $99b, %0" : "=r"(start)); \
	start; \
})

#define READ(reg) ({ u32 value; asm volatile("mov %%" #reg ", %0" : "=r"(value)); value; })
#define WRITE(reg, value) asm volatile("mov %0, %%" #reg : : "r"((u32)(value)) : "memory")
#define EACH(name, count) for (u32 name = 0; name < (count); name++)
#define COUNT(array) (sizeof(array) / sizeof *(array))

/* What run() returns. */
#define FAULT(vector, error) ((vector) << 16 | (error))
#define DONE FAULT(BP, 0)

/* Each kernel defines it. */
void run_tests(void);

/* Prints a heading, and puts the tables and control registers back as they were at the start. */
void section(const char *name);

u64 segment(u32 base, u32 limit, u32 attributes);
u64 flat(u32 access);
u64 gate(u32 selector, u32 offset, u32 access);
#define GDT(selector) gdt[(selector) / 8]
#define ACCESS(selector) (((volatile u8 *)&GDT(selector))[5])
u32 stack_top(u32 ring);
void write_msr(u32 index, u64 value);
/* Only to spare it a case that would crash it. */
int is_qemu(void);

/* Sets `cpu` to run `code` at `ring`, with flat segments, a clean stack and zeros elsewhere. */
void prepare(u32 ring, u32 code);
void push(u32 value);
u32 run(void);
u32 run_at(u32 ring, u32 code);

/* Knows %x and %s. */
void print(const char *format, ...);
/* Runs, and prints all of `cpu` on one line. */
void show(const char *label);
void show_at(const char *label, u32 ring, u32 code);
void show_words(const char *label, u32 address, u32 size, u32 count);
void note(const char *label, u32 value);
/* Runs, and continues the line with the fault, if there was one. Returns true if there was none. */
int brief(void);
/* For where QEMU is lax or wrong, or differs from us in model. */
void expect(const char *label, u32 actual, u32 manual, const char *reason);
