/** A bzImage of boot protocol 2.15 whose kernel is 4 KiB of `hlt`. Offsets are boot.rst's. */
export function bzImage(edit: (header: DataView) => void = () => {}): Uint8Array {
  const image = new Uint8Array(1024 + 4096).fill(0xf4, 1024);
  const header = new DataView(image.buffer);
  image.set([0x55, 0xaa, 0xeb, 0x6a, ...new TextEncoder().encode("HdrS"), 0x0f, 0x02], 0x1fe);
  image[0x1f1] = 1; // setup_sects
  image[0x211] = 1; // loadflags
  header.setUint32(0x1f4, 4096 / 16, true); // syssize
  header.setUint32(0x214, 0x100000, true); // code32_start
  header.setUint32(0x22c, 0x7fffffff, true); // initrd_addr_max
  header.setUint32(0x238, 2047, true); // cmdline_size
  header.setUint32(0x258, 0x1000000, true); // pref_address
  header.setUint32(0x260, 0x800000, true); // init_size
  edit(header);
  return image;
}
