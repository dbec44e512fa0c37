/** The statements of one WebAssembly function. */

import { ByteWriter } from "./bytes.ts";
import {
  ANY_ALIGNMENT,
  type I32,
  i32,
  load,
  localValue,
  TYPE_CODES,
  type Value,
  type ValueOf,
  type ValueType,
} from "./value.ts";

export interface Signature<
  Params extends readonly ValueType[] = readonly ValueType[],
  Result extends ValueType | undefined = ValueType | undefined,
> {
  readonly params: Params;
  readonly result: Result;
}

export type Values<Types extends readonly ValueType[]> = { [K in keyof Types]: ValueOf<Types[K]> };
export type Arguments<Types extends readonly ValueType[]> = {
  [K in keyof Types]: Types[K] extends "i32" ? I32 | number : ValueOf<Types[K]>;
};
export type Returned<Result> = Result extends ValueType ? ValueOf<Result> : void;

/** What a function needs from the module around it. */
export interface Imports {
  functionIndex(routine: Signature): number;
  typeIndex(signature: Signature): number;
}

/** A table of functions that share one signature. */
export interface Table<Params extends readonly ValueType[], Result extends ValueType | undefined>
  extends Signature<Params, Result> {
  readonly index: number;
}

/** A mutable local. `value` means whatever it holds at the point where that is used. */
export interface Variable<Held extends Value> {
  readonly value: Held;
  set(value: Held): void;
}

/** The target of a branch: the end of a block, or the start of a loop. */
export type Label = { readonly depth: number };

/** The ways in which a value lies in memory. */
const CELLS = {
  u8: { type: "i32", load: [0x2d, ANY_ALIGNMENT], store: [0x3a, ANY_ALIGNMENT] },
  u16: { type: "i32", load: [0x2f, ANY_ALIGNMENT], store: [0x3b, ANY_ALIGNMENT] },
  i32: { type: "i32", load: [0x28, ANY_ALIGNMENT], store: [0x36, ANY_ALIGNMENT] },
  i64: { type: "i64", load: [0x29, ANY_ALIGNMENT], store: [0x37, ANY_ALIGNMENT] },
  f32: { type: "f32", load: [0x2a, ANY_ALIGNMENT], store: [0x38, ANY_ALIGNMENT] },
  f64: { type: "f64", load: [0x2b, ANY_ALIGNMENT], store: [0x39, ANY_ALIGNMENT] },
  v128: { type: "v128", load: [0xfd, 0x00, ANY_ALIGNMENT], store: [0xfd, 0x0b, ANY_ALIGNMENT] },
} as const;

export type Cell = keyof typeof CELLS;
export type CellValue<Kind extends Cell> = ValueOf<(typeof CELLS)[Kind]["type"]>;

/** The cell for an unsigned integer of 1, 2 or 4 bytes. */
export function intCell(size: number): "u8" | "u16" | "i32" {
  return size === 1 ? "u8" : size === 2 ? "u16" : "i32";
}

const Op = {
  unreachable: 0x00,
  block: 0x02,
  loop: 0x03,
  if: 0x04,
  else: 0x05,
  end: 0x0b,
  br: 0x0c,
  brIf: 0x0d,
  brTable: 0x0e,
  return: 0x0f,
  call: 0x10,
  callIndirect: 0x11,
  tailCallIndirect: 0x13,
  localSet: 0x21,
} as const;
const MEMORY_COPY = [0xfc, 0x0a, 0, 0];
const MEMORY_FILL = [0xfc, 0x0b, 0];
const NO_RESULT = 0x40;

/** A load that happens where its value is used. It is right only if nothing stores there first. */
export function peek<Kind extends Cell>(
  kind: Kind,
  address: I32 | number,
  offset = 0,
): CellValue<Kind> {
  const cell = CELLS[kind];
  return load(cell.type, cell.load, i32(address), offset) as CellValue<Kind>;
}

function markLocals({ local, operands }: Value, marks: boolean[]): void {
  if (local !== undefined) marks[local] = true;
  for (let at = 0; at < operands.length; at++) markLocals(operands[at], marks);
}

export class FunctionBuilder {
  readonly #imports: Imports;
  readonly #paramCount: number;
  readonly #code = new ByteWriter();
  /** Where the branches that are seldom taken lie in the code. */
  readonly #rareBranches: number[] = [];
  #depth = 0;
  readonly #localTypes: ValueType[];
  /** The locals that `recycle` may hand out again, and those of them that are not in use. */
  readonly #temporaries: number[] = [];
  #free: number[] = [];
  /** How many temporaries have been taken since the last `recycle`. */
  taken = 0;

  constructor(imports: Imports, params: readonly ValueType[]) {
    this.#imports = imports;
    this.#paramCount = params.length;
    this.#localTypes = [...params];
  }

  /** Computes a value now, once, however often it is used later. */
  let<Held extends Value>(value: Held): Held {
    if (value.constant !== undefined || value.local !== undefined) return value;
    value.emit(this.#code);
    return this.#popResult(value.type) as Value as Held;
  }

  /** Like `let`, but a local plus a constant stays a sum, so that nearby addresses can be seen. */
  letSum(value: I32): I32 {
    return value.root.local === undefined ? this.let(value) : value;
  }

  variable<Held extends Value>(initial: Held): Variable<Held> {
    const variable = this.#variableAt<Held>(this.#temporary(initial.type));
    variable.set(initial);
    return variable;
  }

  /** A variable that starts as zero, and that `recycle` leaves alone. */
  permanent<Type extends ValueType>(type: Type): Variable<ValueOf<Type>> {
    return this.#variableAt(this.#localTypes.push(type) - 1);
  }

  /** Frees every temporary that `live` does not mention. Few locals make for quick compiles. */
  recycle(live: readonly (Value | undefined)[]): void {
    const busy: boolean[] = Array(this.#localTypes.length);
    for (const value of live) if (value) markLocals(value, busy);
    this.#free = this.#temporaries.filter((index) => !busy[index]).reverse();
    this.taken = 0;
  }

  /** Emits a path that never comes back, so what it recycles is still in use afterwards. */
  deadEnd(emit: () => void): void {
    const [free, { taken }, made] = [this.#free.slice(), this, this.#temporaries.length];
    emit();
    this.#free = this.#temporaries.slice(made).concat(free);
    this.taken = taken;
  }

  load<Kind extends Cell>(kind: Kind, address: I32 | number, offset = 0): CellValue<Kind> {
    return this.let(peek(kind, address, offset));
  }

  store<Kind extends Cell>(
    kind: Kind,
    address: I32 | number,
    value: CellValue<Kind> | (CellValue<Kind> extends I32 ? number : never),
    offset = 0,
  ): void {
    this.#emit(address);
    this.#emit(value).bytes(CELLS[kind].store).unsigned(offset);
  }

  copy(to: I32 | number, from: I32 | number, length: I32 | number): void {
    this.#push([to, from, length]).bytes(MEMORY_COPY);
  }

  fill(to: I32 | number, byte: I32 | number, length: I32 | number): void {
    this.#push([to, byte, length]).bytes(MEMORY_FILL);
  }

  block(body: (end: Label) => void): void {
    this.#nest(Op.block, body);
  }

  /** Runs `body` once, and again whenever it branches to `start`. */
  loop(body: (start: Label) => void): void {
    this.#nest(Op.loop, body);
  }

  if(condition: I32, then: () => void, otherwise?: () => void): void {
    if (condition.constant !== undefined) return condition.constant ? then() : otherwise?.();
    condition.emit(this.#code);
    this.#nest(Op.if, () => {
      then();
      if (!otherwise) return;
      this.#code.byte(Op.else);
      otherwise();
    });
  }

  /** An `if` whose body the engine should keep out of the way. */
  ifRarely(condition: I32, then: () => void): void {
    if (condition.constant !== undefined) return this.if(condition, then);
    condition.emit(this.#code);
    this.#rareBranches.push(this.#code.length);
    this.#nest(Op.if, then);
  }

  /** Runs the case at `index`, or none if there is no such case. */
  switch(index: I32, cases: readonly (() => void)[]): void {
    this.block((end) => {
      const open = (remaining: number): void => {
        if (remaining > 0) {
          this.block(() => open(remaining - 1));
          cases[remaining - 1]();
          return this.branch(end);
        }
        this.#emit(index).byte(Op.brTable).list(cases, (_, depth) => this.#code.unsigned(depth));
        this.#code.unsigned(cases.length);
      };
      open(cases.length);
    });
  }

  branch(label: Label): void {
    this.#code.byte(Op.br).unsigned(this.#depth - label.depth);
  }

  branchIf(condition: I32, label: Label): void {
    this.#emit(condition).byte(Op.brIf).unsigned(this.#depth - label.depth);
  }

  branchIfRarely(condition: I32, label: Label): void {
    condition.emit(this.#code);
    this.#rareBranches.push(this.#code.length);
    this.#code.byte(Op.brIf).unsigned(this.#depth - label.depth);
  }

  return(value?: Value | number): void {
    if (value !== undefined) this.#emit(value);
    this.#code.byte(Op.return);
  }

  call<const Params extends readonly ValueType[], Result extends ValueType | undefined>(
    routine: Signature<Params, Result>,
    ...args: Arguments<Params>
  ): Returned<Result> {
    this.#push(args).byte(Op.call).unsigned(this.#imports.functionIndex(routine));
    return this.#popResult(routine.result);
  }

  callIndirect<const Params extends readonly ValueType[], Result extends ValueType | undefined>(
    table: Table<Params, Result>,
    slot: I32,
    ...args: Arguments<Params>
  ): Returned<Result> {
    this.#throughTable(Op.callIndirect, table, [...args, slot]);
    return this.#popResult(table.result);
  }

  tailCall<const Params extends readonly ValueType[]>(
    table: Table<Params, ValueType | undefined>,
    slot: I32,
    ...args: Arguments<Params>
  ): void {
    this.#throughTable(Op.tailCallIndirect, table, [...args, slot]);
  }

  /** The encoded body. A function with a result must have returned on every path. */
  finish(hasResult: boolean): { body: ByteWriter; rareBranches: number[] } {
    const body = new ByteWriter();
    body.list(this.#localTypes.slice(this.#paramCount), (type) => {
      body.byte(1).byte(TYPE_CODES[type]);
    });
    const rareBranches = this.#rareBranches.map((offset) => offset + body.length);
    body.bytes(this.#code.written);
    if (hasResult) body.byte(Op.unreachable);
    return { body: body.byte(Op.end), rareBranches };
  }

  #temporary(type: ValueType): number {
    const free = this.#free;
    this.taken++;
    for (let at = free.length - 1; at >= 0; at--) {
      const index = free[at];
      if (this.#localTypes[index] !== type) continue;
      free[at] = free[free.length - 1];
      free.pop();
      return index;
    }
    this.#temporaries.push(this.#localTypes.length);
    return this.#localTypes.push(type) - 1;
  }

  #variableAt<Held extends Value>(index: number): Variable<Held> {
    return {
      value: localValue(this.#localTypes[index], index) as Value as Held,
      set: (value) => {
        value.emit(this.#code);
        this.#popInto(index);
      },
    };
  }

  #push(values: readonly (Value | number)[]): ByteWriter {
    for (const value of values) this.#emit(value);
    return this.#code;
  }

  #emit(value: Value | number): ByteWriter {
    (typeof value === "number" ? i32(value) : value).emit(this.#code);
    return this.#code;
  }

  #popInto(index: number): void {
    this.#code.byte(Op.localSet).unsigned(index);
  }

  #popResult<Result extends ValueType | undefined>(type: Result): Returned<Result> {
    if (type === undefined) return undefined as Returned<Result>;
    const index = this.#temporary(type);
    this.#popInto(index);
    return localValue(type, index) as Returned<Result>;
  }

  #throughTable(
    op: number,
    table: Table<readonly ValueType[], ValueType | undefined>,
    operands: readonly (Value | number)[],
  ): void {
    this.#push(operands).byte(op).unsigned(this.#imports.typeIndex(table)).unsigned(table.index);
  }

  #nest(op: number, body: (label: Label) => void): void {
    this.#code.byte(op).byte(NO_RESULT);
    body({ depth: ++this.#depth });
    this.#depth--;
    this.#code.byte(Op.end);
  }
}
