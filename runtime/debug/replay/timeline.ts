/** Keeps all that comes from outside, plays it back, and notices when a replay goes astray. */

import { decode, encode } from "cborg/extended";
import { crc32 } from "node:zlib";
import { firstLine } from "../../boot/file.ts";
import { ramView, words } from "../../bytes.ts";
import { InputError } from "../../errors.ts";
import { guarded } from "../../events.ts";
import type { ExactLoop } from "../../exact-loop.ts";
import { hex } from "../../format.ts";
import type { Input, Journal, Position } from "../../journal.ts";
import type { Exit } from "../../machine.ts";
import { saved } from "../../saved.ts";
import { MIB } from "../../size.ts";
import type { Parts } from "../../parts.ts";
import { Checkpoints } from "./checkpoints.ts";
import { type Entry, Log } from "./log.ts";
import type { Entries, Recorder } from "./recording.ts";

/** Entries that are no input. */
const MARK = {
  /** A checksum of the registers. */
  check: "vm.check",
  /** The guest got as far as this count, wherever within it. */
  reached: "vm.reached",
  end: "vm.end",
  present: "vm.present",
};

/** A check is made, and a recording brought up to date, when any one of these has gone by. */
const CHECK_SPACING = { instructions: 2 ** 24, ms: 1000, bytes: MIB };

const DIVERGED = "the replay diverged";

const END = saved.object({
  reason: saved.oneOf("poweroff", "reboot", "crash", "killed"),
  message: saved.text,
  /** The guest brought it about, and so does again. */
  byGuest: saved.flag,
  /** Checksums. There are none of a guest that was stopped within an instruction. */
  registers: saved.optional(saved.u32),
  ram: saved.optional(saved.u32),
});

export interface TimelineOptions {
  recorder?: Recorder;
  /** A recording to play back. */
  replay?: Entries;
  /** The bytes that the history may take. Without it, none is kept. */
  historyLimit?: number;
}

export class Timeline implements Journal {
  readonly hasPresent: boolean;
  readonly checkpoints: Checkpoints | undefined;
  /** While it is set, a replay stops short of the present. */
  seeking = false;
  readonly #parts: Parts;
  readonly #loop: ExactLoop;
  readonly #logs = { inputs: new Log(), answers: new Log() };
  #recorder: Recorder | undefined;
  #replaying: boolean;
  #lastCheck = { instructions: -Infinity, ms: -Infinity };
  /** The count that the file reaches to. */
  #writtenTo = -1;
  #stoppedByGuest = false;
  #resumedAt = -1;

  constructor(parts: Parts, loop: ExactLoop, { recorder, replay, historyLimit }: TimelineOptions) {
    this.#parts = parts;
    this.#loop = loop;
    this.#recorder = recorder;
    this.#replaying = replay !== undefined;
    this.hasPresent = replay === undefined;
    for (const list of ["inputs", "answers"] as const) {
      for (const entry of replay?.[list] ?? []) this.#logs[list].append(entry);
      this.#logs[list].cursor = 0;
    }
    parts.vm.on("stopping", ({ reason, message }) => {
      this.#stoppedByGuest = this.isGuestsStop(reason, message);
    });
    parts.vm.on("resume", () => this.#resumedAt = parts.vm.instructions);
    if (historyLimit !== undefined) {
      this.checkpoints = new Checkpoints(parts, Object.values(this.#logs), historyLimit, !replay);
    }
    recorder?.remind(() => guarded(() => this.#catchUp(), (error) => parts.vm.fail(error)));
  }

  get replaying(): boolean {
    return this.#replaying;
  }

  get recording(): boolean {
    return !this.#replaying;
  }

  get next(): Position | undefined {
    return this.#replaying ? this.#logs.inputs.next : undefined;
  }

  /** The count that the log reaches to. */
  get end(): number {
    return this.#replaying ? this.#logs.inputs.last!.instructions : this.#parts.vm.instructions;
  }

  write(here: Position, door: string, data: unknown): void {
    this.#append("inputs", here, door, data);
  }

  answer<Answer>(here: Position, name: string, question: () => Answer): Answer {
    if (!this.#replaying) {
      const answer = question();
      this.#append("answers", here, name, answer);
      return answer;
    }
    // Some questions came of the host's own work, which a replay does not do.
    const log = this.#logs.answers;
    while (log.next && log.next.time <= here.time) {
      const entry = log.next;
      log.cursor++;
      if (entry.name === name && isSameMoment(entry, here)) return decode(entry.data);
    }
    throw new Error(this.#diverge(`"${name}" was asked, and the log has no answer here`));
  }

  take(here: Position): Input | undefined {
    const log = this.#logs.inputs;
    const entry = log.next!;
    if (entry.name !== MARK.reached && !this.#belongsAt(entry, here)) return undefined;
    const isLast = entry === log.last;
    if (isLast && (this.seeking || this.#awaitsGuestsStop(entry))) return undefined;
    log.cursor++;
    const input = this.#inputFor(entry);
    if (!isLast || this.hasPresent) return input;
    return {
      apply: () => {
        input?.apply();
        this.#parts.vm.stop("killed", "the recording is unfinished, and ends here");
      },
    };
  }

  stranded(): void {
    this.#missed(this.#logs.inputs.next!);
  }

  editing(): void {
    if (!this.#replaying || !this.hasPresent) return;
    // A file cannot take back what it has been told.
    this.#recorder?.close();
    this.#goLive();
  }

  rested(): void {
    if (!this.#replaying) this.#checkIfDue();
    if (!this.seeking) this.checkpoints?.takeIfDue();
  }

  /** Marks the present, if the machine is there, so that it can go back and find its way again. */
  leavePresent(): void {
    if (this.#replaying) return;
    this.#checkIfDue(this.#loop.isAtRest);
    this.#catchUp();
    const here = { ...this.#loop.position, atPoint: false };
    this.#logs.inputs.append({ ...here, name: MARK.present, data: encode(undefined) });
    this.#replaying = true;
  }

  /** Whether a stop that is being asked for now is the guest's own doing. */
  isGuestsStop(reason: Exit["reason"] = "killed", message = ""): boolean {
    return this.#loop.isInside && reason !== "killed" && !message.startsWith(DIVERGED);
  }

  stopped(exit: Exit): Exit {
    const recorder = this.#recorder;
    this.#recorder = undefined;
    using _ = { [Symbol.dispose]: () => recorder?.close() };
    const byGuest = this.#stoppedByGuest;
    if (recorder && !this.#replaying) {
      const { reason, message } = exit;
      const data = encode({ reason, message, byGuest, ...this.#checksums() });
      recorder.add("inputs", { ...this.#loop.position, atPoint: false, name: MARK.end, data });
      recorder.write();
    }
    if (this.hasPresent || !byGuest) return exit;
    const problem = this.#compareEnd(this.#logs.inputs.last!, exit);
    return problem ? { reason: "crash", message: this.#divergence(problem) } : exit;
  }

  #append(list: keyof Entries, here: Position, name: string, value: unknown): void {
    let data: Uint8Array;
    try {
      data = encode(value);
    } catch (error) {
      throw new InputError(`what passed "${name}" is not plain data: ${firstLine(error)}`);
    }
    const entry = { ...here, name, data, afterPause: here.instructions === this.#resumedAt };
    if (this.checkpoints) this.#logs[list].append(entry);
    this.#recorder?.add(list, entry);
  }

  /** Stops the guest if it has gone past the entry's place. */
  #belongsAt(entry: Entry, here: Position): boolean | undefined {
    if (here.instructions > entry.instructions || here.time > entry.time) {
      return this.#missed(entry);
    }
    if (here.time < entry.time || (entry.atPoint && !here.atPoint)) return false;
    if (here.eip !== entry.eip) return entry.atPoint && this.#missed(entry);
    if (entry.ecx !== undefined && entry.ecx !== this.#parts.vm.regs.ecx) return false;
    // A step that ends here again leaves the guest as it was seen then.
    return !(entry.afterPause && here.instructions === this.#loop.stepTarget);
  }

  #inputFor(entry: Entry): Input | undefined {
    const { name } = entry;
    if (name === MARK.reached) return { apply(): void {} };
    if (name === MARK.present) return { apply: () => this.#reachPresent() };
    if (name === MARK.end) return { apply: () => this.#reachEnd(entry) };
    if (name === MARK.check) return { apply: () => this.#check(decode(entry.data)) };
    const input = this.#parts.doors.input(name, decode(entry.data));
    if (!input) this.#diverge(`no module has the door ${JSON.stringify(name)}`);
    return input;
  }

  #checkIfDue(force = false): void {
    const [here, ms, last] = [this.#loop.position, performance.now(), this.#lastCheck];
    const isDue = here.instructions - last.instructions >= CHECK_SPACING.instructions ||
      ms - last.ms >= CHECK_SPACING.ms ||
      (this.#recorder?.unwrittenBytes ?? 0) >= CHECK_SPACING.bytes;
    if (!here.atPoint || !(isDue || force)) return;
    this.#lastCheck = { instructions: here.instructions, ms };
    this.write(here, MARK.check, this.#registersChecksum());
    this.#recorder?.write();
    this.#writtenTo = here.instructions;
  }

  /** For a guest that may not come to its next check: it is paused, or the process is ending. */
  #catchUp(): void {
    const [recorder, here] = [this.#recorder, this.#loop.position];
    if (!recorder || this.#replaying) return;
    if (here.instructions === this.#writtenTo && recorder.unwrittenBytes === 0) return;
    recorder.add("inputs", { ...here, name: MARK.reached, data: encode(undefined) });
    recorder.write();
    this.#writtenTo = here.instructions;
  }

  #check(checksum: unknown): void {
    if (checksum !== this.#registersChecksum()) this.#diverge("the registers differ");
  }

  #reachPresent(): void {
    this.#logs.inputs.cursor--;
    this.#logs.inputs.dropFromCursor();
    this.#logs.answers.skipToEnd();
    this.#goLive();
  }

  #goLive(): void {
    const { vm } = this.#parts;
    for (const log of Object.values(this.#logs)) log.dropFromCursor();
    this.checkpoints?.dropFuture();
    this.#replaying = false;
    vm.emit("live", { instructions: vm.instructions });
  }

  #awaitsGuestsStop(entry: Entry): boolean {
    return entry.name === MARK.end && END(decode(entry.data)).byGuest;
  }

  #reachEnd(entry: Entry): void {
    const end = END(decode(entry.data));
    const problem = this.#compareEnd(entry, end);
    if (problem) this.#diverge(problem);
    else this.#parts.vm.stop(end.reason, end.message);
  }

  #compareEnd(entry: Entry, exit: Exit): string | undefined {
    const end = entry.name === MARK.end ? END(decode(entry.data)) : undefined;
    if (end?.reason !== exit.reason || !isSameMoment(entry, this.#loop.position)) {
      return `the guest stopped (${exit.reason}: ${exit.message}), and did not when it was recorded`;
    }
    if (end.ram === undefined) return undefined;
    const { registers, ram } = this.#checksums();
    if (registers !== end.registers) return "the registers differ at the end";
    return ram === end.ram ? undefined : "RAM differs at the end";
  }

  #checksums(): { registers?: number; ram?: number } {
    const { cpu, memory } = this.#parts.vm;
    if (cpu.midInstruction()) return {};
    return { registers: this.#registersChecksum(), ram: crc32(ramView(memory, 0, memory.limit)) };
  }

  #registersChecksum(): number {
    const { eax, ecx, edx, ebx, esp, ebp, esi, edi, eflags, cr3 } = this.#parts.vm.regs;
    return crc32(words(eax, ecx, edx, ebx, esp, ebp, esi, edi, eflags, cr3));
  }

  #missed({ name, instructions, eip }: Entry): undefined {
    const what = Object.values(MARK).includes(name) ? "" : ` for ${JSON.stringify(name)}`;
    const now = hex(this.#parts.vm.regs.eip, 8);
    this.#diverge(
      `the guest is at ${now}, and was due at ${hex(eip, 8)} at instruction ${instructions}${what}`,
    );
  }

  #diverge(problem: string): string {
    const message = this.#divergence(problem);
    this.#parts.vm.stop("crash", message);
    return message;
  }

  #divergence(problem: string): string {
    return `${DIVERGED} at instruction ${this.#parts.vm.instructions}: ${problem}`;
  }
}

function isSameMoment(a: Position, b: Position): boolean {
  return a.instructions === b.instructions && a.time === b.time;
}
