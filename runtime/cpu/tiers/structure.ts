/**
 * Finding the nested blocks and loops that WebAssembly needs, in a region's free-form graph. The
 * method is Norman Ramsey's, from "Beyond Relooper": nest by the dominator tree.
 */

import { type Node, UNORDERED } from "./graph.ts";

function forEachSuccessor({ onward, taken, expected }: Node, visit: (node: Node) => void): void {
  if (taken?.node) visit(taken.node);
  if (onward?.node) visit(onward.node);
  for (const { node } of expected) if (node) visit(node);
}

function reversePostorder(entry: Node): Node[] {
  const finished: Node[] = [];
  const visit = (node: Node): void => {
    if (node.order !== UNORDERED) return;
    node.order = 0;
    forEachSuccessor(node, visit);
    finished.push(node);
  };
  visit(entry);
  finished.reverse().forEach((node, order) => node.order = order);
  return finished;
}

function commonDominator(a: Node, b: Node): Node {
  while (a !== b) {
    if (a.order > b.order) a = a.dominator!;
    else b = b.dominator!;
  }
  return a;
}

export function dominates(above: Node, below: Node): boolean {
  return commonDominator(above, below) === above;
}

/**
 * An edge back to a node that does not dominate it is a second way into a loop, which no nesting
 * can express. Such an edge must leave the region. Gives the nodes in order.
 */
export function structure(entry: Node): Node[] {
  const nodes = reversePostorder(entry);
  for (const from of nodes) {
    if (from.forwardEdges > 1) from.dominator!.merges = [from, ...from.dominator!.merges];
    forEachSuccessor(from, (to) => {
      if (to.order > from.order) {
        to.forwardEdges++;
        to.dominator = commonDominator(to.dominator ?? from, from);
      } else if (dominates(to, from)) {
        to.loop = nodes.slice(to.order, from.order + 1);
        for (const node of to.loop) node.inLoop = true;
      }
    });
  }
  return nodes;
}
