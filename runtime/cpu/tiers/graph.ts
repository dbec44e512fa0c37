/** A region as a graph. */

import type { CodePage } from "../code-pages.ts";
import type { Instruction } from "../decoder.ts";

export const UNORDERED = -1;
const NONE: readonly never[] = [];

export class Edge {
  /** From the region's entry. */
  readonly distance: number;
  /** Undefined where the edge leaves the region. */
  node: Node | undefined;
  /** The guest has seldom gone this way. */
  cold = false;

  constructor(distance: number) {
    this.distance = distance | 0;
  }
}

export class Node {
  /** To the next instruction: at once, if a branch is not taken, or when a call returns. */
  onward: Edge | undefined;
  /** To a target that is in the instruction. */
  taken: Edge | undefined;
  /** To the targets that a computed one is likely to be. */
  expected: readonly Edge[] = NONE;
  /** It is a call whose function is not part of the region. */
  callsOut = false;

  // `structure` fills in the rest.

  /** Its place in reverse postorder, in which every edge but a loop's goes forwards. */
  order = UNORDERED;
  dominator: Node | undefined;
  forwardEdges = 0;
  /** If it is the head of a loop, the nodes from it to the last that leads back to it. */
  loop: readonly Node[] | undefined;
  inLoop = false;
  /** The nodes that it dominates and that several edges lead to, last first. */
  merges: readonly Node[] = NONE;

  constructor(
    readonly instruction: Instruction,
    readonly distance: number,
    readonly page: CodePage,
    readonly offset: number,
    /** The page that the instruction spills onto. */
    readonly second: CodePage | undefined,
    /** How many calls that were taken in lie between it and the entry. */
    readonly depth: number,
  ) {}
}
