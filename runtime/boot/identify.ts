/** Names a file that was given as a kernel and is not one that we can boot. */

import { hasSignature } from "../bytes.ts";

/** The first match wins, so containers that others build on come last. */
const KNOWN: readonly [offset: number, signature: string, description: string][] = [
  [0x38, "ARM\x64", "an ARM64 (AArch64) Linux kernel"],
  [0x38, "RSC\x05", "a RISC-V Linux kernel"],
  [0x24, "\x18\x28\x6f\x01", "an ARM Linux kernel"],
  [0, "\x27\x05\x19\x56", "a U-Boot image"],
  [0, "07070", "a cpio archive, such as an initrd"],
  [0, "!<arch>", "an ar archive or Debian package"],
  [0x101, "ustar", "a tar archive"],
  [0, "PK\x03\x04", "a zip archive"],
  [0, "QFI\xfb", "a qcow2 disk image"],
  [0x8001, "CD001", "an ISO image, which needs a BIOS"],
  [0, "\xcf\xfa\xed\xfe", "a 64-bit Mach-O program"],
  [0, "MZ", "an EFI or Windows program, or a truncated bzImage"],
  [0x1fe, "\x55\xaa", "a boot sector or disk image, which needs a BIOS"],
];

const SHOWN_BYTES = 8;

/** Goes on from "is". */
export function identify(bytes: Uint8Array): string {
  if (bytes.length === 0) return "empty";
  const known = KNOWN.find(([offset, signature]) => hasSignature(bytes, offset, signature));
  if (known) return known[2];
  const start = bytes.subarray(0, SHOWN_BYTES);
  const text = String.fromCharCode(...start);
  const shown = /^[ -~\t\r\n]+$/.test(text) ? JSON.stringify(text) : `0x${start.toHex()}`;
  return `in no known format (${bytes.length} bytes, starting ${shown})`;
}
