/* A kernel that prints what its loader gave it on port 0xE9, and then resets the machine. */

typedef unsigned char u8;
typedef unsigned int u32;

static u8 bss[8192];
extern u8 _end[];

static void out(u32 port, u8 value) {
  __asm__ volatile("outb %0, %w1" : : "a"(value), "d"(port));
}

static void print(const char *text) {
  while (*text) out(0xe9, *text++);
}

static void text(const char *name, u32 address) {
  print(name), print("="), print((const char *)address), print("\n");
}

static void number(const char *name, u32 value) {
  print(name), print("=");
  for (int shift = 28; shift >= 0; shift -= 4) out(0xe9, "0123456789abcdef"[value >> shift & 15]);
  print("\n");
}

static u32 hash(u32 start, u32 length) {
  u32 sum = length;
  while (length--) sum = sum * 31 + *(volatile u8 *)start++;
  return sum;
}

static void module(u32 start, u32 length) {
  number("module placed well", start % 4096 == 0 && start >= (u32)_end);
  number("module hash", hash(start, length));
}

static void region(u32 *entry) {
  if (entry[4] == 1) number("ram from", entry[0]), number("~ram size", entry[2]);
}

static void multiboot1(u32 *info) {
  number("flags", info[0]), number("lower", info[1]), number("~upper", info[2]);
  number("device", info[3]), text("cmdline", info[4]), text("~loader", info[16]);
  for (u32 *m = (u32 *)info[6]; m < (u32 *)info[6] + 4 * info[5]; m += 4) {
    module(m[0], m[1] - m[0]), text("module", m[2]);
  }
  for (u32 at = info[12]; at < info[12] + info[11]; at += *(u32 *)at + 4) region((u32 *)at + 1);
}

static void multiboot2(u32 *info) {
  u32 *tag = info + 2;
  for (; tag[0]; tag += (tag[1] + 7) / 8 * 2) {
    if (tag[0] == 1) text("cmdline", (u32)(tag + 2));
    if (tag[0] == 3) module(tag[2], tag[3] - tag[2]), text("module", (u32)(tag + 4));
    if (tag[0] == 4) number("lower", tag[2]), number("upper", tag[3]);
    if (tag[0] == 6) {
      for (u32 at = 16; at < tag[1]; at += tag[2]) region(tag + at / 4);
    }
    if (tag[0] == 9) text("section 1", tag[5 + 10 * tag[4] + 3] + tag[5 + 10]);
    if (tag[0] == 14) number("rsdp", tag[2]);
  }
  number("size holds", (u32)(tag + 2) - (u32)info == info[0]);
}

static void pvh(u32 *info) {
  number("start info", info[0]), number("version", info[1]), text("cmdline", info[6]);
  if (info[3]) number("module hash", hash(((u32 *)info[4])[0], ((u32 *)info[4])[2]));
  number("rsdp", *(u32 *)info[8]);
  for (u32 index = 0; index < info[12]; index++) region((u32 *)info[10] + 6 * index);
}

void report(u32 magic, u32 *info) {
  u32 cs, ds, cr0, flags;
  __asm__ volatile("mov %%cs, %0; mov %%ds, %1; mov %%cr0, %2; pushf; pop %3"
                   : "=r"(cs), "=r"(ds), "=r"(cr0), "=r"(flags));
  __asm__ volatile("mov %0, %%es" : : "r"(ds));
  number("cs", cs), number("ds", ds), number("PG and PE", cr0 & 0x80000001);
  number("VM and IF", flags & 0x20200), number("bss", hash((u32)bss, sizeof bss));
  if (magic == 0x2badb002) multiboot1(info);
  else if (magic == 0x36d76289) multiboot2(info);
  else pvh(info);
  out(0x64, 0xfe);
  for (;;);
}
