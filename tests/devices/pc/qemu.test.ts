import assert from "node:assert/strict";
import { Vm } from "../../../mod.ts";
import { assemble } from "../../support/guest.ts";
import { runTool, scratchFolder, testWith } from "../../support/tools.ts";

/** Prints what a kernel finds on entry, and how the chips answer a few probes. */
const PROBE = String.raw`
typedef unsigned u32;
static void outb(int port, int value) { asm volatile("outb %b0, %w1" :: "a"(value), "d"(port)); }
static u32 inb(int port) {
  unsigned char value;
  asm volatile("inb %w1, %0" : "=a"(value) : "d"(port));
  return value;
}
static void show(const char *text, u32 value) {
  while (*text) outb(0xe9, *text++);
  outb(0xe9, ' ');
  for (int shift = 28; shift >= 0; shift -= 4) outb(0xe9, "0123456789abcdef"[value >> shift & 15]);
  outb(0xe9, '\n');
}
#define SHOW(expression) show(#expression, (expression))
#define AT(address) (*(volatile u32 *)(address))
#define LAPIC(offset) AT(0xfee00000 + offset)
#define IOAPIC(index) (AT(0xfec00000) = index, AT(0xfec00010))
#define CMOS(index) (outb(0x70, index), inb(0x71))
#define I8042(command) (outb(0x64, command), inb(0x60))

void probe(void) {
  u32 apic_base, high;
  asm volatile("rdmsr" : "=a"(apic_base), "=d"(high) : "c"(0x1b));
  SHOW(apic_base);
  SHOW(AT(0x400)); SHOW(AT(0x40c) >> 16); SHOW(AT(0x413) & 0xffff);
  SHOW(inb(0x21)); SHOW(inb(0xa1)); SHOW(inb(0x92)); SHOW(inb(0xe9)); SHOW(inb(0x2f8));
  SHOW(CMOS(0x0a) & 0x7f); SHOW(CMOS(0x0b)); SHOW(CMOS(0x0d)); SHOW(CMOS(0x32));
  for (int index = 0x15; index <= 0x18; index++) SHOW(CMOS(index));
  SHOW(CMOS(0x30)); SHOW(CMOS(0x31)); SHOW(CMOS(0x34)); SHOW(CMOS(0x35));
  SHOW(LAPIC(0x20)); SHOW(LAPIC(0x30)); SHOW(LAPIC(0xe0)); SHOW(LAPIC(0xf0)); SHOW(LAPIC(0x320));
  SHOW(LAPIC(0x350) & 0x10700); SHOW(LAPIC(0x360) & 0x10700);
  SHOW(IOAPIC(1)); SHOW(IOAPIC(0x10)); SHOW(IOAPIC(0x3e));
  SHOW(I8042(0xaa)); SHOW(I8042(0xab));

  outb(0x4d0, 0xff); outb(0x4d1, 0xff);
  SHOW(inb(0x4d0)); SHOW(inb(0x4d1));
  outb(0x43, 0xb4); outb(0x42, 0); outb(0x42, 0); outb(0x43, 0xe8);
  SHOW(inb(0x42) & 0x3f);

  LAPIC(0x80) = 0x47; LAPIC(0x300) = 0x44055;
  SHOW(LAPIC(0xa0)); SHOW(LAPIC(0x220)); SHOW(LAPIC(0x300));

  outb(0x3fb, 3); outb(0x3fa, 0xc7); outb(0x3f9, 0); outb(0x3ff, 0x5a);
  SHOW(inb(0x3fa)); SHOW(inb(0x3fd)); SHOW(inb(0x3fe) & 0xf0); SHOW(inb(0x3ff));
  outb(0x20, 0x11); outb(0x21, 0x20); outb(0x21, 4); outb(0x21, 1); outb(0x21, 0xef);
  outb(0x3f9, 2); outb(0x20, 0x0c);
  SHOW(inb(0x20)); SHOW(inb(0x3fa)); SHOW(inb(0x3fa));
  outb(0x3f9, 0); outb(0x3fc, 0x1a); outb(0x3f8, 0xae);
  SHOW(inb(0x3fe) & 0xf0); SHOW(inb(0x3fd)); SHOW(inb(0x3f8)); SHOW(inb(0x3fd));

  asm volatile("outw %w0, %w1" :: "a"(0x2000), "d"(0x604));
}`;

testWith(["gcc", "qemu-system-i386"], "a kernel finds the chips as it does on QEMU", async () => {
  const start = "_start: mov $0x200000, %esp; call probe; 1: hlt; jmp 1b";
  const kernel = await assemble(start, { multiboot: true, c: PROBE });
  await using folder = await scratchFolder();
  await Deno.writeFile(`${folder.path}/kernel`, kernel);
  const expected = await runTool("qemu-system-i386", [
    ..."-m 40 -nodefaults -display none -no-reboot -serial null -debugcon stdio".split(" "),
    ...["-kernel", `${folder.path}/kernel`],
  ]);
  await using vm = await Vm.create({ kernel, memory: "40M" });
  assert.equal((await vm.run({ timeout: 60_000 }))?.reason, "poweroff");
  assert.equal(vm.console.text, new TextDecoder().decode(expected));
});
