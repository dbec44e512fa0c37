/**
 * The hot tier's code: one WebAssembly function for a region. It calls nothing that can fault. At
 * any trouble, a TLB miss included, it stores the state and leaves that instruction to others.
 */

import type { CodePage } from "../code-pages.ts";
import { Emitter } from "../emitter.ts";
import { State, SUPERVISOR_TLB, USER_TLB } from "../layout.ts";
import { entryMapOf } from "../tlb-lookup.ts";
import {
  type FunctionBuilder,
  type Label,
  peek,
  type Values,
  type Variable,
} from "../wasm/function.ts";
import { type I32, i32 } from "../wasm/value.ts";
import { PAGE_SHIFT, PAGE_SIZE, Reg } from "../x86.ts";
import {
  hasEscaped,
  keyAt,
  keyOf,
  leaveRegion,
  linearCode,
  MAX_CALL_DEPTH,
  MAX_FUEL,
  Outcome,
  regions,
  regionSlot,
} from "./calling.ts";
import { Exits } from "./exits.ts";
import type { Edge, Node } from "./graph.ts";
import { HotInstruction } from "./hot-instruction.ts";
import { Knowledge, type Known } from "./knowledge.ts";
import { steadyPointers } from "./loops.ts";
import { areSame } from "./register-cache.ts";
import { dominates } from "./structure.ts";

/** Locals are recycled once so many have been taken: to do it at each instruction is slow. */
const RECYCLING_INTERVAL = 6;

/** A careful region leaves its loops after so many instructions: the trouble has often passed. */
const CAREFUL_STINT = 2_000;

/** Where paths meet, and what was known on each. */
interface Merge {
  readonly label: Label;
  readonly paths: Known[];
}

/** Where a loop begins, and the registers that each turn takes to be unchanged. */
interface Loop {
  readonly label: Label;
  readonly steady: readonly (I32 | undefined)[];
}

export class RegionCompiler {
  readonly #entry: Node;
  readonly #known: Knowledge;
  readonly #merges = new Map<Node, Merge>();
  readonly #loops = new Map<Node, Loop>();
  readonly #tlb: I32;
  readonly #fuel: Variable<I32>;
  /** The EIP of the entry. */
  readonly #origin: I32;
  /** How many regions wait for this one to return. */
  readonly #waiting: I32;
  /** For a careful region, the fuel at which its stint is over. */
  readonly #stintEnd: I32 | undefined;
  readonly #exits: Exits;

  constructor(
    private readonly f: FunctionBuilder,
    private readonly nodes: readonly Node[],
    [eip, fuel, waiting]: Values<typeof regions.params>,
    careful: boolean,
  ) {
    const { page, offset } = this.#entry = nodes[0];
    this.#tlb = i32(page.mode.user ? USER_TLB : SUPERVISOR_TLB);
    this.#origin = page.home === undefined ? eip : i32(page.home + offset);
    this.#waiting = waiting;
    this.#stintEnd = careful ? fuel.sub(CAREFUL_STINT) : undefined;
    this.#fuel = f.permanent("i32");
    this.#fuel.set(fuel);
    this.#exits = new Exits(f, this.#fuel, waiting, (eip) => this.#slotAt(eip));
    this.#known = new Knowledge(f, this.#fuel, this.#exits, this.#tlb, careful);
  }

  emit(): void {
    const { f, nodes } = this;
    const refuse = (): void => leaveRegion(f, this.#origin, this.#fuel.value, Outcome.CARRY_ON);
    f.ifRarely(this.#lacksFuel(), refuse);
    const deepest = Math.max(...nodes.map(({ depth }) => depth));
    if (deepest > 0 || nodes.some(({ callsOut }) => callsOut)) {
      f.ifRarely(this.#waiting.ge(MAX_CALL_DEPTH), refuse);
    }
    this.#exits.around(deepest, () => this.#emitTree(this.#entry));
  }

  /** Emits a node and all that it dominates. Control never falls out of the bottom. */
  #emitTree(node: Node): void {
    const { loop, merges } = node;
    if (!loop) return this.#emitWithin(node, merges);
    const known = this.#known;
    const pointers = steadyPointers(loop);
    known.save();
    for (const index of pointers) {
      known.windows.reserve(
        known.registers.read(index, 4),
        (miss) => known.miss(node, this.#at(node.distance), miss),
      );
    }
    known.registers.sendHome();
    known.forgetAllBut(pointers);
    known.carryThrough(() =>
      this.f.loop((label) => {
        this.#loops.set(node, { label, steady: known.registers.known.values });
        known.registers.fetchFromHome();
        this.#emitWithin(node, merges);
      })
    );
  }

  /** Each merge follows a block of its own, so that a branch out of that block reaches it. */
  #emitWithin(node: Node, merges: readonly Node[]): void {
    if (merges.length === 0) return this.#emitInstruction(node);
    const paths: Known[] = [];
    this.f.block((label) => {
      this.#merges.set(merges[0], { label, paths });
      this.#emitWithin(node, merges.slice(1));
    });
    // Every way here may have turned out to be impossible.
    if (paths.length === 0) return;
    this.#known.meet(paths);
    if (merges[0].inLoop) this.#known.registers.fetchFromHome();
    this.#emitTree(merges[0]);
  }

  #emitInstruction(node: Node): void {
    const { instruction, distance, page, second } = node;
    if (this.f.taken >= RECYCLING_INTERVAL) this.#known.recycle();
    this.#checkPage(node, distance, page);
    if (second) this.#checkPage(node, distance + PAGE_SIZE, second);

    const m = new Emitter(
      this.f,
      this.#known.flags,
      instruction,
      new HotInstruction(this.#known, node, this.#at(distance)),
    );
    instruction.opcode.emit(m);
    this.#known.uncharged++;
    if (!m.transfer) return this.#follow(node, node.onward!);

    const { condition, target } = m.transfer;
    if (node.callsOut) return this.#call(node, target);
    if (instruction.opcode.flow === "system call") return this.#callKernel(node, target);
    if (instruction.opcode.flow === "system return") return this.#leave(target, Outcome.CARRY_ON);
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
    for (const edge of node.expected) {
      this.#aside(target.eq(this.#at(edge.distance)), false, () => this.#follow(node, edge));
    }
    if (node.instruction.opcode.flow !== "return") return this.#leaveFor(node.depth, target);
    if (node.depth > 0) this.#leaveRarely(node.depth - 1, target);
    else this.#leave(target, Outcome.RETURNED);
  }

  /** A guest's call is a real one, so that the host's own predictor knows where it returns to. */
  #call(node: Node, target: I32): void {
    const { f } = this;
    const { registers, windows } = this.#known;
    const onward = node.onward!;
    this.#known.save();
    const slot = node.taken ? this.#slotFor(node.taken.distance) : this.#slotAt(target);
    this.#fuel.set(this.#exits.call(target, slot));

    // Most functions leave the frame as they found it, and then its windows are still good.
    const [esp, ebp] = [Reg.ESP, Reg.EBP].map((index) => registers.known.values[index]);
    const frame: [number, I32][] = [];
    if (windows.covers(esp)) frame.push([Reg.ESP, esp!.add(node.instruction.size)]);
    if (windows.covers(ebp)) frame.push([Reg.EBP, ebp!]);
    registers.forgetAllBut([]);
    f.block((asExpected) => {
      f.block((otherwise) => {
        f.branchIfRarely(this.#lacksFuel(), otherwise);
        f.branchIfRarely(peek("i32", State.eip).ne(this.#at(onward.distance)), otherwise);
        for (const [index, value] of frame) {
          f.branchIfRarely(registers.current(index).ne(value), otherwise);
        }
        f.branch(asExpected);
      });
      this.#leaveRarely(node.depth, peek("i32", State.eip));
    });
    for (const [index, value] of frame) registers.learn(index, value);
    this.#known.forgetAllBut(frame.map(([index]) => index));
    this.#follow(node, onward);
  }

  /** The regions that wait for this one were made for a process, so no kernel may return to them. */
  #callKernel(node: Node, target: I32): void {
    const { f } = this;
    this.#known.save();
    const slot = regionSlot(keyAt(i32(SUPERVISOR_TLB), target));
    const result = this.#exits.call(target, slot);
    const isAway = peek("i32", State.tlb).ne(this.#tlb);
    f.ifRarely(hasEscaped(result).or(isAway), () => f.return(result.or(Outcome.CARRY_ON)));
    this.#fuel.set(result.and(MAX_FUEL));
    this.#leaveFor(node.depth, f.load("i32", State.eip));
  }

  #follow(source: Node, { node, distance, cold }: Edge): void {
    const depth = node?.depth ?? source.depth - Number(source.instruction.opcode.flow === "return");
    const leave = (): void => this.#leaveFor(depth, this.#at(distance), this.#slotFor(distance));
    if (!node) return cold ? this.#leaveRarely(depth, this.#at(distance)) : leave();
    if (node.order <= source.order) return dominates(node, source) ? this.#repeat(node) : leave();
    if (node.forwardEdges === 1) return this.#emitTree(node);
    const { label, paths } = this.#merges.get(node)!;
    this.#known.save();
    if (node.inLoop) this.#known.registers.sendHome();
    paths.push(this.#known.now);
    this.f.branch(label);
  }

  #repeat(head: Node): void {
    const { label, steady } = this.#loops.get(head)!;
    const { registers } = this.#known;
    this.#known.save();
    const leave = (): void => this.#leaveRarely(head.depth, this.#at(head.distance));
    this.f.ifRarely(this.#lacksFuel(), leave);
    if (this.#stintEnd) this.f.ifRarely(this.#fuel.value.ltS(this.#stintEnd), leave);
    steady.forEach((value, index) => {
      const now = registers.current(index);
      if (value && !areSame(value, now)) this.f.ifRarely(now.ne(value), leave);
    });
    registers.sendHome();
    this.f.branch(label);
  }

  /** Emits a path that branches off for good, and then takes up the main one where it was. */
  #aside(condition: I32, rare: boolean, path: () => void): void {
    const { now, windows } = this.#known;
    const emit = (): void => this.f.deadEnd(() => windows.apart(path));
    if (rare) this.f.ifRarely(condition, emit);
    else this.f.if(condition, emit);
    this.#known.now = now;
  }

  #leave(eip: I32, outcome: number): void {
    this.#known.save();
    leaveRegion(this.f, eip, this.#fuel.value, outcome);
  }

  #leaveRarely(depth: number, target: I32): void {
    this.#known.save();
    this.#exits.rarely(depth, target);
  }

  /** A busy exit has a jump of its own, since hosts predict one best if it has a single target. */
  #leaveFor(depth: number, target: I32, slot?: I32): void {
    if (depth > 0) return this.#leaveRarely(depth, target);
    this.#known.save();
    this.#exits.chain(target, slot);
  }

  #slotAt(eip: I32): I32 {
    return regionSlot(keyAt(this.#tlb, this.#linear(eip)));
  }

  #slotFor(distance: number): I32 {
    const { page, offset } = this.#entry;
    if (this.#pageDistance(distance) !== 0) return this.#slotAt(this.#at(distance));
    return regionSlot(keyOf(page.entryMap, offset + distance));
  }

  /** Another process may have another page here, or this one may have left the TLB. */
  #checkPage(node: Node, distance: number, page: CodePage): void {
    const known = this.#known;
    if (known.pages.includes(this.#pageDistance(distance))) return;
    const eip = this.#at(distance);
    const moved = entryMapOf(this.#tlb, this.#linear(eip)).ne(page.entryMap);
    if (distance === node.distance) {
      this.#aside(moved, true, () => this.#leaveRarely(node.depth, eip));
    } else known.escape(this.#at(node.distance), moved);
    known.pages = [...known.pages, this.#pageDistance(distance)];
  }

  #lacksFuel(): I32 {
    return this.#fuel.value.ltS(peek("i32", State.hotFuel));
  }

  #at(distance: number): I32 {
    return this.#origin.add(distance);
  }

  #linear(eip: I32): I32 {
    return this.#entry.page.mode.segmented ? this.f.let(linearCode(eip)) : eip;
  }

  #pageDistance(distance: number): number {
    return this.#entry.offset + distance >> PAGE_SHIFT;
  }
}
