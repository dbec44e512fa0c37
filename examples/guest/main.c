/* From boot.S to the shell. */
#include "kernel.h"

/* Where the boot parameters keep the size of the first, and only, range of RAM. */
#define BOOT_RAM_SIZE 0x2d8

NORETURN void kernel_main(u32 boot_parameters)
{
	u32 *ram_size = to_virtual(boot_parameters + BOOT_RAM_SIZE);

	paging_init(*ram_size);
	traps_init();
	timer_init();
	irq_enable();

	console_init();
	print("Ringside's guest is up, at ring 1 with %u MiB. Its shell knows help.\n",
	      *ram_size >> 20);
	block_init();
	net_init();
	shell();
}
