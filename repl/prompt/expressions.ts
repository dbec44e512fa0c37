/** The arguments of commands: expressions in which registers and symbols are variables too. */

import type { Place, Vm } from "../../mod.ts";

const SYMBOL_AND_OFFSET = /^([a-z_][\w$]*)(?:\.[\w$]+)*(?:\+(?:0x[\da-f]+|\d+))?$/i;

export class Expressions {
  readonly #vm: Vm;
  readonly #variables: Record<string, unknown>;

  constructor(vm: Vm, variables: Record<string, unknown>) {
    this.#vm = vm;
    this.#variables = variables;
  }

  /** Returns a function that gives the expression's value at the time of each call. */
  compile(expression: string): () => unknown {
    // gdb writes $eax, and QEMU %eax.
    const code = expression.replace(/(?<![\w)]\s*)%(?=[a-z])|(?<![\w)])\$(?=[a-z])/g, "");
    const names = new Proxy({}, {
      has: (_, name: string) => this.lookUp(name) !== undefined,
      get: (_, name) => typeof name === "string" ? this.lookUp(name) : undefined,
    });
    return new Function(`with (this) return (${code}\n)`).bind(names);
  }

  number(expression: string): number {
    let value: unknown;
    try {
      value = this.compile(expression)();
    } catch {
      // The message below says more than the engine's would.
    }
    if (typeof value === "bigint" || Number.isInteger(value)) return Number(value);
    throw new RangeError(
      `${expression} is not a whole number; write one such as 16, 0xc0100000 or esp+4`,
    );
  }

  /** A symbol is left as text, since a breakpoint can wait for Linux to unpack its symbols. */
  place(expression: string): Place {
    const [, name] = SYMBOL_AND_OFFSET.exec(expression) ?? [];
    if (name !== undefined && this.#ownValue(name) === undefined) return expression;
    const value = this.number(expression);
    // JavaScript's `&` and `|` give signed results, so a negative number is a high address.
    if (value === (value | 0) || value === value >>> 0) return value >>> 0;
    throw new RangeError(`${expression} is not a 32-bit address`);
  }

  address(expression: string): number {
    return this.#vm.symbols.resolve(this.place(expression));
  }

  protected lookUp(name: string): unknown {
    return this.#ownValue(name) ?? this.#vm.symbols.address(name) ?? this.#variables[name];
  }

  /** A register or a variable. A function, such as `net`, does not hide the guest's symbol. */
  #ownValue(name: string): unknown {
    const value = Reflect.get(this.#vm.regs, name) ?? this.#variables[name];
    return typeof value === "function" ? undefined : value;
  }
}

/** For text from someone who may not run code: it is only ever parsed, and only as a sum. */
export class PlainSums extends Expressions {
  constructor(vm: Vm) {
    super(vm, Object.create(null));
  }

  /** Numbers, registers and symbols, joined by `+`, `-` and `*`. Anything else gives NaN. */
  override compile(expression: string): () => number {
    const operand = (text: string): number => {
      if (/^(0x[\da-f]+|\d+)$/i.test(text)) return Number(text);
      const value = this.lookUp(text.replace(/^[$%]/, ""));
      return typeof value === "number" ? value : NaN;
    };
    const term = (text: string): number =>
      text.replace(/^[-+]/, "").split("*").map(operand)
        .reduce((product, factor) => product * factor, text.startsWith("-") ? -1 : 1);
    return () => expression.split(/(?=[-+])/).map(term).reduce((sum, value) => sum + value);
  }
}
