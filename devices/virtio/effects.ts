/**
 * All that a device's code can do to the guest, as plain data. The `Server` makes effects, the
 * `VirtioCore` applies them, and a recording of them stands in for the `Server` in a replay.
 */

import type { Problem } from "./definition.ts";

/** Names a chain. A ticket is never given twice, so one from before a reset names nothing. */
interface Ticketed {
  readonly queue: number;
  readonly ticket: number;
}

export type Effect =
  | Ticketed & { readonly kind: "take" }
  | Ticketed & { readonly kind: "write"; readonly offset: number; readonly bytes: Uint8Array }
  /** The bytes are in place already, so this one is never made while recording. */
  | Ticketed & { readonly kind: "wrote"; readonly offset: number; readonly length: number }
  | Ticketed & { readonly kind: "use"; readonly length: number; readonly silently: boolean }
  | Ticketed & { readonly kind: "refuse"; readonly problem: Problem }
  | { readonly kind: "interrupt"; readonly queue?: number }
  | { readonly kind: "report"; readonly problem: Problem }
  /** Sets NEEDS_RESET, and blames no driver. Only an error makes a finding. */
  | { readonly kind: "give-up"; readonly problem: Problem; readonly isError?: boolean }
  | { readonly kind: "announce"; readonly event: unknown }
  | { readonly kind: "config-changed" };
