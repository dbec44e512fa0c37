/** Where a disk's bytes live, and the two kinds that live in memory. */

export const SECTOR_SIZE = 512;

/** Its user waits for one call to end before the next, and may reach to the end of the last sector. */
export interface Storage {
  /** In bytes; it need not be whole sectors. */
  readonly size: number;
  /** Fills `bytes`, which come zeroed, and leaves alone what lies past the end. */
  read(position: number, bytes: Uint8Array): void | Promise<void>;
  write(position: number, bytes: Uint8Array): void | Promise<void>;
  flush?(): Promise<void>;
  close?(): void;
}

const BLOCK_SIZE = 0x1_0000;

/** A disk of zeros that takes memory only where it is written. */
export function blankStorage(size: number): Storage {
  const blocks = new Map<number, Uint8Array>();
  function* pieces(position: number, bytes: Uint8Array): Generator<[number, number, Uint8Array]> {
    for (let done = 0; done < bytes.length;) {
      const within = (position + done) % BLOCK_SIZE;
      const piece = bytes.subarray(done, done + BLOCK_SIZE - within);
      yield [position + done - within, within, piece];
      done += piece.length;
    }
  }
  return {
    size,
    read(position: number, bytes: Uint8Array): void {
      for (const [start, within, piece] of pieces(position, bytes)) {
        piece.set(blocks.get(start)?.subarray(within, within + piece.length) ?? []);
      }
    },
    write(position: number, bytes: Uint8Array): void {
      for (const [start, within, piece] of pieces(position, bytes)) {
        if (!blocks.has(start)) blocks.set(start, new Uint8Array(BLOCK_SIZE));
        blocks.get(start)!.set(piece, within);
      }
    },
  };
}

/** A script's own array, used in place, so that the script sees what the guest writes. */
export function arrayStorage(data: Uint8Array): Storage {
  const padding = new Uint8Array(SECTOR_SIZE);
  const inside = (position: number, bytes: Uint8Array): number =>
    Math.min(bytes.length, data.length - position);
  return {
    size: data.length,
    read(position: number, bytes: Uint8Array): void {
      const length = inside(position, bytes);
      bytes.set(data.subarray(position, position + length));
      bytes.set(padding.subarray(0, bytes.length - length), length);
    },
    write(position: number, bytes: Uint8Array): void {
      const length = inside(position, bytes);
      data.set(bytes.subarray(0, length), position);
      padding.set(bytes.subarray(length));
    },
  };
}
