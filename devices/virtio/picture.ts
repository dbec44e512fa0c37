/** A queue drawn as a ring, with its chains, in HTML that needs no script and no style sheet. */

import { hex } from "../../runtime/format.ts";
import type { ChainInfo, QueueInfo, Slot } from "../../runtime/machine.ts";
import { slotsOf } from "./slots.ts";

/** The colours stay apart for the colour-blind. */
const STATES = {
  pending: { label: "pending", colour: "#e69f00" },
  inFlight: { label: "in flight", colour: "#0072b2" },
  used: { label: "used", colour: "#009e73" },
} as const;
const BROKEN_COLOUR = "#c1121f";
const EMPTY_COLOUR = "#8884";

const RADIUS = 72;
const THICKNESS = 22;
/** The slots of a larger ring are too thin to draw one by one. */
const MOST_SLOTS_APART = 64;
/** The part of a slot that is left blank, between it and the next. */
const GAP = 0.12;
/** Of each state's chains, and of each chain's buffers. */
const MOST_LISTED = 32;

const POINTERS = {
  avail: { state: "pending", y: -10, shape: "M0 -84 l-9 -15 h18 z" },
  used: { state: "used", y: 12, shape: "M0 -60 l-9 14 h18 z" },
} as const;

/** Text that is safe to put in a page. Only `markup` makes it. */
class Markup {
  constructor(readonly text: string) {}
}

type Part = string | number | Markup | Part[];

/** Escapes every string put into it: a summary may quote the guest. */
function markup(template: TemplateStringsArray, ...parts: Part[]): Markup {
  const escaped = (part: Part): string => {
    if (part instanceof Markup) return part.text;
    if (Array.isArray(part)) return part.map(escaped).join("");
    return String(part)
      .replace(/[\p{Cc}\p{Bidi_Control}]/gu, "\ufffd")
      .replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);
  };
  return new Markup(String.raw({ raw: template }, ...parts.map(escaped)));
}

/** Each chain's arc and its entry in the list share a `data-chain`, which lasts as its state does. */
export function pictureOf(title: string, info: QueueInfo): string {
  const listed = new Map<ChainInfo, string>();
  // Buffers that merely wait to be filled are the least news, so they come last.
  const isNews = info.pending.some(({ broken, buffers }) => broken || !buffers[0]?.writable);
  const order: Slot["state"][] = isNews
    ? ["inFlight", "pending", "used"]
    : ["inFlight", "used", "pending"];
  const sections = order.map((state) => {
    const isUsed = state === "used";
    const chains = isUsed ? info.used.toReversed() : info[state];
    if (chains.length === 0) return markup`<div></div>`;
    const count = isUsed ? info.counts.used : chains.length;
    const entries = some(chains, (chain, index) => {
      const key = `${state}-${isUsed ? count - index : chain.head}`;
      listed.set(chain, key);
      return entry(key, chain);
    });
    const { label, colour } = STATES[state];
    const swatch = markup`<span style="color: ${colour}">■</span>`;
    return markup`<div><b>${swatch} ${count} ${label}</b>${entries}</div>`;
  });
  const caption = markup`<figcaption><b>${title}</b></figcaption>`;
  const list = markup`<div class="chains">${sections}</div>`;
  return markup`<figure>${caption}${ring(info, listed)}${list}</figure>`.text;
}

function ring(info: QueueInfo, listed: ReadonlyMap<ChainInfo, string>): Markup {
  const { layout, size, ready } = info;
  const label = `${layout} ring of ${size}`;
  const inside = ready
    ? [
      markup`<g>${arcs(info, listed)}</g>`,
      pointer(info, "avail"),
      pointer(info, "used"),
      markup`<text y="32" font-size="13">${layout} ${size}</text>`,
    ]
    : markup`<text y="6">not ready</text>`;
  return markup`<svg viewBox="-100 -100 200 200" width="200" role="img" aria-label="${label}"
    fill="currentColor" font-family="sans-serif" font-size="18" text-anchor="middle">${[
    band(size || 1, EMPTY_COLOUR, size <= MOST_SLOTS_APART ? `${1 - GAP} ${GAP}` : "none"),
    inside,
  ]}</svg>`;
}

/** A circle that starts at the top, and whose `dashes` are measured in slots. */
function band(size: number, colour: string, dashes: string, key = ""): Markup {
  return markup`<circle r="${RADIUS}" fill="none" stroke="${colour}" stroke-width="${THICKNESS}"
    transform="rotate(-90)" pathLength="${size}" stroke-dasharray="${dashes}" data-chain="${key}"/>`;
}

/** One for each listed chain. The others run together, so that a huge ring stays small. */
function arcs(info: QueueInfo, listed: ReadonlyMap<ChainInfo, string>): Markup[] {
  const runs: { start: number; end: number; colour: string; key: string | undefined }[] = [];
  slotsOf(info).forEach((slot, index) => {
    if (!slot) return;
    const key = listed.get(slot.chain);
    const colour = key && slot.chain.broken ? BROKEN_COLOUR : STATES[slot.state].colour;
    const last = runs.at(-1);
    if (last?.end === index && last.key === key && last.colour === colour) last.end++;
    else runs.push({ start: index, end: index + 1, colour, key });
  });
  return runs.map(({ start, end, colour, key }) =>
    band(info.size, colour, `0 ${start} ${end - start - GAP} ${info.size}`, key)
  );
}

/** The driver's index points in from outside, and the device's out from inside. */
function pointer(info: QueueInfo, name: "avail" | "used"): Markup {
  const { state, y, shape } = POINTERS[name];
  const index = info[`${name}Index`];
  const degrees = Math.round(360 * (index % info.size) / info.size);
  return markup`<path class="${name}" d="${shape}" fill="${STATES[state].colour}"
    transform="rotate(${degrees})"/><text y="${y}" font-weight="bold">${name} ${index}</text>`;
}

function entry(key: string, chain: ChainInfo): Markup {
  const { head, summary, buffers, indirect, broken, fault, written } = chain;
  const notes = [
    ...some(
      buffers,
      ({ address, length, writable }) =>
        markup`<div>${hex(address, 8)} ${writable ? "write" : "read"} ${length}</div>`,
    ),
    ...[
      indirect && "in an indirect table",
      broken && `breaks ${broken}`,
      fault && `fault: ${fault}`,
      written !== undefined && `used length ${written}`,
    ].flatMap((note) => note ? markup`<div>${note}</div>` : []),
  ];
  const heading = markup`<summary>head ${head}: ${summary}</summary>`;
  return markup`<details data-chain="${key}">${heading}${notes}</details>`;
}

/** Shows the first items of a list, and counts the rest. */
function some<Item>(list: readonly Item[], show: (item: Item, index: number) => Markup): Markup[] {
  const rest = list.length - MOST_LISTED;
  return [
    ...list.slice(0, MOST_LISTED).map(show),
    ...rest > 0 ? [markup`<div>and ${rest} more</div>`] : [],
  ];
}
