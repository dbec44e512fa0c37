import type { Chain, VirtioDefinition } from "@ringside/vm";

const SECTOR_SIZE = 512;
const READ = 0, WRITE = 1;
const OK = 0, ERROR = 1, UNSUPPORTED = 2;

function serve(chain: Chain, image: Uint8Array): number {
  const header = new DataView(chain.read(16).buffer);
  const type = header.getUint32(0, true);
  if (type !== READ && type !== WRITE) return UNSUPPORTED;
  const start = Number(header.getBigUint64(8, true)) * SECTOR_SIZE;
  const end = start + (type === READ ? chain.writableLength - 1 : chain.readableLength - 16);
  if (end > image.length) return ERROR;
  if (type === READ) chain.write(image.subarray(start, end));
  else image.set(chain.read(), start);
  return OK;
}

export function disk(image: Uint8Array): VirtioDefinition {
  return {
    name: "disk",
    id: 2,
    queues: ["requests"],
    config: () => new Uint8Array(BigUint64Array.of(BigInt(image.length / SECTOR_SIZE)).buffer),
    request: (chain) => chain.write(Uint8Array.of(serve(chain, image)), chain.writableLength - 1),
  };
}
