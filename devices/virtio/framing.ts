/** A legacy driver without ANY_LAYOUT must split a request as its device's chapter says. */

import type { Chain, VirtioContext } from "./definition.ts";

const SHOWN = 6;

/** The lengths of a chain's descriptors. */
export interface Framing {
  readonly readable: readonly number[];
  readonly writable: readonly number[];
}

/** Says how a chain is split, if the driver is not free to choose and `isRight` turns that down. */
export function wrongFraming(
  device: VirtioContext,
  { buffers }: Pick<Chain, "buffers">,
  isRight: (framing: Framing) => boolean,
): string | undefined {
  if (!buffers || !device.isLegacy || device.hasFeature("ANY_LAYOUT")) return undefined;
  const lengths = (kind: boolean): number[] =>
    buffers.filter(({ writable }) => writable === kind).map(({ length }) => length);
  if (isRight({ readable: lengths(false), writable: lengths(true) })) return undefined;
  const shown = buffers.slice(0, SHOWN).map(({ length }) => length).join(", ");
  const more = buffers.length > SHOWN ? ` … ${buffers.at(-1)!.length}` : "";
  return `without ANY_LAYOUT, a chain has descriptors of ${shown}${more} bytes`;
}
