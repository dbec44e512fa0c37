/** A whole machine at one moment: taking it, putting it in a new machine, and its form in a file. */

import { decode, encode } from "cborg/extended";
import { firstLine, readFile } from "../../boot/file.ts";
import { concat } from "../../bytes.ts";
import { InputError } from "../../errors.ts";
import type { Memory, SavePurpose } from "../../machine.ts";
import { ANNEX } from "../../memory.ts";
import { type FileSource, MAX_MEMORY } from "../../options.ts";
import { saved, type Shape } from "../../saved.ts";
import { PAGE_SIZE } from "../../size.ts";
import type { Parts } from "../../parts.ts";
import { type FileKind, FrameReader, FrameWriter, MAGIC } from "./frames.ts";
import { cannotWrite, writeAtomically } from "./output.ts";
import { captureRam, type RamImage } from "./ram-image.ts";
import {
  captureState,
  checkConsent,
  MACHINE_STATE,
  type MachineState,
  restoreState,
  settleModules,
} from "./state.ts";

const PAGES_PER_FRAME = 256;
/** Work that an input starts may end in another input. Traffic that never ends is cut short. */
const SETTLING_ROUNDS = 16;

const MANIFEST = saved.object({
  plan: saved.unchecked,
  state: MACHINE_STATE,
  /** A byte for each page: 1 if it is in the file, and 0 if it is all zeros. */
  pages: saved.bytes(1, (MAX_MEMORY + ANNEX) / PAGE_SIZE),
});

export interface Snapshot<Plan = unknown> {
  /** How to make the machine that the state goes into. */
  readonly plan: Plan;
  readonly state: MachineState;
  readonly ram: RamImage;
}

/** Brings every module to rest, and then calls `capture` before anything can move. */
export async function atRest<Result>(
  parts: Parts,
  purpose: SavePurpose,
  capture: () => Result,
): Promise<Result> {
  const { vm, loop } = parts;
  using _ = loop.freeze();
  let round = 0;
  do await settleModules(parts, purpose); while (loop.flush() && ++round < SETTLING_ROUNDS);
  if (vm.exit) {
    throw new InputError(`the machine has stopped (${vm.exit.reason}), and cannot be saved`);
  }
  return capture();
}

export function takeSnapshot<Plan>(
  parts: Parts,
  plan: Plan,
  purpose: "file" | "fork",
): Promise<Snapshot<Plan>> {
  checkConsent(parts, "cannotSave");
  if (parts.vm.replaying && parts.vm.devices.length > 0) {
    throw new InputError(
      "a machine cannot be saved in its past, where its devices' content is not",
    );
  }
  return atRest(parts, purpose, () => captureSnapshot(parts, plan, purpose));
}

export function captureSnapshot<Plan>(
  parts: Parts,
  plan: Plan,
  purpose: "file" | "fork",
): Snapshot<Plan> {
  return { plan, state: captureState(parts, purpose), ram: captureRam(parts.vm.memory) };
}

/** For a new machine. `assemble` sets its modules up. */
export async function applySnapshot(
  parts: Parts,
  { state, ram }: Snapshot,
  purpose: "file" | "fork",
  assemble: () => Promise<unknown>,
): Promise<void> {
  const { memory } = parts.vm;
  const written: [address: number, length: number][] = [];
  {
    using _ = memory.onWrite((address, length) => written.push([address, length]));
    await assemble();
  }
  await restoreState(parts, state, purpose, () => {
    for (const [address, length] of written) memory.write(address, new Uint8Array(length));
    fillRam(memory, ram);
  });
}

export async function saveSnapshot(path: string | URL, snapshot: Snapshot): Promise<void> {
  try {
    await writeAtomically(path, snapshotChunks(new FrameWriter("snapshot"), snapshot));
  } catch (error) {
    throw cannotWrite("snapshot", path, error);
  }
}

export function* snapshotChunks(
  writer: FrameWriter,
  { plan, state, ram }: Snapshot,
): Generator<Uint8Array> {
  yield writer.header;
  yield writer.frame(encode({ plan, state, pages: Uint8Array.from(ram, (page) => page ? 1 : 0) }));
  const pages = ram.filter((page) => page !== undefined);
  for (let first = 0; first < pages.length; first += PAGES_PER_FRAME) {
    yield writer.frame(concat(pages.slice(first, first + PAGES_PER_FRAME)));
  }
}

export async function loadSnapshot<Plan>(
  source: FileSource,
  plan: Shape<Plan>,
): Promise<Snapshot<Plan>> {
  const reader = await openFrames(source, "snapshot");
  const snapshot = readSnapshot(reader, plan);
  if (!reader.isAtEnd) throw reader.damaged("it goes on after its last page");
  return snapshot;
}

export async function openFrames(source: FileSource, kind: FileKind): Promise<FrameReader> {
  return new FrameReader(await readFile(source, kind, MAX_MEMORY, MAGIC), kind);
}

export function readSnapshot<Plan>(reader: FrameReader, plan: Shape<Plan>): Snapshot<Plan> {
  const manifest = readData(reader, (data) => {
    const checked = MANIFEST(data);
    return { ...checked, plan: plan(checked.plan, "plan") };
  });
  let frame: Uint8Array = new Uint8Array();
  const ram = Array.from(manifest.pages, (isStored) => {
    if (!isStored) return undefined;
    if (frame.length === 0) frame = reader.next(PAGES_PER_FRAME * PAGE_SIZE);
    if (frame.length < PAGE_SIZE) throw reader.damaged("it holds part of a page");
    const page = frame.subarray(0, PAGE_SIZE);
    frame = frame.subarray(PAGE_SIZE);
    return page;
  });
  return { plan: manifest.plan, state: manifest.state, ram };
}

/** Reads a frame of CBOR. */
export function readData<Data>(reader: FrameReader, shape: Shape<Data>): Data {
  const frame = reader.next();
  try {
    return shape(decode(frame));
  } catch (error) {
    throw reader.damaged(firstLine(error));
  }
}

/** Pages of zeros are not so much as looked at, so they cost neither time nor memory. */
function fillRam(memory: Memory, ram: RamImage): void {
  if (ram.length * PAGE_SIZE !== memory.limit) {
    throw new InputError("the saved RAM does not fit this machine; give the same devices");
  }
  ram.forEach((page, number) => page && memory.write(number * PAGE_SIZE, page));
}
