/** The status and the features: how far the driver has got with section 3.1.1. */

import { hex } from "../../runtime/format.ts";
import { saved } from "../../runtime/saved.ts";
import { setBits } from "../bytes.ts";
import { FEATURE, FEATURE_WORDS, STATUS, statusNames } from "./protocol.ts";
import type { RuleId } from "./rules.ts";
import type { Transport } from "./transport.ts";

const STEPS = [STATUS.ACKNOWLEDGE, STATUS.DRIVER, STATUS.FEATURES_OK, STATUS.DRIVER_OK];
const LEGACY_STEPS = STEPS.filter((step) => step !== STATUS.FEATURES_OK);
const DRIVERS_BITS = STEPS.reduce<number>((bits, step) => bits | step, STATUS.FAILED);
const OFFER_PACKED_RINGS: readonly string[] = ["pci-modern", "mmio", "vhost-user"];
/** The original lguest Launcher knows this many words of features. */
const LAUNCHER_WORDS = 2;

const WORDS = saved.list(saved.u32, FEATURE_WORDS);

export const SAVED_NEGOTIATION = saved.object({
  status: saved.u8,
  /** The driver has come by a legacy interface. */
  legacy: saved.flag,
  /** It has read the status since it set FEATURES_OK. */
  confirmed: saved.flag,
  /** No driver has ever looked at what is offered. */
  unread: saved.optional(saved.flag),
  /** The features that it wrote, and those of them that were offered. */
  written: WORDS,
  accepted: WORDS,
});

function blankState(unread: boolean | undefined): ReturnType<typeof SAVED_NEGOTIATION> {
  const none = (): number[] => new Array(FEATURE_WORDS).fill(0);
  return { status: 0, legacy: false, confirmed: false, unread, written: none(), accepted: none() };
}

export interface NegotiationOwner {
  readonly transport: Transport;
  /** The names of the features that an injected fault hides. */
  maskedFeatures(): readonly string[];
  breach(rule: RuleId, what: string): void;
}

/** The features common to all devices that a transport offers. */
function commonFeatures(transport: Transport, packed?: boolean): Record<string, number> {
  const { serves, kind, features } = transport;
  const withheld = [
    ...serves === "modern" ? ["ANY_LAYOUT"] : [],
    ...packed ?? OFFER_PACKED_RINGS.includes(kind) ? [] : ["RING_PACKED"],
  ];
  const isOffered = (name: string): boolean =>
    !withheld.includes(name) && (features?.includes(name) ?? true);
  return Object.fromEntries(Object.entries(FEATURE).filter(([name]) => isOffered(name)));
}

export class Negotiation {
  state = blankState(true);
  /** What the device offers: bit numbers by name. */
  readonly features = new Map<string, number>();

  constructor(
    private readonly owner: NegotiationOwner,
    private readonly needs: Readonly<Record<string, readonly string[]>> = {},
  ) {}

  /** Once the device is attached: its own features, and the common ones that its transport has. */
  offer(own: Readonly<Record<string, number>> | undefined, packed: boolean | undefined): void {
    const { transport } = this.owner;
    for (const [name, bit] of Object.entries({ ...own, ...commonFeatures(transport, packed) })) {
      if (bit < 32 || transport.serves !== "legacy") this.features.set(name, bit);
    }
  }

  /** A legacy driver has no FEATURES_OK, and may use the device before DRIVER_OK. */
  get followsLegacyRules(): boolean {
    return this.state.legacy || this.owner.transport.serves === "legacy";
  }

  /** Such as "the status is ACKNOWLEDGE, DRIVER". */
  get progress(): string {
    return `the status is ${statusNames(this.state.status).join(", ") || 0}`;
  }

  reset(): void {
    this.state = blankState(this.state.unread);
  }

  has(bit: number): boolean {
    return (this.state.status & bit) !== 0;
  }

  hasFeature(name: string): boolean {
    const bit = this.features.get(name);
    return bit !== undefined && (this.state.accepted[bit >> 5] >>> bit & 1) !== 0;
  }

  readOffered(word: number): number {
    this.#checkDriverBit("read");
    this.state.unread = false;
    return this.#offered(word);
  }

  readWritten(word: number): number {
    this.#checkDriverBit("read");
    return this.state.written[word] ?? 0;
  }

  writeFeatures(word: number, bits: number): void {
    const { owner, state } = this;
    this.#checkDriverBit("written");
    if (this.has(STATUS.FEATURES_OK) && !this.followsLegacyRules) {
      return owner.breach("features-after-ok", `feature word ${word} was set to ${hex(bits)}`);
    }
    if (word >= LAUNCHER_WORDS && owner.transport.kind === "lguest") {
      owner.breach("feature-select", `feature word ${word} was written`);
    }
    // Over vhost-user, it is the front end that reads them.
    if (state.unread && bits !== 0 && owner.transport.kind !== "vhost-user") {
      owner.breach("features-not-read", `feature word ${word} was set to ${hex(bits)} unseen`);
    }
    const offered = this.#offered(word);
    if (bits & ~offered) {
      const extra = setBits(bits & ~offered).map((bit) => 32 * word + bit).join(", ");
      owner.breach("feature-not-offered", `the driver accepted bit ${extra}, which is not offered`);
    }
    if (word >= FEATURE_WORDS) return;
    state.written[word] = bits >>> 0;
    state.accepted[word] = (bits & offered) >>> 0;
  }

  readStatus(): number {
    this.state.confirmed = this.has(STATUS.FEATURES_OK);
    return this.state.status;
  }

  /** Any value but 0. Returns false if the driver has started a device that refuses its features. */
  writeStatus(value: number): boolean {
    const { state } = this;
    const added = value & DRIVERS_BITS & ~state.status;
    this.#checkStatus(value, added);
    const settles = !this.has(STATUS.FEATURES_OK) &&
      (added & (STATUS.FEATURES_OK | STATUS.DRIVER_OK)) !== 0;
    const refuses = settles && !this.#acceptsFeatures() && !this.followsLegacyRules;
    state.status = value & DRIVERS_BITS | state.status & STATUS.NEEDS_RESET;
    if (refuses) state.status &= ~STATUS.FEATURES_OK;
    return !(refuses && added & STATUS.DRIVER_OK);
  }

  /** The driver is about to do something that it may only do once the features are settled. */
  checkSettled(rule: RuleId, what: string): void {
    if (this.followsLegacyRules) return;
    if (!this.has(STATUS.FEATURES_OK)) this.owner.breach(rule, `${what} while ${this.progress}`);
    else if (!this.state.confirmed) {
      this.owner.breach("features-ok-not-read", `${what} before the status was read back`);
    }
  }

  #offered(word: number): number {
    const masked = this.owner.maskedFeatures();
    let bits = 0;
    for (const [name, bit] of this.features) {
      if (bit >> 5 === word && !masked.includes(name)) bits |= 1 << bit;
    }
    return bits >>> 0;
  }

  #checkDriverBit(done: string): void {
    if (this.has(STATUS.DRIVER)) return;
    this.owner.breach("features-before-driver", `features were ${done} while ${this.progress}`);
  }

  #checkStatus(value: number, added: number): void {
    const { status } = this.state;
    const breach = (rule: RuleId, what: string): void =>
      this.owner.breach(rule, `${what}: ${hex(value)} was written while ${this.progress}`);
    const names = (bits: number): string => statusNames(bits).join(" and ");
    const cleared = status & DRIVERS_BITS & ~value;
    if (value & ~DRIVERS_BITS & ~status) breach("status-undefined-bit", "a bit is not a driver's");
    // Many drivers give up by writing FAILED alone, and nothing depends on the rest after that.
    if (added & STATUS.FAILED) return breach("driver-failed", "the driver set FAILED");
    if (cleared) breach("status-cleared", `${names(cleared)} was cleared`);
    if (added === 0) return;
    if (status & STATUS.FAILED) return breach("status-after-failed", `${names(added)} was set`);
    const steps = this.followsLegacyRules ? LEGACY_STEPS : STEPS;
    const last = steps.findLastIndex((step) => added & step);
    const skipped = steps.find((step, index) => index < last && !(value & step));
    if (skipped) breach("status-order", `${names(steps[last])} was set before ${names(skipped)}`);
    else if (added & STATUS.DRIVER_OK && !this.followsLegacyRules && !this.state.confirmed) {
      breach("features-ok-not-read", "DRIVER_OK was set before the status was read back");
    } else if (added & added - 1) breach("status-several-bits", `${names(added)} were set at once`);
  }

  #acceptsFeatures(): boolean {
    const { owner, state } = this;
    let accepts = state.written.every((bits, word) => bits === state.accepted[word]);
    for (const [name, needs] of Object.entries(this.needs)) {
      if (!this.hasFeature(name) || needs.some((need) => this.hasFeature(need))) continue;
      owner.breach("feature-dependency", `${name} was accepted without ${needs.join(" or ")}`);
      accepts = false;
    }
    if (this.followsLegacyRules || this.hasFeature("VERSION_1")) return accepts;
    if (!owner.maskedFeatures().includes("VERSION_1")) {
      owner.breach("version-1-missing", "the driver did not accept VERSION_1, feature bit 32");
    }
    return accepts && owner.transport.serves === "both";
  }
}
