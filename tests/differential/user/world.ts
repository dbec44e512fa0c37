/** What user code sees, the same under Linux and on our machine: 64 KiB and some segments. */

import { Random } from "./random.ts";

export const PAGE = 0x1000;
export const ARENA = 0x2000_0000;
export const ARENA_SIZE = 0x1_0000;
/** Where the harness's own code lies: far from any address that an edge case would make. */
export const HARNESS = 0x6b5c_0000;

/** Each page of the arena: writable, read-only, executable or absent. */
export const PAGES = "wwr-xx---------w";
export const READ_ONLY_START = 0x2000;
export const HOLE_START = 0x3000;
export const CODE_START = 0x4000;
export const CODE_END = 0x6000;
/** Every segment in `BASED_DATA` can write here. */
export const SAFE_START = 0x900;
export const SAFE_END = 0x1900;

/** Fills the code pages, so a case ends wherever it goes next. */
export const INT3 = 0xcc;

const noise = new Random("background");
/** The arena before each case. */
export const BACKGROUND = Uint8Array.from(
  { length: ARENA_SIZE },
  (_, offset) => PAGES[offset >> 12] === "x" ? INT3 : noise.uint32(),
);

export interface Segment {
  readonly selector: number;
  readonly base: number;
  readonly limit: number;
  readonly bits: 16 | 32;
  readonly contents: "data" | "expand-down" | "code";
  /** Data that cannot be written, or code that cannot be read. */
  readonly restricted?: boolean;
  readonly absent?: boolean;
}

const FLAT = { base: 0, limit: 0xffff_ffff, bits: 32, contents: "data" } as const;
/** These two have the selectors that a 64-bit Linux gives to 32-bit programs. */
export const FLAT_CODE: Segment = { ...FLAT, selector: 0x23, contents: "code" };
export const FLAT_DATA: Segment = { ...FLAT, selector: 0x2b };
export const NULL_SEGMENT: Segment = { ...FLAT, selector: 0 };

export const LDT: Segment[] = [];

function local(traits: Partial<Segment>): Segment {
  const selector = LDT.length << 3 | 7;
  const segment = { ...FLAT, selector, base: ARENA, limit: 0xffff, ...traits };
  LDT.push(segment);
  return segment;
}

/** Writable segments through which a 16-bit offset reaches the arena. */
export const BASED_DATA = [
  local({ bits: 16 }),
  local({ limit: FLAT.limit }),
  local({ base: ARENA + 0x123, limit: 0x1abc }),
  local({ contents: "expand-down", limit: 0x7ff }),
  local({ contents: "expand-down", limit: 0x7ff, bits: 16 }),
];
/** Reaches the arena only by wrapping around at 4 GiB. */
export const WRAPPED_DATA = local({ base: 0xf000_0000, limit: FLAT.limit });
export const READ_ONLY_DATA = local({ restricted: true });
export const CODE_16 = local({ contents: "code", bits: 16 });
export const BASED_CODE = local({ contents: "code", limit: 0x5eff });
const EXECUTE_ONLY_CODE = local({ contents: "code", restricted: true });
local({ absent: true });
local({ absent: true, contents: "code" });

export const CODE_SEGMENTS = [FLAT_CODE, CODE_16, BASED_CODE, EXECUTE_ONLY_CODE];

/** Selectors to load or probe: null, every segment, a wrong RPL, and past each table's end. */
export const SELECTORS = [
  ...[NULL_SEGMENT, FLAT_CODE, FLAT_DATA, ...LDT].map((segment) => segment.selector),
  ...[FLAT_CODE, FLAT_DATA, CODE_16, BASED_DATA[0]].map((segment) => segment.selector & ~1),
  0x0ff3,
  0x0ff7,
];

/** The offset in `segment` of a place in the arena. */
export function offsetIn(segment: Segment, place: number): number {
  return (ARENA + place - segment.base) >>> 0;
}

/** The place in the arena of an offset in `segment`; it may lie outside. */
export function placeOf(segment: Segment, offset: number): number {
  return (segment.base + offset - ARENA) >>> 0;
}
