/** Checks a device's options, which come from scripts and command lines with no types to help. */

import { InputError } from "../runtime/errors.ts";

export interface OptionType {
  /** Ends the sentence "it must be …". */
  readonly wanted: string;
  accepts(value: unknown): boolean;
}

export const FLAG: OptionType = {
  wanted: "true or false",
  accepts: (value) => typeof value === "boolean",
};

export const NAME: OptionType = {
  wanted: "a name without spaces",
  accepts: (value) => typeof value === "string" && /^[^\s\p{C}]+$/u.test(value),
};

export function wholeNumber(min: number, max = Infinity): OptionType {
  return {
    wanted: `a whole number from ${min} ${max === Infinity ? "up" : `to ${max}`}`,
    accepts: (value) => Number.isSafeInteger(value) && Number(value) >= min && Number(value) <= max,
  };
}

export function oneOf(choices: readonly string[]): OptionType {
  return {
    wanted: `one of ${choices.join(", ")}`,
    accepts: (value) => choices.includes(value as string),
  };
}

/** Throws an InputError for the first option that is unknown, of the wrong type, or missing. */
export function checkOptions<Options>(
  device: string,
  options: Options,
  types: Record<keyof Options, OptionType>,
  required: readonly (keyof Options)[] = [],
): void {
  const known = Object.keys(types).join(", ");
  if (Object.prototype.toString.call(options) !== "[object Object]") {
    throw new InputError(`${device} takes an object with ${known}, not ${show(options)}`);
  }
  for (const key of [...Object.keys(options as object), ...required] as (keyof Options)[]) {
    if (!Object.hasOwn(types, key)) {
      throw new InputError(`${device} has no option ${show(key)}; its options are ${known}`);
    }
    const value = options[key];
    if ((value === undefined && !required.includes(key)) || types[key].accepts(value)) continue;
    throw new InputError(
      `${device}: ${String(key)} is ${show(value)}; it must be ${types[key].wanted}`,
    );
  }
}

function show(value: unknown): string {
  return Deno.inspect(value, { depth: 0, iterableLimit: 4, strAbbreviateSize: 40 })
    .replace(/\s+/g, " ");
}
