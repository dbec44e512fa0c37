/** Functions that generated code can call. Each is declared once, and linked on first use. */

import type { FunctionBuilder, Returned, Signature, Values } from "./function.ts";
import type { ValueType } from "./value.ts";

type HostValue<Type> = Type extends "i64" ? bigint : Type extends undefined ? void : number;
export type HostValues<Types extends readonly ValueType[]> = {
  [K in keyof Types]: HostValue<Types[K]>;
};

/** Plain TypeScript. An i32 arrives signed. */
export interface HostFunction<
  Context,
  Params extends readonly ValueType[] = readonly ValueType[],
  Result extends ValueType | undefined = ValueType | undefined,
> extends Signature<Params, Result> {
  run(context: Context, ...args: HostValues<Params>): HostValue<Result>;
}

/** WebAssembly that many callers share, in place of inlining it in each. */
export interface Subroutine<
  Params extends readonly ValueType[] = readonly ValueType[],
  Result extends ValueType | undefined = ValueType | undefined,
> extends Signature<Params, Result> {
  readonly name: string;
  build(f: FunctionBuilder, ...args: Values<Params>): Returned<Result> | void;
}

/** `build` may give the result, or use `f.return` on every path. The name shows in profiles. */
export function subroutine<
  const Params extends readonly ValueType[],
  Result extends ValueType | undefined,
>(
  name: string,
  params: Params,
  result: Result,
  build: Subroutine<Params, Result>["build"],
): Subroutine<Params, Result> {
  return { name, params, result, build };
}
