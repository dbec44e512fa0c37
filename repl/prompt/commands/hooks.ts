/** Commands that stop or follow the guest when something happens. */

import type { Hook, Vm, WatchOptions } from "../../../mod.ts";
import { traceTopics } from "../tracer.ts";
import { counted, table } from "../views/layout.ts";
import { type Commands, type Context, firstIsSymbol } from "./command.ts";

const WATCH_WORDS = new Map<string, WatchOptions>([
  ["write", { access: "write" }],
  ["read", { access: "read" }],
  ["any", { access: "any" }],
  ["physical", { space: "physical" }],
]);

const NO_TEST = "a test follows if, as in: break page_in if eax == 1";

export const HOOKS: Commands = {
  break: {
    usage: "[ADDRESS] [if TEST...]",
    summary: "pause at ADDRESS; alone, list what is set",
    choices: firstIsSymbol,
    run(context, place, ...rest) {
      const { vm, expressions } = context;
      if (place === undefined) return listHooks(vm);
      const [extra, condition] = splitCondition(context, rest);
      if (extra.length > 0) throw new SyntaxError(NO_TEST);
      return vm.breakpoint(expressions.place(place), { condition }).description;
    },
  },
  watch: {
    usage: "ADDRESS [LENGTH] [HOW...]",
    summary: "pause at a write; HOW is read, any, physical or if TEST",
    choices: (vm, earlier, start) =>
      earlier.length > 0 ? [...WATCH_WORDS.keys()] : firstIsSymbol(vm, earlier, start),
    run(context, place, ...rest) {
      const { vm, expressions } = context;
      const [words, condition] = splitCondition(context, rest);
      const options = Object.assign({ condition }, ...words.map((word) => WATCH_WORDS.get(word)));
      const [length] = words.filter((word) => !WATCH_WORDS.has(word))
        .map((word) => expressions.number(word));
      return vm.watch(expressions.place(place), length, options).description;
    },
  },
  delete: {
    usage: "[NUMBER]",
    summary: "remove a breakpoint or a watchpoint, or all of them",
    typeScript: /[.[]/,
    choices: (vm) => vm.hooks.list().map(({ id }) => String(id)),
    run({ vm }, number) {
      const hooks = vm.hooks.list().filter(({ id }) => number === undefined || id === +number);
      if (hooks.length === 0 && number !== undefined) {
        throw new RangeError(`nothing has the number ${number}; break lists what is set`);
      }
      for (const hook of hooks) hook[Symbol.dispose]();
    },
  },
  trace: {
    usage: "[WHAT...]",
    summary: "follow the rings, or a device, hypercalls, traps, …; off ends",
    choices: (vm) => [...traceTopics(vm), "off"],
    run({ tracer }, ...topics) {
      if (topics.includes("off")) return tracer.follow([]);
      tracer.follow(topics.length > 0 ? topics : ["virtio"]);
    },
  },
};

function splitCondition(
  { expressions }: Context,
  words: readonly string[],
): [before: readonly string[], condition?: () => unknown] {
  const at = words.indexOf("if");
  if (at < 0) return [words];
  if (at === words.length - 1) throw new SyntaxError(NO_TEST);
  return [words.slice(0, at), expressions.compile(words.slice(at + 1).join(" "))];
}

function listHooks(vm: Vm): string {
  const row = ({ description, hits }: Hook): string[] => [description, counted(hits, "hit")];
  return table(vm.hooks.list().map(row)) || "no breakpoints or watchpoints";
}
