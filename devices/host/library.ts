/** Opens a shared library of the host, or says why that cannot be done. */

import { InputError } from "../../runtime/errors.ts";

/** `purpose` starts the sentence of an error, as "a tap device" does. */
export function openLibrary<const Symbols extends Deno.ForeignLibraryInterface>(
  file: string,
  symbols: Symbols,
  purpose: string,
  remedy: string,
): Deno.DynamicLibrary<Symbols>["symbols"] {
  // The numbers and layouts in this folder are those of 64-bit Linux.
  if (Deno.build.os !== "linux") {
    throw new InputError(`${purpose} needs a Linux host, and this one is ${Deno.build.os}`);
  }
  // Pointers need the whole permission; leave to open one library is not enough.
  if (Deno.permissions.requestSync({ name: "ffi" }).state !== "granted") {
    throw new InputError(`${purpose} needs to call ${file}; run Deno with --allow-ffi`);
  }
  try {
    return Deno.dlopen(file, symbols).symbols;
  } catch (cause) {
    throw new InputError(`${purpose} needs ${file}, which cannot be loaded; ${remedy}`, { cause });
  }
}

/** It never prompts. */
export function mayUseFfi(): boolean {
  return Deno.permissions.querySync({ name: "ffi" }).state === "granted";
}

/** The address of bytes that C is to keep, or that go in a structure. Keep the array alive. */
export function addressOf(bytes: ArrayBufferView<ArrayBuffer>): bigint {
  return Deno.UnsafePointer.value(Deno.UnsafePointer.of(bytes));
}

/** Memory that C owns, in place. */
export function bytesAt(pointer: Deno.PointerValue, length: number): Uint8Array<ArrayBuffer> {
  return new Uint8Array(Deno.UnsafePointerView.getArrayBuffer(pointer!, length));
}
