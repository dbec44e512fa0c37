import type { Vm } from "@ringside/vm";

const LOADABLE = 1;

export function load(file: Uint8Array, memory: Vm["memory"]): number {
  const view = new DataView(file.buffer, file.byteOffset);
  const word = (at: number): number => view.getUint32(at, true);
  for (let index = 0; index < view.getUint16(44, true); index++) {
    const header = word(28) + index * view.getUint16(42, true);
    const [type, offset, , physical, fileSize, memorySize] = [0, 4, 8, 12, 16, 20]
      .map((field) => word(header + field));
    if (type !== LOADABLE) continue;
    const segment = new Uint8Array(memorySize);
    segment.set(file.subarray(offset, offset + fileSize));
    memory.write(physical, segment);
  }
  return word(24);
}
