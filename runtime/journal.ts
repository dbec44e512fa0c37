/** What the run loop and whoever records or replays it promise each other. */

import type { Exit } from "./machine.ts";

/** Something from outside, on its way in. */
export interface Input {
  /** The name of its door. Without one, it cannot be recorded. */
  readonly door?: string;
  readonly data?: unknown;
  /** It need not wait for a paused guest to resume. */
  readonly prompt?: boolean;
  apply(): unknown;
}

/** Where the guest is. */
export interface Position {
  readonly instructions: number;
  readonly time: number;
  readonly eip: number;
  readonly atPoint: boolean;
  /** Between points, this tells how far a string instruction has got. */
  readonly ecx?: number;
}

/** Keeps what comes from outside, or plays it back. */
export interface Journal {
  readonly recording: boolean;
  readonly replaying: boolean;
  /** While replaying, whether the log leads back to the present, for which inputs then wait. */
  readonly hasPresent: boolean;
  /** While replaying, where the next input goes. */
  readonly next: Position | undefined;
  /** While replaying, takes the input that goes here. Stops the guest if it has gone astray. */
  take(here: Position): Input | undefined;
  /** While replaying: the guest will never get to the next input. */
  stranded(): void;
  write(here: Position, door: string, data: unknown): void;
  answer<Answer>(here: Position, name: string, question: () => Answer): Answer;
  /** A script is about to change the machine. */
  editing(): void;
  /** The guest is at a point, and no work is pending. */
  rested(): void;
  /** The machine has stopped. Returns the exit that it should report. */
  stopped(exit: Exit): Exit;
}
