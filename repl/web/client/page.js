/** Runs in the browser. Whatever the guest has had a say in goes into the page as text nodes. */

const { Terminal, FitAddon: { FitAddon } } = globalThis;

/** How many events fit side by side on the timeline. */
const TIMELINE_WIDTH = 100;
const SMALLEST_FONT = 9;
const HYPERLINK_SEQUENCE = 8;

const byId = (id) => document.getElementById(id);
const socket = new WebSocket(`ws://${location.host}/live${location.search}`);

/** @type {(tag: string, properties: object, ...children: (Node | string)[]) => HTMLElement} */
function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** @type {(cells: string[], className?: string) => HTMLElement} */
function row(cells, className = "") {
  return element("tr", { className }, ...cells.map((cell) => element("td", {}, cell)));
}

/**
 * Gives `parent` children like `wanted`. It keeps the nodes that it can, and with them the scroll
 * positions, the animations and a click that is half done.
 *
 * @type {(parent: Node, wanted: Node[]) => void}
 */
function update(parent, wanted) {
  wanted.forEach((model, index) => {
    const node = parent.childNodes[index];
    if (!node) parent.append(model);
    else if (node.nodeName !== model.nodeName) node.replaceWith(model);
    else if (node.isEqualNode(model)) return;
    else if (node instanceof Text) node.data = model.data;
    else {
      for (const name of node.getAttributeNames()) {
        if (!model.hasAttribute(name)) node.removeAttribute(name);
      }
      for (const { name, value } of model.attributes) node.setAttribute(name, value);
      update(node, [...model.childNodes]);
    }
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

// The console.

const terminal = new Terminal({
  // A guest need not send a carriage return.
  convertEol: true,
  scrollback: 5000,
  fontFamily: "monospace",
  minimumContrastRatio: 7,
  theme: { background: "#fff", foreground: "#111", cursor: "#111", selectionBackground: "#bcd" },
});
const fit = new FitAddon();
/** Old output may hold questions for the terminal, which are not to be answered twice. */
let replays = 0;
let leastScreen = { columns: 0, rows: 0 };

terminal.loadAddon(fit);
terminal.parser.registerOscHandler(HYPERLINK_SEQUENCE, () => true);
terminal.open(byId("console"));
terminal.focus();
terminal.onData((keys) => {
  if (replays === 0) send(new TextEncoder().encode(keys));
});
new ResizeObserver(fitConsole).observe(byId("console"));

/** The largest text, up to the size of the page's own, that leaves the guest the room it assumes. */
function fitConsole() {
  let size = parseFloat(getComputedStyle(byId("code")).fontSize);
  for (; size >= SMALLEST_FONT; size -= 0.5) {
    terminal.options.fontSize = size;
    const { cols, rows } = fit.proposeDimensions();
    if (cols >= leastScreen.columns && rows >= leastScreen.rows) break;
  }
  fit.fit();
}

// The rings.

/** A chain stays open while others push it down its list. */
const openChains = new Set();
const chainId = (node) =>
  `${node.closest("figure").querySelector("figcaption").textContent} ${node.dataset.chain}`;

byId("rings").addEventListener("click", (event) => {
  const clicked = event.target.closest("summary, circle")?.closest("[data-chain]");
  if (!clicked?.dataset.chain) return;
  event.preventDefault();
  const id = chainId(clicked);
  if (!openChains.delete(id)) openChains.add(id);
  const entry = [...byId("rings").querySelectorAll("details")].find((each) => chainId(each) === id);
  entry.open = openChains.has(id);
  entry.scrollIntoView({ block: "nearest" });
});

/**
 * Adds whole turns to a pointer's next angle, so that it never sweeps backwards past the top.
 *
 * @type {(next: SVGPathElement, shown: SVGPathElement) => void}
 */
function turnForwards(next, shown) {
  const [to, from] = [next, shown].map((path) =>
    Number(path.getAttribute("transform").match(/\d+/))
  );
  next.setAttribute("transform", `rotate(${to + 360 * Math.ceil((from - to) / 360)})`);
}

// What the server sends, by name.

let lastRegisters = new Map();

const SHOW = {
  history(text) {
    replays++;
    // A reset within the stream keeps its place behind output that is still queued.
    terminal.write(`\x1bc${text}`, () => replays--);
  },
  screen(size) {
    leastScreen = size;
    fitConsole();
  },
  problem(text) {
    byId("problem").textContent = text;
  },
  status({ state, text, instructions }) {
    const isRunning = state === "running";
    const count = `: ${instructions.toLocaleString("en")} instructions`;
    byId("status").textContent = isRunning ? text + count : text;
    byId("controls").disabled = state === "stopped";
    byId("pause").disabled = !isRunning;
    byId("continue").disabled = isRunning;
  },
  registers(registers) {
    const cells = registers.map(([name, value]) => {
      const className = (lastRegisters.get(name) ?? value) === value ? "" : "changed";
      return element("span", { className }, element("b", {}, name.padStart(6)), ` ${value}`);
    });
    update(byId("registers"), cells);
    lastRegisters = new Map(registers);
  },
  code(instructions) {
    update(byId("code"), instructions.map((cells) => row(cells)));
  },
  /** The one piece of markup that is sent. `Queue.picture` has escaped the text in it. */
  rings(html) {
    const { body } = new DOMParser().parseFromString(html, "text/html");
    for (const entry of body.querySelectorAll("details")) {
      entry.open = openChains.has(chainId(entry));
    }
    const shown = byId("rings").querySelectorAll("path");
    body.querySelectorAll("path").forEach((next, i) => turnForwards(next, shown[i] ?? next));
    update(byId("rings"), [...body.childNodes]);
  },
  timeline({ totals, moments }) {
    const lanes = Object.entries(totals).flatMap(([className, total]) => {
      const marks = moments.slice(0, TIMELINE_WIDTH).flatMap(({ lane, text }, age) => {
        const style = `right: ${100 * age / TIMELINE_WIDTH}%`;
        return lane === className ? element("i", { title: text, style }) : [];
      });
      const label = `${className}s ${total.toLocaleString("en")}`;
      return [element("b", { className }, label), element("div", { className }, ...marks)];
    });
    update(byId("lanes"), lanes);
    const rows = moments.map(({ lane, instructions, text, count }) =>
      row([instructions.toLocaleString("en"), count > 1 ? `${text} ×${count}` : text], lane)
    );
    update(byId("moments"), rows);
  },
  findings(findings) {
    const lines = findings.map(({ severity, text }) => element("p", { className: severity }, text));
    update(byId("findings"), lines);
  },
};

socket.binaryType = "arraybuffer";
socket.onmessage = ({ data }) => {
  if (typeof data !== "string") return terminal.write(new Uint8Array(data));
  const [name, content] = JSON.parse(data);
  SHOW[name](content);
};
socket.onclose = () => {
  byId("controls").disabled = true;
  SHOW.problem("disconnected");
};

// The controls.

/** @type {(message: string | Uint8Array) => void} */
function send(message) {
  if (socket.readyState === WebSocket.OPEN) socket.send(message);
}

/** @type {(...words: (string | number)[]) => void} */
function command(...words) {
  SHOW.problem("");
  send(JSON.stringify(words));
}

for (const name of ["pause", "continue"]) byId(name).onclick = () => command(name);
for (const name of ["step", "irq"]) {
  byId(name).onsubmit = (event) => {
    event.preventDefault();
    command(name, byId(name).querySelector("input").valueAsNumber);
  };
}
