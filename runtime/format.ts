/** An unsigned number as `0x…`, padded to `digits`. */
export function hex(value: number, digits = 0): string {
  return `0x${value.toString(16).padStart(digits, "0")}`;
}
