import { Vector } from "./x86.ts";

/**
 * A processor exception, which may be thrown from where it is found to the run loop. It is not an Error: guests
 * fault all the time, and a stack trace would cost more than the fault.
 */
export class Fault {
  constructor(
    readonly vector: number,
    readonly errorCode: number = 0,
    /** For a page fault, the linear address. */
    readonly address?: number,
  ) {}
}

/** The guest asked for something that this CPU does not do. It is thrown like a `Fault`. */
export class Unsupported {
  constructor(readonly message: string) {}
}

const WITH_ERROR_CODE: readonly number[] = [
  Vector.DF,
  Vector.TS,
  Vector.NP,
  Vector.SS,
  Vector.GP,
  Vector.PF,
  Vector.AC,
];

export function hasErrorCode(vector: number): boolean {
  return WITH_ERROR_CODE.includes(vector);
}
