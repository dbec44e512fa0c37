/** Turns a device's problems into findings, and counts those that repeat. */

import type { Finding, Machine } from "../../runtime/machine.ts";
import type { Problem, Rule } from "./definition.ts";
import { RULES } from "./rules.ts";

/** The part of the service `symbols` that names the guest's place. */
interface Symbols {
  describeCaller(): string | undefined;
}

/** Rules that come from a device's code, and not its table, are taken at their word. */
const UNLISTED: Pick<Rule, "level"> = { level: "fatal" };

export class Checker {
  constructor(
    private readonly vm: Machine,
    private readonly device: string,
    private readonly ownRules: Readonly<Record<string, Rule>>,
    /** The section for this device's transport and layout, if it is not the table's. */
    private readonly sectionOf: (rule: string) => string | undefined,
  ) {}

  levelOf(rule: string): Rule["level"] {
    return (this.#rule(rule) ?? UNLISTED).level;
  }

  /** The problem's own words, and then the section and the advice of its rule. */
  explain({ rule: id, message }: Problem): string {
    const rule = this.#rule(id);
    if (!rule) return message;
    return `${message} (virtio 1.2, section ${this.sectionOf(id) ?? rule.section}). ${rule.advice}`;
  }

  /** A finding about the guest as it is now. */
  finding(severity: Finding["severity"], { rule, queue, message }: Problem): Finding {
    const { vm, device } = this;
    const knowsSymbols = vm.modules.some(({ provides }) => provides.includes("symbols"));
    const symbol = knowsSymbols ? vm.service<Symbols>("symbols").describeCaller() : undefined;
    return { severity, rule, device, queue, message, eip: vm.regs.eip, ...symbol && { symbol } };
  }

  /** The finding that `record` made of a problem like this one. */
  recorded({ rule, queue }: Problem): Finding | undefined {
    return this.vm.findings.find((found) =>
      found.rule === rule && found.queue === queue && found.device === this.device
    );
  }

  record(problem: Problem, level: Rule["level"]): void {
    const earlier = this.recorded(problem);
    if (earlier) return void Object.assign(earlier, { count: (earlier.count ?? 1) + 1 });
    const severity = level === "warning" ? level : "error";
    const finding = this.finding(severity, { ...problem, message: this.explain(problem) });
    this.vm.report({ ...finding, count: 1 });
  }

  #rule(id: string): Rule | undefined {
    const table = Object.hasOwn(this.ownRules, id) ? this.ownRules : RULES as typeof this.ownRules;
    return Object.hasOwn(table, id) ? table[id] : undefined;
  }
}
