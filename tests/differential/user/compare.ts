/** Runs groups of cases on the host and on each tier, and describes where they differ. */

import assert from "node:assert/strict";
import { hex } from "../../../runtime/format.ts";
import { scratchFolder } from "../../support/tools.ts";
import { seed, TIERS } from "../settings.ts";
import { listing } from "./disassembly.ts";
import { Guest } from "./guest.ts";
import { buildRunner, runOnHost } from "./host.ts";
import {
  type Case,
  type Changes,
  fromBytes,
  Fx,
  type Group,
  type Input,
  type Outcome,
  REGISTERS,
  SEGMENTS,
  Vector,
} from "./state.ts";
import { ARENA, BACKGROUND } from "./world.ts";

const CASES_PER_BATCH = 4000;
const FAILURES_SHOWN = 25;

/** What a group's cases did, for a test to check that they did enough. */
export interface Tally {
  /** Cases that ran to an int3. */
  completed: number;
  /** With a warm TLB on the hot tier: instructions, and those of them that ran compiled. */
  retired: number;
  retiredHot: number;
}

/** Fails if any case differs. */
export async function compareWithHost(groups: Iterable<Group>): Promise<Map<string, Tally>> {
  await using stack = new AsyncDisposableStack();
  const runner = `${stack.use(await scratchFolder()).path}/runner`;
  await buildRunner(runner);
  const guests = [];
  for (const tier of TIERS) guests.push(stack.use(await Guest.create(tier)));
  const tallies = new Map<string, Tally>();
  const failures = new Map<string, string>();

  for (const batch of batches(groups)) {
    const outcomes = (await runOnHost(runner, batch.flatMap((group) => group.cases))).values();
    for (const { name, cases } of batch) {
      const tally = { completed: 0, retired: 0, retiredHot: 0 };
      tallies.set(name, tally);
      for (const subject of cases) {
        const host = outcomes.next().value!;
        const problem = check(subject, host, guests, tally);
        if (problem && !failures.has(name)) {
          failures.set(name, report(name, subject, host, problem));
        }
      }
    }
  }
  if (failures.size) {
    const shown = [...failures.values()].slice(0, FAILURES_SHOWN).join("\n\n");
    assert.fail(
      `${failures.size} differ from the host: ${[...failures.keys()].join(" ")}\n\n${shown}`,
    );
  }
  return tallies;
}

function* batches(groups: Iterable<Group>): Generator<Group[]> {
  let batch: Group[] = [];
  let size = 0;
  for (const group of groups) {
    batch.push(group);
    size += group.cases.length;
    if (size < CASES_PER_BATCH) continue;
    yield batch;
    [batch, size] = [[], 0];
  }
  yield batch;
}

/** Returns the lines that describe the first run to go wrong. */
function check(subject: Case, host: Outcome, guests: Guest[], tally: Tally): string[] | undefined {
  if (host.vector === Vector.BP) tally.completed++;
  let retiredFirst: number | undefined;
  for (const [index, tier] of TIERS.entries()) {
    for (const tlb of ["empty", "warm"]) {
      const heading = `on the ${tier} tier, TLB ${tlb}:`;
      try {
        const { outcome, retired, retiredHot } = guests[index].run(subject, tlb === "empty");
        subject.excuse(host, outcome);
        if (!same(host, outcome)) return [heading, ...differences(host, outcome)];
        if (retired !== (retiredFirst ??= retired)) {
          return [heading, `retired ${retired} instructions, and ${retiredFirst} in the first run`];
        }
        if (tier === "hot" && tlb === "warm") {
          tally.retired += retired;
          tally.retiredHot += retiredHot;
        }
      } catch (error) {
        return [heading, ...String((error as Error).stack ?? error).split("\n")];
      }
    }
  }
}

function same(a: Outcome, b: Outcome): boolean {
  const equal = (x: ArrayLike<number>, y: ArrayLike<number>) => {
    for (let index = 0; index < x.length; index++) if (x[index] !== y[index]) return false;
    return true;
  };
  return a.eip === b.eip && a.eflags === b.eflags && a.vector === b.vector &&
    a.errorCode === b.errorCode && a.address === b.address && equal(a.registers, b.registers) &&
    equal(a.selectors, b.selectors) && equal(a.fx, b.fx) && a.memory.size === b.memory.size &&
    a.memory.entries().every(([place, value]) => b.memory.get(place) === value);
}

type Fields = [name: string, value: string][];

function integerFields({ registers, eip, eflags }: Input | Outcome, selectors: number[]): Fields {
  const values = [...registers, eip, eflags, ...selectors];
  return [...REGISTERS, "eip", "eflags", ...SEGMENTS].map((name, at) => [name, hex(values[at])]);
}

function floatFields(fx: Uint8Array): Fields {
  const field = (name: string, offset: number, length: number): Fields[0] => [
    name,
    fromBytes(fx, offset, length).toString(16).padStart(2 * length, "0"),
  ];
  const eight = (name: string, start: number, length: number) =>
    Array.from({ length: 8 }, (_, index) => field(name + index, start + 16 * index, length));
  return [
    field("fcw", Fx.control, 2),
    field("fsw", Fx.status, 2),
    field("tags", Fx.tags, 2),
    field("mxcsr", Fx.mxcsr, 4),
    ...eight("st", Fx.st, 10),
    ...eight("xmm", Fx.xmm, 16),
  ];
}

/** The runs of neighbouring `places`, each with its bytes in `memory`. */
function memoryFields(memory: Changes, places: number[]): Fields {
  const fields: Fields = [];
  places.sort((a, b) => a - b).forEach((place, index) => {
    if (places[index - 1] !== place - 1) fields.push([`[${hex(ARENA + place)}]`, ""]);
    fields.at(-1)![1] += Uint8Array.of(memory.get(place) ?? BACKGROUND[place]).toHex();
  });
  return fields;
}

function trapFields({ vector, errorCode, address }: Outcome): Fields {
  return [["vector", `${vector}`], ["error code", hex(errorCode)], ["cr2", hex(address)]];
}

function differences(host: Outcome, ours: Outcome): string[] {
  const places = [...new Set([...host.memory.keys(), ...ours.memory.keys()])]
    .filter((place) => host.memory.get(place) !== ours.memory.get(place));
  const [expected, actual] = [host, ours].map((outcome) => [
    ...trapFields(outcome),
    ...integerFields(outcome, outcome.selectors),
    ...floatFields(outcome.fx),
    ...memoryFields(outcome.memory, places),
  ]);
  return expected.flatMap(([name, value], index) =>
    value === actual[index][1] ? [] : [`  ${name}: host ${value}, ours ${actual[index][1]}`]
  );
}

function report(name: string, { code, input }: Case, host: Outcome, problem: string[]): string {
  const line = (fields: Fields) => fields.map((field) => field.join("=")).join(" ");
  const text = listing(code.bytes, code.bits, (input.segments[1].base ? 0 : ARENA) + code.place);
  const usesFloat = text.some((instruction) =>
    / f[a-z2]{2}|mm|mxcsr|wait/.test(instruction.slice(24))
  );
  return [
    `DIFF_SEED=${seed} DIFF_ONLY='^${name}$' (${code.bits}-bit code)`,
    ...text,
    line(integerFields(input, input.segments.map((segment) => segment.selector))),
    ...usesFloat ? [line(floatFields(input.fx))] : [],
    line(memoryFields(input.memory, [...input.memory.keys()])),
    `the host stopped at ${hex(host.eip)} with ${line(trapFields(host))}`,
    ...problem,
  ].join("\n  ");
}
