/** The life of regions: planned when a block gets hot, compiled in batches, dropped when stale. */

import { hex } from "../../format.ts";
import { MIB } from "../../size.ts";
import type { Translation } from "../code-pages.ts";
import type { Core } from "../core.ts";
import { ENTRY_MAPS, REGION_TABLE } from "../layout.ts";
import { ModuleBuilder, type WasmFunction } from "../wasm/module.ts";
import { type Subroutine, subroutine } from "../wasm/routine.ts";
import { BlockField, type Blocks } from "./blocks.ts";
import { keyOf, leaveRegion, NO_REGION, Outcome, regions } from "./calling.ts";
import { dependOn } from "./fetch.ts";
import type { Node } from "./graph.ts";
import { planRegion } from "./plan.ts";
import { RegionCompiler } from "./region.ts";
import { structure } from "./structure.ts";

/** A module costs far more than a function, in time and in memory, so regions share one. */
const BATCH_SIZE = 16;
/** A batch that is not full waits until one of its entries has run this share of a threshold. */
const PATIENCE = 1 / 2;
/** In nanoseconds for each instruction, roughly. */
const COMPILE_COST = 5_000;
/** The cap on live WebAssembly. Its machine code takes several times as much. */
const MAX_COMPILED_BYTES = 48 * MIB;

const noRegion = subroutine("no region", regions.params, regions.result, (f, eip, fuel) => {
  leaveRegion(f, eip, fuel, Outcome.CARRY_ON);
});

interface Region extends Translation {
  /** The address of the 16 bits that name its slot. */
  readonly key: number;
  readonly bytes: number;
  slot: number;
}

export class HotTier {
  regionsCompiled = 0;
  /** By key, the regions that are installed or waiting to be. */
  readonly #live = new Map<number, Region>();
  #liveBytes = 0;
  #batch: { builder: ModuleBuilder; regions: Region[] } | undefined;
  readonly #table: WebAssembly.Table;
  readonly #freeSlots: number[] = [];
  #slotsUsed = NO_REGION + 1;

  constructor(private readonly core: Core, private readonly blocks: Blocks) {
    this.#table = core.linker.tables[REGION_TABLE];
    this.#table.set(NO_REGION, core.linker.link(noRegion));
  }

  get full(): boolean {
    return this.#live.size + 1 >= this.#table.length ||
      this.#liveBytes > MAX_COMPILED_BYTES;
  }

  /** The block at this linear address has run as often as it was told to. */
  promote(block: number, linear: number, careful: boolean): void {
    const { core, blocks } = this;
    const key = careful ? block + BlockField.careful : ENTRY_MAPS + blocks.get(block, "key");
    if (!careful) blocks.markPromoted(block);
    const known = this.#live.get(key);
    if (known) {
      if (known.slot === NO_REGION) this.#install();
      return blocks.postpone(block, blocks.threshold + 1);
    }
    const entry = planRegion(core, blocks, linear);
    if (!entry) return blocks.postpone(block, Infinity);
    const nodes = structure(entry);

    core.state.spend(nodes.length * COMPILE_COST);

    // The other blocks of the region need none of their own, unless they are entered from outside.
    for (const { page, offset } of nodes) {
      const covered = blocks.find(keyOf(page.entryMap, offset));
      if (covered) blocks.postpone(covered, blocks.threshold);
    }
    blocks.postpone(block, Math.floor(blocks.threshold * PATIENCE));
    const batch = this.#batch ??= {
      builder: new ModuleBuilder(core.linker.environment),
      regions: [],
    };
    const sizeBefore = batch.builder.size;
    // What `subroutine` makes mostly lives long, so the engine would keep all the nodes as long.
    batch.builder.add(
      {
        name: `hot ${hex(linear, 8)}`,
        params: regions.params,
        result: regions.result,
        build: (f, ...args) => new RegionCompiler(f, nodes, args, careful).emit(),
      } satisfies Subroutine<typeof regions.params, "i32">,
    );
    batch.regions.push(this.#track(key, nodes, batch.builder.size - sizeBefore));
    if (batch.regions.length === BATCH_SIZE) this.#install();
  }

  #track(key: number, nodes: readonly Node[], bytes: number): Region {
    const region = { key, bytes, slot: NO_REGION, discard: () => this.#discard(region) };
    this.#live.set(key, region);
    this.#liveBytes += region.bytes;
    for (const node of nodes) dependOn(this.core, region, node, node.instruction.length);
    return region;
  }

  #install(): void {
    const { builder, regions } = this.#batch!;
    this.#batch = undefined;
    const functions = this.core.linker.instantiate(builder.compile());
    regions.forEach((region, at) => {
      if (this.#live.get(region.key) !== region) return;
      region.slot = this.#freeSlots.pop() ?? this.#slotsUsed++;
      this.#point(region, region.slot, functions[at]);
      this.regionsCompiled++;
    });
  }

  #discard(region: Region): void {
    if (this.#live.get(region.key) !== region) return;
    this.#live.delete(region.key);
    this.#liveBytes -= region.bytes;
    if (region.slot === NO_REGION) return;
    this.#point(region, NO_REGION, null);
    this.#freeSlots.push(region.slot);
  }

  #point({ key, slot }: Region, entry: number, code: WasmFunction | null): void {
    this.#table.set(slot, code);
    this.core.state.view.setUint16(key, entry, true);
  }
}
