/** The virtio memory balloon: asks a guest to give memory up, and what it does with the rest. */

import { viewOf } from "../../runtime/bytes.ts";
import { InputError } from "../../runtime/errors.ts";
import { hex } from "../../runtime/format.ts";
import type { Machine, WaitOptions } from "../../runtime/machine.ts";
import type { Module } from "../../runtime/module.ts";
import { saved } from "../../runtime/saved.ts";
import { formatSize, PAGE_SIZE, parseSize } from "../../runtime/size.ts";
import { pack, u32, zeros } from "../bytes.ts";
import { checkOptions, FLAG, type OptionType } from "../options.ts";
import type {
  Chain,
  ChainReader,
  Problem,
  Supply,
  VirtioBehavior,
  VirtioContext,
  VirtioOptions,
} from "../virtio/definition.ts";
import { VIRTIO_OPTIONS, virtioDevice } from "../virtio/device.ts";
import { isBlank, PageSet, release } from "./pages.ts";
import { BALLOON_RULES } from "./rules.ts";
import {
  ENTRY_SIZE,
  type MemoryStatistics,
  STATISTICS_QUEUE,
  StatisticsQueue,
} from "./statistics.ts";

const BALLOON_DEVICE_ID = 5;
const INFLATE_QUEUE = 0;
const ACTUAL = 4;
const PAGE_NUMBER_SIZE = 4;

/** The options of `balloon`. */
export interface BalloonOptions extends VirtioOptions {
  /** How much the guest is asked to give up from the start, such as `64M`. */
  target?: string | number;
  /** Lets a guest that runs out of memory take some back; true by default. */
  deflateOnOom?: boolean;
}

/** What `vm.device("balloon0")` has besides what every device has. Sizes are in bytes. */
export interface BalloonControls {
  /** How much the guest is asked to give up. */
  readonly target: number;
  /** How much it has given up. */
  readonly size: number;
  /** Sets the target. */
  resize(size: string | number): void;
  /** Resolves once the guest has met the target. */
  settled(options?: WaitOptions): Promise<void>;
  /** Asks the guest for fresh figures. */
  statistics(options?: WaitOptions): Promise<MemoryStatistics>;
}

const OPTIONS: Record<keyof BalloonOptions, OptionType> = {
  target: { wanted: "a size such as 64M", accepts: (size) => parseSize(size) !== undefined },
  deflateOnOom: FLAG,
  ...VIRTIO_OPTIONS,
};

/** A memory balloon. `vm.device<BalloonControls>("balloon0")` resizes it and has the statistics. */
export function balloon(options: BalloonOptions = {}): Module {
  checkOptions("balloon", options, OPTIONS);
  const { target = 0, deflateOnOom = true, ...common } = options;
  const module = virtioDevice({
    ...common,
    type: "balloon",
    id: BALLOON_DEVICE_ID,
    queues: [
      { name: "inflate", buffers: "readable" },
      { name: "deflate", buffers: "readable" },
      {
        name: "statistics",
        buffers: "readable",
        feature: "STATS_VQ",
        onDemand: true,
        notifiedEarly: true,
      },
    ],
    rules: BALLOON_RULES,
    setup: (vm, device) => new Balloon(vm, device, target, deflateOnOom),
  });
  return { ...module, recipe: { factory: "balloon", options: { ...options } } };
}

class Balloon implements VirtioBehavior {
  readonly features: Readonly<Record<string, number>>;
  readonly configFields = [
    { name: "num_pages", offset: 0, size: 4 },
    { name: "actual", offset: ACTUAL, size: 4, writable: true },
    { name: "free_page_hint_cmd_id", offset: 8, size: 4, feature: "FREE_PAGE_HINT" },
    { name: "poison_val", offset: 12, size: 4, feature: "PAGE_POISON" },
  ];
  readonly controls: BalloonControls;
  readonly #given: PageSet;
  readonly #statistics: StatisticsQueue;
  /** In pages. */
  #target: number;
  /** The driver's own count, which a legacy one writes a byte at a time. */
  #actual = zeros(4);
  #met: PromiseWithResolvers<void> | undefined;

  constructor(
    private readonly vm: Machine,
    private readonly device: VirtioContext,
    target: string | number,
    deflateOnOom: boolean,
  ) {
    this.features = {
      MUST_TELL_HOST: 0,
      STATS_VQ: 1,
      ...deflateOnOom ? { DEFLATE_ON_OOM: 2 } : {},
    };
    this.#given = new PageSet(Math.floor(vm.memory.size / PAGE_SIZE));
    this.#statistics = new StatisticsQueue(device);
    this.#target = this.#pagesIn(target);
    const sizes = (): { target: number; size: number } => this.#sizes();
    this.controls = {
      get target(): number {
        return sizes().target;
      },
      get size(): number {
        return sizes().size;
      },
      resize: (size) => {
        this.#target = this.#pagesIn(size);
        device.configChanged();
        this.#review();
      },
      settled: (options) => {
        const { promise } = this.#met ??= Promise.withResolvers();
        this.#review();
        return vm.until(promise, `${device.name} to meet its target`, options);
      },
      statistics: async (options) => {
        if (device.isReady && !device.hasFeature("STATS_VQ")) {
          throw new InputError(`the driver of ${device.name} gives no statistics`);
        }
        return await vm.until(this.#statistics.ask(), `statistics from ${device.name}`, options);
      },
    };
  }

  config(): Uint8Array {
    return pack(u32(this.#target), this.#actual, zeros(8));
  }

  writeConfig(offset: number, bytes: Uint8Array): void {
    const space = this.config();
    space.set(bytes, offset);
    this.#actual = space.slice(ACTUAL, ACTUAL + this.#actual.length);
  }

  ready(): void {
    if (this.device.isLegacy || this.device.hasFeature("MUST_TELL_HOST")) return;
    this.device.report("balloon-tell-host", "MUST_TELL_HOST was offered, and not accepted");
  }

  request(chain: Chain): void {
    const report = (rule: string, what: string): void =>
      this.device.report(rule, what, chain.queue);
    const inflating = chain.queue === INFLATE_QUEUE;
    if (chain.readableLength % PAGE_NUMBER_SIZE) {
      report("balloon-list-length", `the list has ${chain.readableLength} bytes`);
    }
    // A longer list names some page twice.
    const list = viewOf(chain.read((this.#given.capacity + 1) * PAGE_NUMBER_SIZE));
    const changed: number[] = [];
    let outside, unchanged;
    for (let at = 0; at + PAGE_NUMBER_SIZE <= list.byteLength; at += PAGE_NUMBER_SIZE) {
      const page = list.getUint32(at, true);
      if (page >= this.#given.capacity) outside ??= page;
      else if (this.#given.put(page, inflating)) changed.push(page);
      else unchanged ??= page;
    }
    if (outside !== undefined) {
      report("balloon-page-outside-memory", `page ${hex(outside)} is not RAM`);
    }
    if (unchanged !== undefined) {
      const rule = inflating ? "balloon-page-twice" : "balloon-page-not-given";
      report(rule, `page ${hex(unchanged)} is ${inflating ? "already" : "not"} in the balloon`);
    }
    if (inflating) this.device.announce(changed);
    else this.#checkDeflation(changed, report);
    this.#review();
  }

  announced(pages: number[]): void {
    release(this.vm.memory, pages.filter((page) => page >>> 0 < this.#given.capacity));
  }

  available(supply: Supply): void {
    this.#statistics.available(supply);
  }

  reset(): void {
    this.#given.bits.fill(0);
    this.#actual.fill(0);
    this.#statistics.reset();
    this.#review();
  }

  resetQueue(queue: number): void {
    if (queue === STATISTICS_QUEUE) this.#statistics.reset();
  }

  summarize({ queue, readableLength }: ChainReader): string {
    if (queue === STATISTICS_QUEUE) return `${Math.floor(readableLength / ENTRY_SIZE)} statistics`;
    const pages = Math.floor(readableLength / PAGE_NUMBER_SIZE);
    return `${queue === INFLATE_QUEUE ? "inflate" : "deflate"} by ${pages} page${
      pages === 1 ? "" : "s"
    }`;
  }

  diagnose(): Problem[] {
    const [given, actual] = [this.#given.size, viewOf(this.#actual).getUint32(0, true)];
    const problems = this.#statistics.diagnose();
    if (given !== this.#target) {
      const message = `num_pages asks for ${this.#target} pages, and the balloon has ${given}`;
      problems.push({ rule: "balloon-target-unmet", message });
    }
    if (given !== actual) {
      const message = `the balloon has ${given} pages, and the driver has left actual at ${actual}`;
      problems.push({ rule: "balloon-actual-stale", message });
    }
    return problems;
  }

  describe(): unknown {
    return { ...this.#sizes(), statistics: this.#statistics.latest };
  }

  save(): unknown {
    return { target: this.#target, actual: this.#actual.slice(), pages: this.#given.bits.slice() };
  }

  restore(state: unknown): void {
    const { target, actual, pages } = saved.object({
      target: saved.int(0, this.#given.capacity),
      actual: saved.bytes(this.#actual.length),
      pages: saved.bytes(this.#given.bits.length),
    })(state);
    this.#target = target;
    this.#actual = actual;
    this.#given.bits.set(pages);
    this.#statistics.reset();
  }

  #checkDeflation(pages: readonly number[], report: (rule: string, what: string) => void): void {
    const { device, vm } = this;
    // Pages were left as zeros. A driver that need not wait for the answer may be using them.
    const used = device.hasFeature("MUST_TELL_HOST")
      ? pages.find((page) => !isBlank(vm.memory, page))
      : undefined;
    if (used !== undefined) {
      report("balloon-page-used", `page ${hex(used)} was written while it was in the balloon`);
    }
    if (pages.length === 0 || device.hasFeature("DEFLATE_ON_OOM")) return;
    const { size } = this.#given;
    if (size >= this.#target) return;
    report("balloon-below-target", `${size} pages are left, and num_pages is ${this.#target}`);
  }

  #sizes(): { target: number; size: number } {
    return { target: this.#target * PAGE_SIZE, size: this.#given.size * PAGE_SIZE };
  }

  #pagesIn(size: string | number): number {
    const bytes = parseSize(size);
    if (bytes !== undefined && bytes <= this.vm.memory.size) return Math.floor(bytes / PAGE_SIZE);
    const wanted = `a size from 0 to ${formatSize(this.vm.memory.size)}`;
    throw new InputError(
      `the target of ${this.device.name} is ${Deno.inspect(size)}; give ${wanted}`,
    );
  }

  #review(): void {
    if (!this.#met || this.#given.size !== this.#target) return;
    this.#met.resolve();
    this.#met = undefined;
  }
}
