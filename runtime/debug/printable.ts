/** Makes plain data read as `text`, both as a string and when it is inspected. */
export function printable<Data extends object>(data: Data, text: (data: Data) => string): Data {
  const property = { value: (): string => text(data) };
  return Object.defineProperties(data, {
    toString: property,
    [Symbol.for("Deno.customInspect")]: property,
  });
}
