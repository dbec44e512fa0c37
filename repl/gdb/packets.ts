/** The framing of gdb's remote protocol: `$text#checksum`. Text has one character for each byte. */

/** The longest packet that gdb is told it may send. */
export const PACKET_SIZE = 0x4000;
const INTERRUPT = "\x03";
const ESCAPE_BIT = 0x20;

/** What can come from gdb. */
export type Incoming =
  | { readonly kind: "packet"; readonly text: string }
  | { readonly kind: "damaged" | "interrupt" | "repeat" };

/**
 * Ends at anything that gdb would not send. So a web page that is made to post to the port gets no
 * farther than its first letter.
 */
export async function* readPackets(input: AsyncIterable<Uint8Array>): AsyncGenerator<Incoming> {
  let pending = "";
  for await (const chunk of input) {
    for (const byte of chunk) pending += String.fromCharCode(byte);
    while (pending !== "") {
      const [whole, text, sum] = /^\$([^#]*)#([^]{2})/.exec(pending) ?? [pending[0]];
      if (whole === "$" && pending.length <= 2 * PACKET_SIZE) break;
      pending = pending.slice(whole.length);
      if (whole === INTERRUPT) yield { kind: "interrupt" };
      else if (whole === "-") yield { kind: "repeat" };
      else if (whole === "+") continue;
      else if (text === undefined) return;
      else if (checksum(text) !== sum.toLowerCase()) yield { kind: "damaged" };
      else yield { kind: "packet", text: text.replace(/\}([^])/g, (_, code) => flipped(code)) };
    }
  }
}

export function frame(text: string): string {
  const escaped = text.replace(/[#$}*]/g, (character) => `}${flipped(character)}`);
  return `$${escaped}#${checksum(escaped)}`;
}

export function bytesOf(text: string): Uint8Array {
  return Uint8Array.from(text, (character) => character.charCodeAt(0));
}

/** The packets that print `text` on gdb's console. */
export function consoleOutput(text: string): string[] {
  const digits = new TextEncoder().encode(text).toHex();
  return (digits.match(/.{1,1024}/g) ?? []).map((part) => `O${part}`);
}

function flipped(character: string): string {
  return String.fromCharCode(character.charCodeAt(0) ^ ESCAPE_BIT);
}

function checksum(text: string): string {
  return Uint8Array.of(bytesOf(text).reduce((sum, byte) => sum + byte, 0)).toHex();
}
