/** Operands, drawn mostly from where arithmetic goes wrong. */

import type { Random } from "./random.ts";
import { Fx, toBytes } from "./state.ts";

interface FloatFormat {
  readonly exponentBits: number;
  readonly fractionBits: number;
}

const FLOATS: Record<string, FloatFormat> = {
  Float32: { exponentBits: 8, fractionBits: 23 },
  Float64: { exponentBits: 11, fractionBits: 52 },
  Float80: { exponentBits: 15, fractionBits: 63 },
};
/** Powers of two at which some conversion overflows, underflows or starts to round. */
const EDGE_POWERS = [
  ...[-1, 14, 15, 16, 23, 24, 30, 31, 32, 52, 53, 59, 62, 63, 64],
  ...[-150, -149, -127, -126, 127, 128, -1075, -1074, -1023, -1022, 1023, 1024],
];
const INTEGER_BIT = 1n << 63n;
const EXCEPTIONS = 0x3f;
/** The error summary and busy bits of the x87 status word. */
const PENDING = 0x8080;

/** The operands of one case. They often repeat or nearly repeat each other. */
export class Values {
  #random: Random;
  #earlier = new Map<string, bigint>();

  constructor(random: Random) {
    this.#random = random;
  }

  integer(bits: number): bigint {
    return this.#related(`Int${bits}`, bits, () => this.#pattern(bits));
  }

  /** Has edge cases at each width. */
  register(): number {
    const random = this.#random;
    const bits = random.pick([8, 16, 32, 32]);
    if (bits === 32) return Number(this.integer(32));
    const low = bits === 16 ? this.integer(16) : this.integer(8) << 8n | this.integer(8);
    return (random.pick([0, -1, random.uint32()]) << 16 | Number(low)) >>> 0;
  }

  /** `size` bytes of one of iced's data types. */
  data(type: string, size: number): number[] {
    if (type === "Bcd") return this.#decimal();
    const float = /Float\d+$/.exec(type)?.[0];
    const bits = Math.min(Number(/(?:Int|Float)(\d+)$/.exec(type)?.[1] ?? 32), float ? 80 : 64);
    const bytes: number[] = [];
    while (bytes.length < size) {
      bytes.push(...toBytes(float ? this.float(float) : this.integer(bits), bits / 8));
    }
    return bytes.slice(0, size);
  }

  float(type: string): bigint {
    const random = this.#random;
    const format = FLOATS[type];
    const explicit = type === "Float80";
    const width = format.fractionBits + Number(explicit);
    const magnitude = this.#related(type, width + format.exponentBits, () => {
      const exponent = this.#exponent(format);
      const fraction = this.#pattern(format.fractionBits);
      // A wrong integer bit makes an unnormal, or a pseudo-denormal, -infinity or -NaN.
      const integerBit = explicit && (exponent !== 0) !== random.chance(0.04);
      return BigInt(exponent) << BigInt(width) | (integerBit ? INTEGER_BIT : 0n) | fraction;
    });
    return random.bits(1) << BigInt(width + format.exponentBits) | magnitude;
  }

  /** A normal extended value from 2^`low` up to, but not including, 2^`high` in magnitude. */
  extendedBetween(low: number, high: number): bigint {
    const exponent = 0x3fff + this.#random.between(low, high - 1) | this.#random.below(2) << 15;
    return BigInt(exponent) << 64n | INTEGER_BIT | this.#pattern(63);
  }

  /** Any precision and rounding; mostly with every exception masked. */
  controlWord(): number {
    const random = this.#random;
    return 0x40 | this.#masks() | random.pick([0, 2, 3, 3]) << 8 | random.below(4) << 10;
  }

  /** Also chooses denormals-are-zero and flush-to-zero. */
  mxcsr(): number {
    const random = this.#random;
    const [daz, ftz] = [random.chance(0.2), random.chance(0.2)].map(Number);
    return this.#raised() | daz << 6 | this.#masks() << 7 | random.below(4) << 13 | ftz << 15;
  }

  /** A status word to go with `control`; with `pending`, an unmasked exception is waiting. */
  statusWord(control: number, pending: boolean): number {
    const unmasked = pending ? ~control & EXCEPTIONS : 0;
    const topAndConditions = this.#random.uint32() & 0x7f00;
    return topAndConditions | this.#raised() & control | unmasked | (unmasked && PENDING);
  }

  /** An fxsave image whose x87 and XMM registers hold the given types. */
  fxImage(stType: string, xmmType: string, pending = false): Uint8Array {
    const random = this.#random;
    const image = new Uint8Array(Fx.size);
    const control = this.controlWord() & ~(pending ? 1 << random.below(6) : 0);
    const status = this.statusWord(control, pending);
    const fromTop = random.pick([0x7f, 0x7f, 0x7f, 0x7f, 0x3f, 0x0f, 0xff, random.below(256)]);
    const top = status >> 11 & 7;
    image.set(toBytes(control, 2), Fx.control);
    image.set(toBytes(status, 2), Fx.status);
    image[Fx.tags] = fromTop << top | fromTop >> 8 - top;
    image.set(toBytes(this.mxcsr(), 4), Fx.mxcsr);
    for (let index = 0; index < 8; index++) {
      image.set(this.data(stType, 10), Fx.st + 16 * index);
      image.set(this.data(xmmType, 16), Fx.xmm + 16 * index);
    }
    return image;
  }

  #masks(): number {
    const random = this.#random;
    return random.chance(0.65) ? EXCEPTIONS : random.pick([0, 0x20, random.below(64)]);
  }

  #raised(): number {
    return this.#random.chance(0.75) ? 0 : this.#random.below(64);
  }

  #related(type: string, bits: number, fresh: () => bigint): bigint {
    const random = this.#random;
    const earlier = this.#earlier.get(type);
    const value = earlier !== undefined && random.chance(0.2)
      ? BigInt.asUintN(bits, earlier + random.pick([0n, 0n, 1n, -1n]))
      : fresh();
    this.#earlier.set(type, value);
    return value;
  }

  #pattern(bits: number): bigint {
    const random = this.#random;
    const bit = () => 1n << BigInt(random.below(bits));
    const near = () => BigInt(random.between(-1, 1));
    const makers = [
      () => 0n,
      near,
      () => (1n << BigInt(bits - 1)) + near(),
      () => bit() + near(),
      () => bit() - bit(),
      () => BigInt(random.below(70)),
      () => random.bits(bits) & -bit(),
      () => random.bits(bits) % bit(),
      () => random.bits(bits),
      () => random.bits(bits),
    ];
    return BigInt.asUintN(bits, random.pick(makers)());
  }

  #exponent({ exponentBits, fractionBits }: FloatFormat): number {
    const random = this.#random;
    const top = 2 ** exponentBits - 1;
    const bias = top >> 1;
    const exponent = random.pick([
      0,
      top,
      random.pick([random.between(1, 3), top - random.between(1, 3), random.below(fractionBits)]),
      bias + random.pick([-1, 1]) * (bias >> 1) + random.between(-2, 2),
      bias + random.pick(EDGE_POWERS),
      bias + random.between(-70, 70),
      bias + random.between(-3, 3),
      bias + random.between(-3, 12),
      random.below(top),
    ]);
    return Math.max(0, Math.min(top, exponent));
  }

  #decimal(): number[] {
    const random = this.#random;
    const length = random.between(0, 9);
    const pair = () => random.pick([0x99, 0, random.below(10) << 4 | random.below(10)]);
    const digits = Array.from({ length: 9 }, (_, index) => index < length ? pair() : 0);
    return [...digits, random.pick([0, 0x80])];
  }
}
