/** Runs cases on the host's CPU, through runner.c. */

import { compile } from "../compile.ts";
import { type Case, type Changes, Fx, type Outcome, Vector } from "./state.ts";
import { ARENA, BACKGROUND, HARNESS, LDT, PAGES, type Segment } from "./world.ts";

const LDT_SLOTS = 16;
const END_OF_CHANGES = 0xffff_ffff;
const TIME_LIMIT_MS = 120_000;

export function buildRunner(path: string): Promise<void> {
  return compile(path, [new URL("runner.c", import.meta.url)], [
    `-DARENA=${ARENA}`,
    `-Wl,-Ttext-segment=${HARNESS.toString(16)},-z,noexecstack`,
  ]);
}

export async function runOnHost(runner: string, cases: readonly Case[]): Promise<Outcome[]> {
  const signal = AbortSignal.timeout(TIME_LIMIT_MS);
  const child = new Deno.Command(runner, { stdin: "piped", stdout: "piped", signal }).spawn();
  const request = ReadableStream.from([await new Blob(serialize(cases)).bytes()]);
  // If the runner dies early, its status says more than the broken pipe does.
  const [{ code, stdout }] = await Promise.all([
    child.output(),
    request.pipeTo(child.stdin).catch(() => {}),
  ]);
  if (signal.aborted) throw new Error("a case does not end on the host; DIFF_ONLY can find it");
  if (code !== 0) throw new Error(`the host runner ended with ${code}, a system call or a signal`);
  return parse(stdout, cases.length);
}

/** As `struct user_desc`, for modify_ldt. */
function userDescriptor(segment: Segment): number[] {
  const inPages = segment.limit > 0xf_ffff;
  const flags = Number(segment.bits === 32) |
    ["data", "expand-down", "code"].indexOf(segment.contents) << 1 |
    Number(segment.restricted ?? false) << 3 | Number(inPages) << 4 |
    Number(segment.absent ?? false) << 5;
  return [segment.selector >> 3, segment.base, segment.limit >>> (inPages ? 12 : 0), flags];
}

function serialize(cases: readonly Case[]): BlobPart[] {
  const ldt = new Uint32Array(1 + 4 * LDT_SLOTS);
  ldt.set([LDT.length, ...LDT.flatMap(userDescriptor)]);
  const parts: (string | ArrayBufferView)[] = [PAGES, ldt, BACKGROUND];
  cases.forEach(({ code, input }, index) => {
    const bytes = code === cases[index - 1]?.code ? new Uint8Array() : code.bytes;
    const selectors = input.segments.map((segment) => segment.selector);
    const { registers, eip, eflags, memory } = input;
    parts.push(
      Uint32Array.of(code.place, bytes.length),
      bytes,
      Uint32Array.of(...registers, eip, eflags, ...selectors, 0, 0, 0, memory.size),
      input.fx,
      Uint32Array.from(memory, ([place, value]) => place << 8 | value),
    );
  });
  return parts as BlobPart[];
}

function parse(output: Uint8Array, count: number): Outcome[] {
  const view = new DataView(output.buffer, output.byteOffset, output.length);
  let position = 0;
  const word = () => view.getUint32((position += 4) - 4, true);
  const words = (length: number) => Array.from({ length }, word);
  return Array.from({ length: count }, () => {
    const [registers, [eip, eflags], selectors] = [words(8), words(2), words(6)];
    const [vector, errorCode, cr2] = words(4);
    const fx = output.subarray(position, position += Fx.size);
    const memory: Changes = new Map();
    for (let change = word(); change !== END_OF_CHANGES; change = word()) {
      memory.set(change >> 8, change & 0xff);
    }
    const address = vector === Vector.PF ? cr2 : 0;
    return { registers, eip, eflags, selectors, vector, errorCode, address, fx, memory };
  });
}
