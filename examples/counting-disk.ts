// A whole virtio device: a read-only disk of a terabyte, on which each sector says its own number.
//
//   deno task vm run --linux --plugin examples/counting-disk.ts \
//     --exec "dd if=/dev/vda skip=1000000 count=1"

import { type ChainReader, virtioDevice } from "../mod.ts";

const SECTOR_SIZE = 512;
const SECTORS = 2n ** 31n;
const READ = 0;
const STATUS = { ok: 0, unsupported: 2 };

function parse(chain: ChainReader): { type: number; sector: bigint } | undefined {
  if (chain.readableLength < 16 || chain.writableLength < 1) return undefined;
  const header = new DataView(chain.read(16).buffer);
  return { type: header.getUint32(0, true), sector: header.getBigUint64(8, true) };
}

export default virtioDevice({
  name: "counting",
  id: 2, // a block device
  queues: ["requests"],
  features: { RO: 5 },
  config: () => new Uint8Array(BigUint64Array.of(SECTORS).buffer),
  summarize: (chain) => `sector ${parse(chain)?.sector}`,
  request(chain) {
    const request = parse(chain);
    if (!request) return chain.refuse("bad-request", "a request needs a header and a status byte");
    const length = chain.writableLength - 1;
    for (let at = 0; request.type === READ && at < length; at += SECTOR_SIZE) {
      const line = `This is sector ${request.sector++}.`.padEnd(SECTOR_SIZE - 1) + "\n";
      chain.write(new TextEncoder().encode(line));
    }
    chain.write(Uint8Array.of(request.type === READ ? STATUS.ok : STATUS.unsupported), length);
  },
});
