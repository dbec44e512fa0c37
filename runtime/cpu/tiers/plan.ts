/**
 * Choosing a region: the instructions that will be compiled together, and the edges between them.
 * It grows from one hot block along the paths that the cold tier has seen run, and takes small
 * functions in whole. Addresses are distances from its entry, so it can run wherever it is mapped.
 */

import type { CodePage } from "../code-pages.ts";
import type { Core } from "../core.ts";
import { Draft } from "../decoder.ts";

import { PAGE_MASK, PAGE_SIZE } from "../x86.ts";
import type { Blocks } from "./blocks.ts";
import { keyOf, MAX_REGION_INSTRUCTIONS } from "./calling.ts";
import { decodeAcross, decodeAt } from "./fetch.ts";
import { Edge, Node } from "./graph.ts";

const MAX_INLINED_INSTRUCTIONS = 48;
const MAX_INLINING_DEPTH = 2;
/** A block joins a region once it has run this share of what makes a block hot. */
const WARM_SHARE = 1 / 8;

/** Where an edge waits to be followed. */
interface Lead {
  readonly edge: Edge;
  readonly runs: number;
  /** The start of the decoded block that the edge lies in. */
  readonly blockAt: number;
}

/** One function's instructions, or one inlined copy of them. */
interface Body {
  readonly nodes: Map<number, Node>;
  readonly depth: number;
  /** Shared by all its returns. */
  readonly returns?: Edge;
}

function edgeAfter({ distance, instruction }: Node): Edge {
  return new Edge(distance + instruction.length);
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
    const leads: Lead[] = [{ edge: entry, runs: Infinity, blockAt: entry.distance }];
    let fitted = true;
    for (let lead; (lead = leads.pop());) {
      const { edge } = lead;
      edge.cold = lead.runs < Math.floor(this.blocks.threshold * WARM_SHARE);
      edge.node = body.nodes.get(edge.distance);
      if (edge.node || edge.cold) continue;
      if (this.nodes.length >= limit) fitted = false;
      else edge.node = this.#decode(edge.distance, body.depth);
      if (!edge.node) continue;
      this.nodes.push(edge.node);
      body.nodes.set(edge.distance, edge.node);
      if (!edge.node.instruction.opcode.flow) {
        const onward = edge.node.onward = edgeAfter(edge.node);
        leads.push({ edge: onward, runs: Infinity, blockAt: lead.blockAt });
        continue;
      }
      for (const next of this.#connect(edge.node, lead.blockAt, body, limit)) {
        leads.push({ edge: next, runs: this.#runs(next.distance), blockAt: next.distance });
      }
      leads.sort((a, b) => a.runs - b.runs);
    }
    return fitted;
  }

  /** Gives a transfer of control its edges, and returns those that are to be followed in `body`. */
  #connect(node: Node, blockAt: number, body: Body, limit: number): readonly Edge[] {
    const { opcode: { flow }, immediate, size } = node.instruction;
    const onward = edgeAfter(node);
    // A 16-bit target wraps, so it is not at a fixed distance.
    if (size !== 4) return flow === "branch" ? [node.onward = onward] : [];
    const taken = new Edge(onward.distance + immediate);
    switch (flow) {
      case "branch":
        return [node.taken = taken, node.onward = onward];
      case "jump":
        return [node.taken = taken];
      case "return":
        if (body.returns) node.expected = [body.returns];
        return [];
      case "system call":
      case "system return":
        return [];
      case "indirect jump":
        return node.expected = this.#likelyTargets(node, blockAt);
      case "call":
        node.taken = taken;
        // A call to the next instruction only learns its address.
        if (immediate === 0) return [taken];
        if (this.#inline(taken, body, onward, limit)) return [onward];
    }
    node.callsOut = true;
    return [node.onward = onward];
  }

  #likelyTargets(jump: Node, blockAt: number): Edge[] {
    const block = this.#blockAt(blockAt);
    const distances = block ? this.blocks.jumpDistances(block) : [];
    return distances.map((distance) => new Edge(jump.distance + distance));
  }

  #inline(entry: Edge, caller: Body, returns: Edge, limit: number): boolean {
    if (caller.depth === MAX_INLINING_DEPTH) return false;
    const start = this.nodes.length;
    const callee = { nodes: new Map(), depth: caller.depth + 1, returns };
    const fitted = this.grow(callee, entry, Math.min(limit, start + MAX_INLINED_INSTRUCTIONS));
    if (fitted && this.nodes.slice(start).some(({ expected }) => expected.includes(returns))) {
      return true;
    }
    this.nodes.length = start;
    entry.node = undefined;
    return false;
  }

  /** Only a page that is in the TLB will do, since a look at the page tables might fault. */
  #pageAt(distance: number): CodePage | undefined {
    const { code, tlb, state } = this.core;
    return code.pageWithMap(tlb.entryMap((this.linear + distance) >>> 0, state.isUser));
  }

  #blockAt(distance: number): number {
    const page = this.#pageAt(distance);
    return page ? this.blocks.find(keyOf(page.entryMap, this.linear + distance & PAGE_MASK)) : 0;
  }

  /** How often the block here has run in the cold tier. */
  #runs(distance: number): number {
    const block = this.#blockAt(distance);
    return block && this.blocks.get(block, "runs");
  }

  #decode(distance: number, depth: number): Node | undefined {
    const page = this.#pageAt(distance);
    if (!page) return undefined;
    const offset = this.linear + distance & PAGE_MASK;
    let instruction = decodeAt(this.core, page, offset, new Draft());
    const second = instruction ? undefined : this.#pageAt(distance + PAGE_SIZE);
    if (second) instruction = decodeAcross(this.core, page, offset, second);
    if (!instruction || instruction.opcode.flow === "system") return undefined;
    return new Node(instruction, distance, page, offset, second, depth);
  }
}

/** The entry of the region at a linear address, if that can be compiled. */
export function planRegion(core: Core, blocks: Blocks, linear: number): Node | undefined {
  const planner = new Planner(core, blocks, linear);
  planner.grow({ nodes: new Map(), depth: 0 }, new Edge(0), MAX_REGION_INSTRUCTIONS);
  return planner.nodes[0];
}
