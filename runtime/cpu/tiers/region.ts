/**
 * The hot tier's code: one WebAssembly function for a region. It calls nothing that can fault. At
 * any trouble, a TLB miss included, it stores the state and lets the cold tier do that instruction.
 */

import type { CodePage } from "../code-pages.ts";
import { Emitter, type Tier } from "../emitter.ts";
import { Flags } from "../flags.ts";
import { State, SUPERVISOR_TLB, USER_TLB } from "../layout.ts";
import { entryMapOf } from "../tlb-lookup.ts";
import { type FunctionBuilder, type Label, peek, type Variable } from "../wasm/function.ts";
import { type I32, i32, select } from "../wasm/value.ts";
import { PAGE_MASK, PAGE_SHIFT, PAGE_SIZE, Reg } from "../x86.ts";
import { keyAt, keyOf, linearCode, NO_REGION, Outcome, regions, regionSlot } from "./calling.ts";
import type { Edge, Node } from "./plan.ts";
import { RegisterCache } from "./register-cache.ts";
import { dominates, type Shape, structure } from "./structure.ts";
import { Windows } from "./windows.ts";

/** The pages that are known to be mapped as when the region was planned, by their distance. */
type CheckedPages = ReadonlyMap<number, CodePage>;

export class RegionCompiler {
  readonly #flags: Flags;
  readonly #registers: RegisterCache;
  readonly #windows: Windows;
  readonly #shapes: Map<Node, Shape>;
  readonly #merges = new Map<Node, Label>();
  readonly #loops = new Map<Node, Label>();
  readonly #tlb: I32;
  readonly #fuel: Variable<I32>;
  /** Where the region goes when it leaves: an address, and the slot of the region there. */
  readonly #target: Variable<I32>;
  readonly #slot: Variable<I32>;
  #lookUp!: Label;
  #chain!: Label;

  /** Instructions on the current path that the fuel has not yet been charged for. */
  #uncharged = 0;
  #checked: CheckedPages;

  /** `origin` is the EIP of the entry. */
  constructor(
    private readonly f: FunctionBuilder,
    private readonly entry: Node,
    private readonly origin: I32,
    fuel: I32,
    shareLookups: boolean,
  ) {
    this.#flags = new Flags(f);
    this.#registers = new RegisterCache(f);
    this.#shapes = structure(entry);
    this.#tlb = i32(entry.page.mode.user ? USER_TLB : SUPERVISOR_TLB);
    this.#windows = new Windows(f, this.#tlb, shareLookups);
    this.#checked = new Map([[0, entry.page]]);
    [this.#fuel, this.#target, this.#slot] = [0, 1, 2].map(() => f.permanent("i32"));
    this.#fuel.set(fuel);
  }

  emit(): void {
    const { f } = this;
    const [target, fuel] = [this.#target.value, this.#fuel.value];
    f.block((chain) => {
      f.block((lookUp) => {
        [this.#chain, this.#lookUp] = [chain, lookUp];
        this.#emitTree(this.entry);
      });
      this.#slot.set(regionSlot(keyAt(this.#tlb, this.#linear(target))));
    });
    f.tailCall(regions, select(this.#hasFuel(), this.#slot.value, NO_REGION), target, fuel);
  }

  /** Emits a node and all that it dominates. Control never falls out of the bottom. */
  #emitTree(node: Node): void {
    const { isLoopHead, merges } = this.#shapes.get(node)!;
    if (!isLoopHead) return this.#emitWithin(node, merges);
    this.#depart(node);
    this.f.loop((start) => {
      this.#loops.set(node, start);
      this.#arrive(node);
      this.#emitWithin(node, merges);
    });
  }

  /** Each merge follows a block of its own, so that a branch out of that block reaches it. */
  #emitWithin(node: Node, merges: readonly Node[]): void {
    if (merges.length === 0) return this.#emitInstruction(node);
    const checked = this.#checked;
    this.f.block((end) => {
      this.#merges.set(merges[0], end);
      this.#emitWithin(node, merges.slice(1));
    });
    this.#checked = checked;
    this.#arrive(merges[0]);
    this.#emitTree(merges[0]);
  }

  #emitInstruction(node: Node): void {
    const { f } = this;
    const { instruction, distance, page, second, onward, taken } = node;
    this.#recycle();
    this.#checkPage(node, distance, page);
    if (second) this.#checkPage(node, distance + PAGE_SIZE, second);

    const m = new Emitter(f, this.#flags, instruction, this.#tierFor(node));
    instruction.opcode.emit(m);
    this.#uncharged++;
    if (!m.transfer) return this.#follow(node, onward!);

    const { condition, target } = m.transfer;
    const take = (): void => taken ? this.#follow(node, taken) : this.#leave(target);
    if (taken && instruction.opcode.flow === "return") {
      this.#aside(target.ne(this.origin.add(taken.distance)), true, () => this.#leave(target));
    }
    if (!onward) return take();
    const goOn = (): void => this.#follow(node, onward);
    if (taken?.node && !onward.node) {
      this.#aside(condition.isZero(), true, goOn);
      take();
    } else {
      this.#aside(condition, !taken?.node && onward.node !== undefined, take);
      goOn();
    }
  }

  #follow(source: Node, { node, distance }: Edge): void {
    if (!node) return this.#leaveFor(distance);
    const [from, to] = [this.#shapes.get(source)!, this.#shapes.get(node)!];
    if (to.order > from.order) {
      if (to.forwardEdges === 1) return this.#emitTree(node);
      this.#depart(node);
      return this.f.branch(this.#merges.get(node)!);
    }
    if (dominates(to, from)) {
      this.#depart(node);
      this.f.ifRarely(this.#hasFuel().isZero(), () => {
        this.#arrive(node);
        this.#leaveFor(distance);
      });
      return this.f.branch(this.#loops.get(node)!);
    }
    this.#leaveFor(distance);
  }

  /** Emits a path that branches off for good, and then takes up the main one where it was. */
  #aside(condition: I32, rare: boolean, path: () => void): void {
    const [flags, registers] = [this.#flags.known, this.#registers.known];
    const [uncharged, checked] = [this.#uncharged, this.#checked];
    this.#windows.apart(() => rare ? this.f.ifRarely(condition, path) : this.f.if(condition, path));
    [this.#flags.known, this.#registers.known] = [flags, registers];
    [this.#uncharged, this.#checked] = [uncharged, checked];
  }

  /** Where paths meet, all must agree on where the state is. */
  #depart(node: Node): void {
    this.#saveState();
    this.#registers.depart(this.#shapes.get(node)!.inLoop);
  }

  #arrive(node: Node): void {
    this.#flags.known = {};
    this.#windows.open = [];
    this.#uncharged = 0;
    this.#registers.arrive(this.#shapes.get(node)!.inLoop);
  }

  #saveState(): void {
    this.#flags.save();
    this.#registers.save();
    if (this.#uncharged) this.#fuel.set(this.#fuel.value.sub(this.#uncharged));
    this.#uncharged = 0;
  }

  #leave(target: I32): void {
    this.#saveState();
    this.#target.set(target);
    this.f.branch(this.#lookUp);
  }

  #leaveFor(distance: number): void {
    const page = this.#checked.get(this.#pageDistance(distance));
    if (!page) return this.#leave(this.origin.add(distance));
    this.#saveState();
    this.#target.set(this.origin.add(distance));
    this.#slot.set(regionSlot(keyOf(page.entryMap, this.entry.offset + distance & PAGE_MASK)));
    this.f.branch(this.#chain);
  }

  /** Another process may have another page here, or this one may have left the TLB. */
  #checkPage(node: Node, distance: number, page: CodePage): void {
    if (this.#checked.has(this.#pageDistance(distance))) return;
    const moved = entryMapOf(this.#tlb, this.#linear(this.origin.add(distance))).ne(page.entryMap);
    if (distance === node.distance) this.#aside(moved, true, () => this.#leaveFor(distance));
    else this.#escape(node, moved);
    this.#checked = new Map(this.#checked).set(this.#pageDistance(distance), page);
  }

  /** Hands `node` to the cold tier if there is trouble. */
  #escape(node: Node, trouble: I32, outcome: I32 = i32(Outcome.NEEDS_COLD_TIER)): void {
    const { f } = this;
    if (trouble.constant === 0) return;
    // Stores are cheap, and here they serve every later exit too.
    this.#registers.save();
    f.ifRarely(trouble, () => {
      this.#flags.store();
      f.store("i32", State.eip, this.origin.add(node.distance));
      f.store("i32", State.fuel, this.#fuel.value.sub(this.#uncharged));
      f.return(outcome);
    });
  }

  #tierFor(node: Node): Tier {
    const [registers, windows] = [this.#registers, this.#windows];
    let changedRegisters = false;
    const escape = (trouble: I32, outcome?: I32): void => {
      if (changedRegisters && trouble.constant !== 0) {
        throw new Error(`${node.instruction.opcode.name} can fail after it has changed a register`);
      }
      this.#escape(node, trouble, outcome);
    };
    return {
      eip: this.origin.add(node.distance),
      fuel: this.#fuel.value.sub(this.#uncharged),
      tlb: this.#tlb,
      field: (name) => i32(node.instruction[name]),
      readRegister: (index, size) => registers.read(index.constant!, size),
      writeRegister(index, size, value) {
        changedRegisters = true;
        registers.write(index.constant!, size, value);
      },
      escape: (trouble) => escape(trouble),
      locate(linear, size, access) {
        const onStack = linear.root === registers.known.values[Reg.ESP]?.root;
        return windows.locate({ linear, size, access, onStack }, escape);
      },
      fork: (emit) => registers.fork((arm) => emit((body) => arm(() => windows.apart(body)))),
      // What these two finish is only ever begun in the cold tier.
      retire() {},
      commit() {},
    };
  }

  #recycle(): void {
    const { values } = this.#registers.known;
    this.#windows.keepFor(values);
    const pointers = this.#windows.open.map(({ pointer }) => pointer);
    this.f.recycle([...values, ...pointers, ...this.#flags.live]);
  }

  #hasFuel(): I32 {
    return this.#fuel.value.geS(peek("i32", State.hotFuel));
  }

  #linear(eip: I32): I32 {
    return this.entry.page.mode.segmented ? this.f.let(linearCode(eip)) : eip;
  }

  #pageDistance(distance: number): number {
    return this.entry.offset + distance >> PAGE_SHIFT;
  }
}
