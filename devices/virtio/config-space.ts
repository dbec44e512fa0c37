/** The rules of a device's own configuration space (section 2.5). */

import type { AccessSize } from "../../runtime/machine.ts";
import { saved } from "../../runtime/saved.ts";
import type { ConfigField } from "./definition.ts";
import type { Negotiation } from "./negotiation.ts";
import { STATUS } from "./protocol.ts";
import type { RuleId } from "./rules.ts";

export const SAVED_CONFIG = saved.object({
  generation: saved.count,
  /** Whether the driver has ever looked at the generation. */
  isWatched: saved.flag,
  /** Where its last read ended, and the generation then. */
  readEnd: saved.count,
  readGeneration: saved.count,
});

export class ConfigSpace {
  state = { generation: 0, isWatched: false, readEnd: 0, readGeneration: 0 };

  constructor(
    readonly length: number,
    private readonly fields: readonly ConfigField[] | undefined,
    private readonly negotiation: Negotiation,
    private readonly breach: (rule: RuleId, what: string) => void,
  ) {}

  readGeneration(): number {
    this.state.isWatched = true;
    return this.state.generation;
  }

  checkRead(offset: number, size: AccessSize): void {
    const { negotiation, state } = this;
    const field = this.#check(offset, size, "read");
    if (negotiation.followsLegacyRules) return;
    if (!negotiation.has(STATUS.DRIVER) && !field?.early) {
      const what = `${nameOf(offset, field)} was read while ${negotiation.progress}`;
      this.breach("config-before-driver", what);
    }
    const goesOn = field && offset > field.offset && offset === state.readEnd;
    if (goesOn && state.generation !== state.readGeneration && !state.isWatched) {
      this.breach("config-torn-read", `${field.name} changed between two reads of its parts`);
    }
    state.readEnd = offset + size;
    state.readGeneration = state.generation;
  }

  /** Returns whether the write goes through. */
  checkWrite(offset: number, size: AccessSize, deviceListens: boolean): boolean {
    const { negotiation } = this;
    const field = this.#check(offset, size, "written");
    const what = `${nameOf(offset, field)} was written`;
    if (offset + size > this.length) return false;
    if (!deviceListens || (this.fields && !field?.writable)) {
      this.breach("config-read-only", what);
      return false;
    }
    if (!field?.early) negotiation.checkSettled("config-write-early", what);
    return true;
  }

  /** Returns the field in which the access starts. */
  #check(offset: number, size: AccessSize, done: string): ConfigField | undefined {
    const field = this.fields?.find((at) => offset >= at.offset && offset < at.offset + at.size);
    const what = `${nameOf(offset, field)} was ${done}`;
    if (offset + size > this.length) {
      this.breach("config-outside", `${what}, and the configuration has ${this.length} bytes`);
    } else if (field?.feature && !this.negotiation.features.has(field.feature)) {
      this.breach("config-not-offered", `${what}, and ${field.feature} is not offered`);
    } else if (!this.negotiation.followsLegacyRules) {
      const width = field?.bytes ? 1 : Math.min(field?.size ?? size, 4);
      if (size !== width || offset % width) {
        this.breach("config-width", `${what} ${8 * size} bits wide, at offset ${offset}`);
      }
    }
    return field;
  }
}

function nameOf(offset: number, field: ConfigField | undefined): string {
  return field ? `the configuration field ${field.name}` : `configuration offset ${offset}`;
}
