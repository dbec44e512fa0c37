/**
 * Finding the nested blocks and loops that WebAssembly needs, in a region's free-form graph. The
 * method is Norman Ramsey's, from "Beyond Relooper": nest by the dominator tree.
 */

import type { Node } from "./plan.ts";

export interface Shape {
  /** Its place in reverse postorder, in which every edge but a loop's goes forwards. */
  readonly order: number;
  dominator: Shape | undefined;
  forwardEdges: number;
  /** If it is the head of a loop, the nodes from it to the last that leads back to it. */
  loop?: readonly Node[];
  inLoop: boolean;
  /** The nodes that it dominates and that several edges lead to, last first. */
  readonly merges: Node[];
}

function successors({ onward, taken, expected }: Node): Node[] {
  return [taken, onward, ...expected].map((edge) => edge?.node).filter((node) =>
    node !== undefined
  );
}

function reversePostorder(entry: Node): Node[] {
  const seen = new Set<Node>();
  const finished: Node[] = [];
  const visit = (node: Node): void => {
    if (seen.has(node)) return;
    seen.add(node);
    successors(node).forEach(visit);
    finished.push(node);
  };
  visit(entry);
  return finished.reverse();
}

function commonDominator(a: Shape, b: Shape): Shape {
  while (a !== b) {
    if (a.order > b.order) a = a.dominator!;
    else b = b.dominator!;
  }
  return a;
}

export function dominates(above: Shape, below: Shape): boolean {
  return commonDominator(above, below) === above;
}

/**
 * An edge back to a node that does not dominate it is a second way into a loop, which no nesting
 * can express. Such an edge must leave the region.
 */
export function structure(entry: Node): Map<Node, Shape> {
  const nodes = reversePostorder(entry);
  const shapes = nodes.map((_, order): Shape => (
    { order, dominator: undefined, forwardEdges: 0, inLoop: false, merges: [] }
  ));
  const byNode = new Map(nodes.map((node, order) => [node, shapes[order]]));
  for (const [node, from] of byNode) {
    if (from.forwardEdges > 1) from.dominator!.merges.unshift(node);
    for (const successor of successors(node)) {
      const to = byNode.get(successor)!;
      if (to.order > from.order) {
        to.forwardEdges++;
        to.dominator = commonDominator(to.dominator ?? from, from);
      } else if (dominates(to, from)) {
        to.loop = nodes.slice(to.order, from.order + 1);
        for (let order = to.order; order <= from.order; order++) shapes[order].inLoop = true;
      }
    }
  }
  return byNode;
}
