// A whole virtio device: a read-only disk of a terabyte, on which each sector says its own number.
//
//   deno task vm run --linux --plugin examples/counting-disk.ts \
//     --exec "dd if=/dev/vda skip=1000000 count=1"

import { virtioDevice } from "../mod.ts";

const SECTOR_SIZE = 512;
const SECTORS = 2n ** 31n;
const READ = 0;
const STATUS = { ok: 0, unsupported: 2 };

function parse(header: Uint8Array): { type: number; sector: bigint } | undefined {
  if (header.length < 16) return undefined;
  const view = new DataView(header.buffer);
  return { type: view.getUint32(0, true), sector: view.getBigUint64(8, true) };
}

export default virtioDevice({
  name: "counting",
  id: 2, // a block device
  queues: ["requests"],
  features: { RO: 5 },
  config: () => new Uint8Array(BigUint64Array.of(SECTORS).buffer),
  summarize: (chain) => `sector ${parse(chain.read(16))?.sector}`,
  request(chain) {
    const request = parse(chain.read(16));
    const length = chain.writableLength - 1;
    if (!request || length < 0) return chain.refuse("bad-request", "no header, or no status byte");
    for (let at = 0; request.type === READ && at < length; at += SECTOR_SIZE) {
      const line = `This is sector ${request.sector++}.`.padEnd(SECTOR_SIZE - 1) + "\n";
      chain.write(new TextEncoder().encode(line));
    }
    chain.write(Uint8Array.of(request.type === READ ? STATUS.ok : STATUS.unsupported), length);
  },
});
