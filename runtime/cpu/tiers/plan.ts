/**
 * Choosing a region: the instructions that will be compiled together, and the edges between them.
 * It grows from one hot block along the paths that the cold tier has seen run, and takes small
 * functions in whole. Addresses are distances from its entry, so it runs wherever it is mapped.
 */

import type { CodePage } from "../code-pages.ts";
import type { Core } from "../core.ts";
import type { Instruction } from "../decoder.ts";
import { PAGE_MASK, PAGE_SIZE } from "../x86.ts";
import type { Blocks } from "./blocks.ts";
import { keyOf, MAX_REGION_INSTRUCTIONS } from "./calling.ts";
import { decodeAt } from "./fetch.ts";

const MAX_INLINED_INSTRUCTIONS = 48;
const MAX_INLINING_DEPTH = 2;
/** A block joins a region once it has run this share of what makes a block hot. */
const WARM_SHARE = 1 / 16;

export interface Edge {
  readonly distance: number;
  /** Undefined where the edge leaves the region. */
  node?: Node;
}

export interface Node {
  readonly instruction: Instruction;
  readonly distance: number;
  readonly page: CodePage;
  readonly offset: number;
  /** The page that the instruction spills onto. */
  readonly second?: CodePage;
  /** To the next instruction. */
  onward?: Edge;
  /** To the target: the one it is sure to have, or for a return the one it is expected to have. */
  taken?: Edge;
}

/** One function's instructions, or one inlined copy of them. */
interface Body {
  readonly nodes: Map<number, Node>;
  readonly depth: number;
  /** Shared by all its returns. */
  readonly returns?: Edge;
}

class Planner {
  readonly nodes: Node[] = [];

  constructor(
    private readonly core: Core,
    private readonly blocks: Blocks,
    private readonly linear: number,
  ) {}

  /** Follows `entry` until `limit` nodes exist, hottest edges first. Returns whether all fitted. */
  grow(body: Body, entry: Edge, limit: number): boolean {
    const frontier = [{ edge: entry, runs: Infinity }];
    const reach = (edge: Edge, runs = this.#runs(edge.distance)): void => {
      edge.node = body.nodes.get(edge.distance);
      if (edge.node) return;
      const before = frontier.findIndex((other) => other.runs > runs);
      frontier.splice(before < 0 ? frontier.length : before, 0, { edge, runs });
    };
    const warm = Math.floor(this.blocks.threshold * WARM_SHARE);
    let fitted = true;
    for (let next; (next = frontier.pop());) {
      const { edge, runs } = next;
      edge.node = body.nodes.get(edge.distance);
      if (edge.node || runs < warm) continue;
      if (this.nodes.length >= limit) fitted = false;
      else edge.node = this.#decode(edge.distance);
      if (!edge.node) continue;
      this.nodes.push(edge.node);
      body.nodes.set(edge.distance, edge.node);
      this.#connect(edge.node, body, limit, reach);
    }
    return fitted;
  }

  #connect(
    node: Node,
    body: Body,
    limit: number,
    reach: (edge: Edge, runs?: number) => void,
  ): void {
    const { opcode: { flow }, length, immediate, size } = node.instruction;
    const onward = { distance: node.distance + length | 0 };
    if (!flow) return reach(node.onward = onward, Infinity);
    if (flow === "branch") reach(node.onward = onward);
    // A 16-bit target wraps, so it is not at a fixed distance.
    if (flow === "indirect" || size !== 4) return;
    if (flow === "return") return void (node.taken = body.returns);

    node.taken = { distance: onward.distance + immediate | 0 };
    // A call to the next instruction only learns its address.
    if (flow !== "call" || immediate === 0) reach(node.taken);
    else if (this.#inline(node.taken, body, onward, limit)) reach(onward);
  }

  #inline(entry: Edge, caller: Body, returns: Edge, limit: number): boolean {
    if (caller.depth === MAX_INLINING_DEPTH || this.#runs(entry.distance) < 0) return false;
    const start = this.nodes.length;
    const callee = { nodes: new Map(), depth: caller.depth + 1, returns };
    const fitted = this.grow(callee, entry, Math.min(limit, start + MAX_INLINED_INSTRUCTIONS));
    if (fitted && this.nodes.slice(start).some(({ taken }) => taken === returns)) return true;
    this.nodes.length = start;
    entry.node = undefined;
    return false;
  }

  /** Only a page that is in the TLB will do, since a look at the page tables might fault. */
  #pageAt(distance: number): CodePage | undefined {
    const { code, tlb, state } = this.core;
    return code.pageWithMap(tlb.entryMap((this.linear + distance) >>> 0, state.isUser));
  }

  /** How often the block here has run cold, or -1 if its page is out of reach. */
  #runs(distance: number): number {
    const page = this.#pageAt(distance);
    if (!page) return -1;
    const block = this.blocks.find(keyOf(page.entryMap, this.linear + distance & PAGE_MASK));
    return block && this.blocks.get(block, "runs") >>> 0;
  }

  #decode(distance: number): Node | undefined {
    const page = this.#pageAt(distance);
    if (!page) return undefined;
    const offset = this.linear + distance & PAGE_MASK;
    let instruction = decodeAt(this.core, page, offset);
    const second = instruction ? undefined : this.#pageAt(distance + PAGE_SIZE);
    if (second) instruction = decodeAt(this.core, page, offset, second);
    if (!instruction || instruction.opcode.flow === "system") return undefined;
    return { instruction, distance, page, offset, second, onward: undefined, taken: undefined };
  }
}

/** The nodes of the region at a linear address, its entry first. None if it cannot be compiled. */
export function planRegion(core: Core, blocks: Blocks, linear: number): Node[] {
  const planner = new Planner(core, blocks, linear);
  planner.grow({ nodes: new Map(), depth: 0 }, { distance: 0 }, MAX_REGION_INSTRUCTIONS);
  return planner.nodes;
}
