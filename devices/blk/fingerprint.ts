/** Tells whether a disk's content is what it was. */

import { concat } from "../../runtime/bytes.ts";
import { alignUp } from "../../runtime/size.ts";
import { type BlockStorage, cut, isZeros, SECTOR_SIZE } from "./storage.ts";

/** Snapshots and overlays keep hashes, so this can never change. */
const PIECE_SIZE = 0x10_0000;

export interface Fingerprint {
  readonly hash: string;
  /** A file's place, size and times. While they stay the same, the hash need not be made again. */
  readonly stamp: string | undefined;
}

/** What lies outside the process, and so can change behind a snapshot's back. */
export interface Outside {
  readonly label: string;
  /** Takes the word of `known` if its stamp still holds. */
  identify(known?: Fingerprint): Promise<Fingerprint>;
}

/** The SHA-256 of the SHA-256s of each MiB, with the last sector padded. */
export async function hashContent(storage: BlockStorage): Promise<string> {
  const digest = async (bytes: Uint8Array): Promise<Uint8Array> =>
    new Uint8Array(await crypto.subtle.digest("SHA-256", bytes as BufferSource));
  const hashes = [];
  let ofHole;
  const buffer = new Uint8Array(PIECE_SIZE);
  for (const [position, length] of cut(0, alignUp(storage.size, SECTOR_SIZE), PIECE_SIZE)) {
    const piece = buffer.subarray(0, length).fill(0);
    await storage.read(position, piece);
    const isHole = length === PIECE_SIZE && isZeros(piece);
    hashes.push(isHole ? ofHole ??= await digest(piece) : await digest(piece));
  }
  return (await digest(concat(hashes))).toHex();
}
