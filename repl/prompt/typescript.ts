/** From what was typed to JavaScript, or to the finding that more lines must follow. */

import { stripTypeScriptTypes } from "node:module";
import { errorMessage } from "../text.ts";

/** Spaces and comments only; the last comment may be open. */
const NO_MORE_CODE = /^(?:\s|\/\/.*(?:\n|$)|\/\*(?:(?!\*\/)[^])*(?:\*\/|$))*$/;

/** Returns undefined if `source` is unfinished, and throws a SyntaxError if it is wrong. */
export function toJavaScript(source: string): string | undefined {
  // At a prompt, braces are more often an object than a block.
  const asObject = `(${source}\n)`;
  const code = /^\s*\{/.test(source) && complaint(asObject) === undefined ? asObject : source;
  const problem = complaint(code);
  if (isUnfinished(code, problem)) return undefined;
  if (problem) throw new SyntaxError(problem.split("\n")[0].replace(/^SyntaxError: /, ""));
  try {
    return stripTypeScriptTypes(code);
  } catch {
    // Enums and the like need more than stripping. That drops unused imports, so it comes second.
    return stripTypeScriptTypes(code, { mode: "transform" });
  }
}

function complaint(source: string): string | undefined {
  try {
    stripTypeScriptTypes(source, { mode: "transform" });
  } catch (error) {
    return errorMessage(error);
  }
}

function isUnfinished(source: string, problem: string | undefined): boolean {
  // The parser lets a comment run to the end of the text.
  if (problem === undefined) return source.includes("/*") && !complaint(`${source}\n*/`);
  if (problem.startsWith("SyntaxError: Unterminated template")) return true;
  // The parser counts columns as they are displayed, so it is asked about plain characters.
  const plain = source.replaceAll("\t", " ").replace(/[^\n -~]/g, "x");
  const [, line, column] = /:(\d+):(\d+)\s*$/.exec(complaint(plain) ?? "") ?? [];
  if (line === undefined) return false;
  const rest = plain.split("\n").slice(Number(line) - 1).join("\n").slice(Number(column) - 1);
  return NO_MORE_CODE.test(rest);
}
