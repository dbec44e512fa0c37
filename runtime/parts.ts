import type { MachineConsole } from "./console.ts";
import type { Doors } from "./doors.ts";
import type { Edits } from "./edits.ts";
import type { Entropy } from "./entropy.ts";
import type { EventHub } from "./events.ts";
import type { Finding, Machine } from "./machine.ts";
import type { Registry } from "./registry.ts";
import type { RunLoop } from "./run-loop.ts";

/** The inside of a machine, for snapshots and time travel. No module or script gets it. */
export interface Parts {
  readonly vm: Machine;
  readonly loop: RunLoop;
  readonly doors: Doors;
  /** Only with an `ExactLoop`. */
  readonly edits: Edits | undefined;
  readonly events: EventHub;
  readonly registry: Registry;
  readonly console: MachineConsole;
  readonly entropy: Entropy;
  readonly findings: Finding[];
  /** Makes a machine that has stopped a paused one. Throws if it has been disposed of. */
  revive(): void;
}
