import { exceptionName, Vector } from "../cpu/x86.ts";
import { hex } from "../format.ts";
import type { Trap } from "../roles.ts";

/** Such as `#PF(0x2) on 0x00000010`. */
export function describeTrap({ kind, vector, errorCode, address }: Trap): string {
  if (kind !== "exception") return `${kind === "software" ? "int" : "interrupt"} ${hex(vector)}`;
  const code = errorCode === undefined || vector === Vector.DF ? "" : `(${hex(errorCode)})`;
  return exceptionName(vector) + code + (address === undefined ? "" : ` on ${hex(address, 8)}`);
}
