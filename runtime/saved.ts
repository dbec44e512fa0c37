/** Checks on restored state, which may come from a forged file. */

import { InputError } from "./errors.ts";

/** Returns `value` with its type, or throws an InputError that names `place`. */
export type Shape<Value> = (value: unknown, place?: string) => Value;

type Fields = Record<string, Shape<unknown>>;
type ValuesOf<Shapes extends Fields> = { [Key in keyof Shapes]: ReturnType<Shapes[Key]> };

const WHOLE = "the state";

function shape<Value>(wanted: string, accepts: (value: unknown) => boolean): Shape<Value> {
  return (value, place = WHOLE) => {
    if (accepts(value)) return value as Value;
    throw new InputError(`${place} is not ${wanted}`);
  };
}

function int(min: number, max: number): Shape<number> {
  return shape(
    `a whole number from ${min} to ${max}`,
    (value) => Number.isInteger(value) && (value as number) >= min && (value as number) <= max,
  );
}

function finite(min = -Number.MAX_SAFE_INTEGER): Shape<number> {
  return shape(
    `a finite number from ${min} up`,
    (value) => typeof value === "number" && value >= min && value <= Number.MAX_SAFE_INTEGER,
  );
}

function sized(what: string, min: number, max: number): string {
  if (max === Infinity) return min === 0 ? what : `${what} of length ${min} or more`;
  return `${what} of length ${min === max ? max : `${min} to ${max}`}`;
}

function bytes(min = 0, max = min || Infinity): Shape<Uint8Array> {
  const check = shape<Uint8Array>(
    sized("a Uint8Array", min, max),
    (value) => value instanceof Uint8Array && value.length >= min && value.length <= max,
  );
  return (value, place) => check(value, place).slice();
}

function list<Item>(item: Shape<Item>, min = 0, max = min || Infinity): Shape<Item[]> {
  const check = shape<unknown[]>(
    sized("an array", min, max),
    (value) => Array.isArray(value) && value.length >= min && value.length <= max,
  );
  return (value, place = WHOLE) =>
    check(value, place).map((member, index) => item(member, `${place}[${index}]`));
}

const dictionary = shape<Record<string, unknown>>(
  "an object",
  (value) => Object.prototype.toString.call(value) === "[object Object]",
);

function object<Shapes extends Fields>(fields: Shapes): Shape<ValuesOf<Shapes>> {
  const keys = Object.keys(fields);
  return (value, place) => {
    const found = dictionary(value, place);
    const prefix = place === undefined ? "" : `${place}.`;
    const checked: Record<string, unknown> = {};
    for (const key of keys) checked[key] = fields[key](found[key], prefix + key);
    return checked as ValuesOf<Shapes>;
  };
}

function oneOf<const Choice>(...choices: readonly Choice[]): Shape<Choice> {
  return shape(`one of ${choices.join(", ")}`, (value) => choices.includes(value as Choice));
}

function optional<Value>(inner: Shape<Value>): Shape<Value | undefined> {
  return (value, place) => value === undefined ? undefined : inner(value, place);
}

const number = shape<number>("a number", (value) => typeof value === "number" && !isNaN(value));
const whole = shape<bigint | number>(
  "a whole number",
  (value) => typeof value === "bigint" || Number.isSafeInteger(value),
);

/**
 * Shapes, for a module's `restore`. Each is a function that checks a value and returns a copy.
 *
 * ```ts
 * const STATE = saved.object({ count: saved.u32, deadline: saved.deadline });
 * const { count, deadline } = STATE({ count: 3, deadline: undefined });
 * ```
 */
export const saved = {
  flag: shape<boolean>("true or false", (value) => typeof value === "boolean"),
  text: shape<string>("text", (value) => typeof value === "string"),
  /** Any but NaN. */
  number,
  /** A number that may have a fraction, from `min` up. */
  finite,
  /** A whole number from `min` to `max`. */
  int,
  u8: int(0, 0xff),
  u16: int(0, 0xffff),
  u32: int(0, 0xffffffff),
  /** A whole number from 0 up, such as a time. */
  count: int(0, Number.MAX_SAFE_INTEGER),
  /** A file gives a small bigint back as a number; this makes it a bigint again. */
  bigint: ((value, place) => BigInt(whole(value, place))) as Shape<bigint>,
  /** A timer's `deadline`, to give to its `set`. */
  deadline: optional(number),
  /** `bytes()` takes any length, `bytes(n)` just that, and `bytes(min, max)` a range. */
  bytes,
  /** An array. Its length is given as for `bytes`. */
  list,
  /** An object with these fields. Any others are dropped. */
  object,
  /** An object with any fields, which are not checked. */
  dictionary,
  oneOf,
  /** The same, or undefined. */
  optional,
  /** Anything, for a part that its own `restore` checks. */
  unchecked: ((value) => value) as Shape<unknown>,
};
