/** A whole machine at one moment: taking it, putting it in a new machine, and its form in a file. */

import { decode, encode } from "cborg/extended";
import { firstLine, readFile } from "../../boot/file.ts";
import { InputError } from "../../errors.ts";
import type { Memory, SavePurpose } from "../../machine.ts";
import { ANNEX } from "../../memory.ts";
import { type FileSource, MAX_MEMORY } from "../../options.ts";
import { saved, type Shape } from "../../saved.ts";
import { PAGE_SIZE } from "../../size.ts";
import type { Parts } from "../../parts.ts";
import { type FileKind, FrameReader, FrameWriter, MAGIC } from "./frames.ts";
import { cannotWrite, writeAtomically } from "./output.ts";
import { PackedRam, ramFrames, storedPages } from "./packed-ram.ts";
import { captureRam, type RamImage } from "./ram-image.ts";
import {
  captureState,
  checkConsent,
  checkDevices,
  MACHINE_STATE,
  type MachineState,
  restoreState,
  settleModules,
} from "./state.ts";

/** Work that an input starts may end in another input. Traffic that never ends is cut short. */
const SETTLING_ROUNDS = 16;

const MANIFEST = saved.object({
  plan: saved.unchecked,
  state: MACHINE_STATE,
  pages: saved.bytes(1, (MAX_MEMORY + ANNEX) / PAGE_SIZE),
});

export interface Snapshot<Plan = unknown, Ram = RamImage> {
  /** How to make the machine that the state goes into. */
  readonly plan: Plan;
  readonly state: MachineState;
  readonly ram: Ram;
}

export type AnySnapshot<Plan = unknown> = Snapshot<Plan, RamImage | PackedRam>;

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
  { state, ram }: AnySnapshot,
  purpose: "file" | "fork",
  assemble: () => Promise<unknown>,
): Promise<void> {
  const { memory } = parts.vm;
  const written: [address: number, length: number][] = [];
  {
    using _ = memory.onWrite((address, length) => written.push([address, length]));
    await assemble();
  }
  checkDevices(parts, state);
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
  yield writer.frame(encode({ plan, state, pages: storedPages(ram) }));
  yield* ramFrames(writer, ram);
}

export async function loadSnapshot<Plan>(
  source: FileSource,
  plan: Shape<Plan>,
): Promise<Snapshot<Plan, PackedRam>> {
  const reader = await openFrames(source, "snapshot");
  const snapshot = readSnapshot(reader, plan);
  if (!reader.isAtEnd) throw reader.damaged("it goes on after its last page");
  return snapshot;
}

export async function openFrames(source: FileSource, kind: FileKind): Promise<FrameReader> {
  return new FrameReader(await readFile(source, kind, MAX_MEMORY, MAGIC), kind);
}

export function readSnapshot<Plan>(
  reader: FrameReader,
  plan: Shape<Plan>,
): Snapshot<Plan, PackedRam> {
  const manifest = readData(reader, (data) => {
    const checked = MANIFEST(data);
    return { ...checked, plan: plan(checked.plan, "plan") };
  });
  const ram = new PackedRam(reader, manifest.pages);
  return { plan: manifest.plan, state: manifest.state, ram };
}

/** Reads a frame of CBOR. */
export function readData<Data>(reader: FrameReader, shape: Shape<Data>): Data {
  const frame = reader.next().unpack();
  try {
    return shape(decode(frame));
  } catch (error) {
    throw reader.damaged(firstLine(error));
  }
}

/** Pages of zeros are not so much as looked at, so they cost neither time nor memory. */
function fillRam(memory: Memory, ram: RamImage | PackedRam): void {
  if (ram.length * PAGE_SIZE !== memory.limit) {
    throw new InputError("the saved RAM does not fit this machine; give the same devices");
  }
  if (ram instanceof PackedRam) return ram.writeTo(memory);
  ram.forEach((page, number) => page && memory.write(number * PAGE_SIZE, page));
}
