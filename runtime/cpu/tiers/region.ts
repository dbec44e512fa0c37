/**
 * The hot tier's code: one WebAssembly function for a region. It calls nothing that can fault. At
 * any trouble, a TLB miss included, it stores the state and lets the cold tier do that instruction.
 */

import type { CodePage } from "../code-pages.ts";
import { Emitter, type Tier } from "../emitter.ts";
import { Flags } from "../flags.ts";
import { State, SUPERVISOR_TLB, USER_TLB } from "../layout.ts";
import { entryMapOf } from "../tlb-lookup.ts";
import {
  type FunctionBuilder,
  type Label,
  peek,
  type Values,
  type Variable,
} from "../wasm/function.ts";
import { type I32, i32, select } from "../wasm/value.ts";
import { PAGE_MASK, PAGE_SHIFT, PAGE_SIZE, Reg } from "../x86.ts";
import {
  keyAt,
  keyOf,
  linearCode,
  MAX_CALL_DEPTH,
  NO_REGION,
  Outcome,
  regions,
  regionSlot,
} from "./calling.ts";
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
  /** The EIP of the entry. */
  readonly #origin: I32;
  readonly #depth: I32;
  /** The way out that all the rare exits share, and the address that it leads to. */
  #rareExit!: Label;
  readonly #rareTarget: Variable<I32>;

  /** Instructions on the current path that the fuel has not yet been charged for. */
  #uncharged = 0;
  #checked: CheckedPages;

  constructor(
    private readonly f: FunctionBuilder,
    private readonly entry: Node,
    [origin, fuel, depth]: Values<typeof regions.params>,
    careful: boolean,
  ) {
    this.#flags = new Flags(f);
    this.#registers = new RegisterCache(f);
    this.#shapes = structure(entry);
    this.#tlb = i32(entry.page.mode.user ? USER_TLB : SUPERVISOR_TLB);
    this.#windows = new Windows(f, this.#tlb, careful);
    this.#checked = new Map([[0, entry.page]]);
    [this.#origin, this.#depth] = [origin, depth];
    [this.#fuel, this.#rareTarget] = [f.permanent("i32"), f.permanent("i32")];
    this.#fuel.set(fuel);
  }

  emit(): void {
    this.f.block((end) => {
      this.#rareExit = end;
      this.#emitTree(this.entry);
    });
    this.#chain(this.#rareTarget.value, this.#slotAt(this.#rareTarget.value));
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
    const { instruction, distance, page, second } = node;
    this.#recycle();
    this.#checkPage(node, distance, page);
    if (second) this.#checkPage(node, distance + PAGE_SIZE, second);

    const m = new Emitter(this.f, this.#flags, instruction, this.#tierFor(node));
    instruction.opcode.emit(m);
    this.#uncharged++;
    if (!m.transfer) return this.#follow(node, node.onward!);

    const { condition, target } = m.transfer;
    if (node.callsOut) return this.#call(node, target);
    const { taken, onward } = node;
    const take = (): void => taken ? this.#follow(node, taken) : this.#goTo(node, target);
    if (!onward) return take();
    const goOn = (): void => this.#follow(node, onward);
    if (onward.cold && !taken?.cold) {
      this.#aside(condition.isZero(), true, goOn);
      take();
    } else {
      this.#aside(condition, Boolean(taken?.cold && !onward.cold), take);
      goOn();
    }
  }

  /** Goes to a computed target. Hosts predict a few comparisons better than one indirect jump. */
  #goTo(node: Node, target: I32): void {
    const { f } = this;
    for (const edge of node.expected) {
      this.#aside(
        target.eq(this.#origin.add(edge.distance)),
        false,
        () => this.#follow(node, edge),
      );
    }
    const isReturn = node.instruction.opcode.flow === "return";
    if (isReturn && node.expected.length > 0) return this.#leaveRarely(target);
    this.#saveState();
    if (isReturn) f.if(this.#depth, () => this.#return(target, this.#fuel.value, Outcome.RETURNED));
    this.#chain(target, this.#slotAt(target));
  }

  /** A guest's call is a real one, so that the host's own predictor knows where it returns to. */
  #call(node: Node, target: I32): void {
    const { f } = this;
    const onward = node.onward!;
    this.#saveState();
    const slot = node.taken ? this.#slotFor(node.taken.distance) : this.#slotAt(target);
    const mayCall = this.#hasFuel().and(this.#depth.lt(MAX_CALL_DEPTH));
    const args = [target, this.#fuel.value, this.#depth.add(1)] as const;
    const outcome = f.callIndirect(regions, select(mayCall, slot, NO_REGION), ...args);
    f.ifRarely(outcome.ne(Outcome.RETURNED), () => f.return(outcome));

    this.#forgetState(false);
    this.#fuel.set(peek("i32", State.fuel));
    const eip = f.load("i32", State.eip);
    f.ifRarely(eip.ne(this.#origin.add(onward.distance)), () => this.#leaveRarely(eip));
    f.ifRarely(this.#hasFuel().isZero(), () => this.#leaveRarely(eip));
    this.#follow(node, onward);
  }

  #follow(source: Node, { node, distance, cold }: Edge): void {
    if (!node) {
      return cold ? this.#leaveRarely(this.#origin.add(distance)) : this.#leaveFor(distance);
    }
    const [from, to] = [this.#shapes.get(source)!, this.#shapes.get(node)!];
    if (to.order > from.order) {
      if (to.forwardEdges === 1) return this.#emitTree(node);
      this.#depart(node);
      return this.f.branch(this.#merges.get(node)!);
    }
    if (dominates(to, from)) {
      this.#depart(node);
      this.f.ifRarely(
        this.#hasFuel().isZero(),
        () => this.#leaveRarely(this.#origin.add(distance)),
      );
      return this.f.branch(this.#loops.get(node)!);
    }
    this.#leaveFor(distance);
  }

  /** Emits a path that branches off for good, and then takes up the main one where it was. */
  #aside(condition: I32, rare: boolean, path: () => void): void {
    const [flags, registers] = [this.#flags.known, this.#registers.known];
    const [uncharged, checked] = [this.#uncharged, this.#checked];
    const emit = (): void => this.f.deadEnd(() => this.#windows.apart(path));
    if (rare) this.f.ifRarely(condition, emit);
    else this.f.if(condition, emit);
    [this.#flags.known, this.#registers.known] = [flags, registers];
    [this.#uncharged, this.#checked] = [uncharged, checked];
  }

  /** Where paths meet, all must agree on where the state is. */
  #depart(node: Node): void {
    this.#saveState();
    this.#registers.depart(this.#shapes.get(node)!.inLoop);
  }

  #arrive(node: Node): void {
    this.#forgetState(this.#shapes.get(node)!.inLoop);
  }

  #forgetState(registersInHomes: boolean): void {
    this.#flags.known = {};
    this.#windows.open = [];
    this.#uncharged = 0;
    this.#registers.arrive(registersInHomes);
  }

  #saveState(): void {
    this.#flags.save();
    this.#registers.save();
    if (this.#uncharged) this.#fuel.set(this.#fuel.value.sub(this.#uncharged));
    this.#uncharged = 0;
  }

  #leaveRarely(target: I32): void {
    this.#saveState();
    this.#rareTarget.set(target);
    this.f.branch(this.#rareExit);
  }

  /** A busy exit has a jump of its own, since hosts predict one best if it has a single target. */
  #leaveFor(distance: number): void {
    this.#saveState();
    this.#chain(this.#origin.add(distance), this.#slotFor(distance));
  }

  #chain(target: I32, slot: I32): void {
    const next = select(this.#hasFuel(), slot, NO_REGION);
    this.f.tailCall(regions, next, target, this.#fuel.value, this.#depth);
  }

  #return(eip: I32, fuel: I32, outcome: I32 | number): void {
    this.f.store("i32", State.eip, eip);
    this.f.store("i32", State.fuel, fuel);
    this.f.return(outcome);
  }

  #slotAt(eip: I32): I32 {
    return regionSlot(keyAt(this.#tlb, this.#linear(eip)));
  }

  #slotFor(distance: number): I32 {
    const page = this.#checked.get(this.#pageDistance(distance));
    if (!page) return this.#slotAt(this.#origin.add(distance));
    return regionSlot(keyOf(page.entryMap, this.entry.offset + distance & PAGE_MASK));
  }

  /** Another process may have another page here, or this one may have left the TLB. */
  #checkPage(node: Node, distance: number, page: CodePage): void {
    if (this.#checked.has(this.#pageDistance(distance))) return;
    const eip = this.#origin.add(distance);
    const moved = entryMapOf(this.#tlb, this.#linear(eip)).ne(page.entryMap);
    if (distance === node.distance) this.#aside(moved, true, () => this.#leaveRarely(eip));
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
      this.#return(this.#origin.add(node.distance), this.#fuel.value.sub(this.#uncharged), outcome);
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
      eip: this.#origin.add(node.distance),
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
