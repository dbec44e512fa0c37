/** Rewrites JavaScript as the body of an async function whose declarations outlive it. */

import {
  type AnyNode,
  type ImportDeclaration,
  type ModuleDeclaration,
  parse,
  type Pattern,
  type Statement,
  type VariableDeclaration,
} from "acorn";

/** The name by which rewritten code reaches its `Helpers`. */
export const HELPERS = "__prompt";

export interface Helpers {
  /** Stands between each `await` and its operand, so that Ctrl-C can cut the wait short. */
  interruptible(value: unknown): Promise<unknown>;
  /** Imports from the current folder. Each of `names` must be an export. */
  load(specifier: string, options?: ImportCallOptions, names?: string[]): Promise<unknown>;
  /** Keeps a `using` value until the prompt closes. */
  use(resource: unknown): unknown;
}

export interface Rewritten {
  /** It assigns to `names`. If its last statement is an expression, it returns `[value]`. */
  readonly body: string;
  readonly names: readonly string[];
}

export function rewrite(code: string): Rewritten {
  const statements = parse(code, { ecmaVersion: "latest", sourceType: "module" }).body;
  const names: string[] = [];
  const hoisted: string[] = [];

  /** The text of a node, with each `await` and `import()` in it redirected. */
  function text(node: AnyNode): string {
    let result = "";
    let position = node.start;
    for (const child of children(node)) {
      // A shorthand property's key and value are the same text.
      if (child.start < position) continue;
      result += code.slice(position, child.start) + text(child);
      position = child.end;
    }
    result += code.slice(position, node.end);
    if (node.type === "ImportExpression") return result.replace("import", `${HELPERS}.load`);
    if (node.type !== "AwaitExpression") return result;
    return `await ${HELPERS}.interruptible(${result.slice("await".length)})`;
  }

  function assignments({ kind, declarations }: VariableDeclaration): string {
    return declarations.map(({ id, init }) => {
      names.push(...boundNames(id));
      if (!init && kind === "var") return "";
      const value = init ? `(${text(init)})` : "undefined";
      return `(${text(id)} = ${kind.endsWith("using") ? `${HELPERS}.use(${value})` : value});`;
    }).join("");
  }

  function statementText(node: Statement | ModuleDeclaration): string {
    switch (node.type) {
      case "VariableDeclaration":
        return assignments(node);
      case "ClassDeclaration":
        names.push(node.id.name);
        return `${node.id.name} = ${text(node)};`;
      case "FunctionDeclaration":
        names.push(node.id.name);
        hoisted.push(`${node.id.name} = ${text(node)};`);
        return "";
      case "ImportDeclaration":
        names.push(...node.specifiers.map(({ local }) => local.name));
        return importText(node, text);
      case "ExportNamedDeclaration":
        return node.declaration ? statementText(node.declaration) : "";
      case "ExpressionStatement": {
        const { expression } = node;
        // `a = 1` declares `a`, as it would at other prompts.
        if (expression.type === "AssignmentExpression" && expression.operator === "=") {
          names.push(...boundNames(expression.left));
        }
        return `${node === statements.at(-1) ? "return " : ""}[(${text(expression)})];`;
      }
      default:
        return `${text(node)};`;
    }
  }

  const body = statements.map(statementText);
  return { body: [...hoisted, ...body].join("\n"), names };
}

function importText(node: ImportDeclaration, text: (node: AnyNode) => string): string {
  const wanted = node.specifiers.map((specifier) => {
    if (specifier.type === "ImportNamespaceSpecifier") return undefined;
    if (specifier.type === "ImportDefaultSpecifier") return "default";
    const { imported } = specifier;
    return imported.type === "Identifier" ? imported.name : String(imported.value);
  });
  const options = `{ with: { ${node.attributes.map(text).join(", ")} } }`;
  const required = JSON.stringify(wanted.filter(Boolean));
  const loaded = `(await ${HELPERS}.load(${text(node.source)}, ${options}, ${required}))`;
  const bindings = node.specifiers.map(({ local }, index) =>
    `${local.name} = ${loaded}${wanted[index] ? `[${JSON.stringify(wanted[index])}]` : ""};`
  );
  return bindings.join("") || `${loaded};`;
}

function boundNames(pattern: Pattern | null): string[] {
  switch (pattern?.type) {
    case "Identifier":
      return [pattern.name];
    case "ArrayPattern":
      return pattern.elements.flatMap(boundNames);
    case "ObjectPattern":
      return pattern.properties.flatMap((p) => boundNames(p.type === "Property" ? p.value : p));
    case "AssignmentPattern":
      return boundNames(pattern.left);
    case "RestElement":
      return boundNames(pattern.argument);
    default:
      return [];
  }
}

/** In source order; of two that start together, the longer first. */
function children(node: AnyNode): AnyNode[] {
  return Object.values(node).flat()
    .filter((value): value is AnyNode => typeof value?.type === "string")
    .sort((a, b) => a.start - b.start || b.end - a.end);
}
