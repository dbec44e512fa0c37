/** A recording's file: a snapshot, and then frames of entries, added as the guest runs. */

import { encode } from "cborg/extended";
import type { FileSource } from "../../options.ts";
import { saved, type Shape } from "../../saved.ts";
import { FrameWriter } from "../snapshot/frames.ts";
import { cannotWrite, openAfresh, writeAll } from "../snapshot/output.ts";
import {
  type AnySnapshot,
  openFrames,
  readData,
  readSnapshot,
  type Snapshot,
  snapshotChunks,
} from "../snapshot/snapshot.ts";
import { ENTRY, type Entry } from "./log.ts";

/** What went through the doors, and what `ask` was told. */
export interface Entries {
  readonly inputs: Entry[];
  readonly answers: Entry[];
}

const ENTRIES = saved.object({ inputs: saved.list(ENTRY), answers: saved.list(ENTRY) });

const CATCH_UP_MS = 1000;
/** The ways in which a process ends without stopping its machines, but for a signal. */
const LAST_CHANCES = ["unload", "error", "unhandledrejection"];

export class Recorder {
  readonly #path: string | URL;
  readonly #writer = new FrameWriter("recording");
  readonly #reminders = new DisposableStack();
  #file: Deno.FsFile | undefined;
  #unwritten: Entries = { inputs: [], answers: [] };
  #unwrittenBytes = 0;

  constructor(path: string | URL, start: Snapshot) {
    this.#path = path;
    this.#attempt(() => {
      const file = this.#file = openAfresh(path);
      for (const chunk of snapshotChunks(this.#writer, start)) writeAll(file, chunk);
    });
  }

  get unwrittenBytes(): number {
    return this.#unwrittenBytes;
  }

  /** Until the file is closed, calls `catchUp` now and then, and before the process ends. */
  remind(catchUp: () => void): void {
    Deno.unrefTimer(this.#reminders.adopt(setInterval(catchUp, CATCH_UP_MS), clearInterval));
    for (const event of LAST_CHANCES) {
      addEventListener(event, catchUp);
      this.#reminders.defer(() => removeEventListener(event, catchUp));
    }
  }

  add(list: keyof Entries, entry: Entry): void {
    if (!this.#file) return;
    this.#unwritten[list].push(entry);
    this.#unwrittenBytes += entry.data.length;
  }

  /** A replay can go as far as the last input that was written, even if the process is killed. */
  write(): void {
    const [file, entries] = [this.#file, this.#unwritten];
    this.#unwritten = { inputs: [], answers: [] };
    this.#unwrittenBytes = 0;
    if (file) this.#attempt(() => writeAll(file, this.#writer.frame(encode(entries))));
  }

  close(): void {
    this.#reminders.dispose();
    this.#file?.close();
    this.#file = undefined;
  }

  #attempt(write: () => void): void {
    try {
      write();
    } catch (error) {
      this.close();
      throw cannotWrite("recording", this.#path, error);
    }
  }
}

/** A last frame that is cut short is left out. */
export async function loadRecording<Plan>(
  source: FileSource,
  plan: Shape<Plan>,
): Promise<{ start: AnySnapshot<Plan>; entries: Entries }> {
  const reader = await openFrames(source, "recording");
  const start = readSnapshot(reader, plan);
  const frames: Entries[] = [];
  while (reader.hasFrame) frames.push(readData(reader, ENTRIES));
  const inputs = frames.flatMap((frame) => frame.inputs);
  if (inputs.length === 0) throw reader.damaged("it ends before the guest has run");
  return { start, entries: { inputs, answers: frames.flatMap((frame) => frame.answers) } };
}
