/**
 * Writes the machine as an ELF core file, in the form that Linux gives a 32-bit process.
 *
 * RAM lies in the file once, whole and in order. Each of the current mappings is a segment that
 * points into it, with its physical address in `p_paddr`.
 */

import { Buffer } from "node:buffer";
import { concat, cString, viewOf, words } from "../bytes.ts";
import { InputError } from "../errors.ts";
import type { Machine } from "../machine.ts";
import { alignUp, KIB, PAGE_SIZE } from "../size.ts";
import { listMappings } from "./mappings.ts";
import { writeAll } from "./snapshot/output.ts";

const IDENTITY = [0x7f, 0x45, 0x4c, 0x46, 1, 1, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0];
const HEADER_SIZE = 52, SEGMENT_SIZE = 32;
const ET_CORE = 4, EM_386 = 3, EV_CURRENT = 1;
const PT_LOAD = 1, PT_NOTE = 4, ALL_RIGHTS = 7;
/** One is the notes, and 0xffff has a meaning of its own. */
const MAX_MAPPINGS = 0xfffd;
const NT_PRSTATUS = 1, NT_PRXFPREG = 0x46e62b7f;
/** `struct elf_prstatus`. */
const STATUS = { size: 144, signal: 12, pid: 24, registers: 72 };
const SIGTRAP = 5, SIGSEGV = 11;
const CHUNK = 64 * KIB;

/** It is written in one go, so a running guest cannot tear it. */
export function writeCore(vm: Machine, path: string | URL): void {
  const header = coreHeader(vm);
  const ramStart = alignUp(header.length, PAGE_SIZE);
  try {
    using file = Deno.openSync(path, { write: true, create: true, truncate: true, mode: 0o600 });
    writeAt(file, 0, header);
    const zeros = new Uint8Array(CHUNK);
    for (let address = 0; address < vm.memory.size; address += CHUNK) {
      const bytes = vm.memory.read(address, Math.min(CHUNK, vm.memory.size - address));
      // Untouched RAM stays a hole in the file.
      if (Buffer.compare(bytes, zeros) !== 0) writeAt(file, ramStart + address, bytes);
    }
    file.truncateSync(ramStart + vm.memory.size);
  } catch (error) {
    throw new InputError(`cannot write the core to ${path}: ${(error as Error).message}`);
  }
}

function writeAt(file: Deno.FsFile, offset: number, bytes: Uint8Array): void {
  file.seekSync(offset, Deno.SeekMode.Start);
  writeAll(file, bytes);
}

function coreHeader(vm: Machine): Uint8Array {
  // If there are too many, the kernel's are the ones to keep, and they lie highest.
  const mappings = listMappings(vm).slice(-MAX_MAPPINGS);
  const notes = concat([
    note("CORE", NT_PRSTATUS, processStatus(vm)),
    note("LINUX", NT_PRXFPREG, vm.cpu.floatState()),
  ]);
  const count = mappings.length + 1;
  const notesStart = HEADER_SIZE + count * SEGMENT_SIZE;
  const ramStart = alignUp(notesStart + notes.length, PAGE_SIZE);
  return concat([
    Uint8Array.from(IDENTITY),
    halves(ET_CORE, EM_386),
    words(EV_CURRENT, 0, HEADER_SIZE, 0, 0),
    halves(HEADER_SIZE, SEGMENT_SIZE, count, 0, 0, 0),
    words(PT_NOTE, notesStart, 0, 0, notes.length, 0, 0, 4),
    ...mappings.map(({ address, physical, length }) =>
      words(PT_LOAD, ramStart + physical, address, physical, length, length, ALL_RIGHTS, PAGE_SIZE)
    ),
    notes,
  ]);
}

function processStatus({ regs, crash }: Machine): Uint8Array {
  const status = new Uint8Array(STATUS.size);
  viewOf(status).setUint16(STATUS.signal, crash ? SIGSEGV : SIGTRAP, true);
  viewOf(status).setUint32(STATUS.pid, 1, true);
  const { ebx, ecx, edx, esi, edi, ebp, eax, ds, es, fs, gs, eip, cs, eflags, esp, ss } = regs;
  const noSystemCall = -1;
  status.set(
    words(
      ebx,
      ecx,
      edx,
      esi,
      edi,
      ebp,
      eax,
      ds,
      es,
      fs,
      gs,
      noSystemCall,
      eip,
      cs,
      eflags,
      esp,
      ss,
    ),
    STATUS.registers,
  );
  return status;
}

function note(owner: string, type: number, content: Uint8Array): Uint8Array {
  const name = cString(owner);
  const padding = new Uint8Array(alignUp(name.length, 4) - name.length);
  return concat([words(name.length, content.length, type), name, padding, content]);
}

function halves(...values: number[]): Uint8Array {
  return new Uint8Array(Uint16Array.from(values).buffer);
}
