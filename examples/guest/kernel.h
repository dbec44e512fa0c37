/* What each file offers the others, in the order in which to read them. */
#pragma once

#include <stdarg.h>
#include <stdbool.h>
#include <stddef.h>

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;

#include "layout.h"
#include "lguest.h"
#include "syscalls.h"

#define COUNT_OF(array)	(sizeof(array) / sizeof((array)[0]))
#define NORETURN	__attribute__((noreturn))
#define PACKED		__attribute__((packed))
#define ALIGNED(bytes)	__attribute__((aligned(bytes)))

/* Stops the compiler from moving a memory access across this point. */
#define barrier()	asm volatile("" ::: "memory")

/* The Host and the devices know only physical addresses. */
#define to_physical(pointer)	((u32)(pointer) - KERNEL_BASE)
#define to_virtual(address)	((void *)((u32)(address) + KERNEL_BASE))

/* hypercall.c */
extern u32 hypercalls_made;
void hypercall(u32 number, u32 arg1, u32 arg2, u32 arg3);
void lazy_hypercall(u32 number, u32 arg1, u32 arg2, u32 arg3);
void batch_begin(void);
void batch_end(void);
void irq_disable(void);
void irq_enable(void);
void halt(void);
NORETURN void shutdown(const char *last_words, u32 how);
NORETURN void panic(const char *format, ...);

/* entry.S and traps.c */
struct trap_frame {
	u32 edi, esi, ebp, unused, ebx, edx, ecx, eax;	/* from pusha */
	u32 vector, error_code;				/* from the stub */
	u32 eip, cs, eflags;				/* from the CPU, or the Host */
};
enum { DIVIDE_ERROR = 0, INVALID_OPCODE = 6, PROTECTION_FAULT = 13, PAGE_FAULT = 14 };
extern char noirq_iret[];
void traps_init(void);
void irq_attach(u32 irq, void (*handler)(void *), void *argument);

/* timer.c */
#define TICK_MS 10
extern volatile u32 ticks;
void timer_init(void);
u32 deadline_in(u32 milliseconds);
bool has_passed(u32 deadline);
void sleep(u32 milliseconds);

/* paging.c */
extern u32 kernel_directory[TABLE_ENTRIES];
void paging_init(u32 ram_size);
void *page_alloc(void);
void page_free(void *page);
u32 *find_pte(u32 *directory, u32 address);
void set_pte(u32 *directory, u32 address, u32 pte);
void set_pde(u32 *directory, u32 index, u32 pde);
void *map_device(u32 address);

/* process.c */
int process_run(enum task task);
void handle_syscall(struct trap_frame *frame);
bool page_in(u32 address);
NORETURN void process_exit(int status);

/* console.c */
void console_init(void);
void console_write(const char *text, u32 length);
void print(const char *format, ...);
void read_line(char *line, u32 size);

/* block.c */
#define SECTOR_SIZE 512
enum driver_bug { NO_BUG, BUG_LOOP, BUG_ADDRESS, BUG_SILENT, BUG_DEAF };
void block_init(void);
const char *block_read(u32 sector, void *data, enum driver_bug bug);
const char *block_write(u32 sector, void *data);

/* net.c */
#define IP(a, b, c, d) ((a) | (b) << 8 | (c) << 16 | (d) << 24)
extern u32 our_ip;
void net_init(void);
const char *ping(u32 ip);

/* shell.c, experiments.c and crashes.c */
NORETURN void shell(void);
void map_pages(u32 count, bool batched);
void make_stale_mapping(void);
void crash(const char *how);

/* lib.c */
void *memset(void *to, int byte, size_t length);
void *memcpy(void *to, const void *from, size_t length);
size_t strlen(const char *text);
bool equal(const char *a, const char *b);
u32 format_text(char *buffer, u32 size, const char *format, va_list args);
