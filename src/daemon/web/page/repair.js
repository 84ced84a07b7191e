// Draws one repair of the ledger: its helpers on a ring, and its replacements in the middle.

import { bar, bytes, count, date, duration, html, note, paragraph, put, row, svg } from "./show.js";

const RING = 180;
const MAX_RADIUS = 16;
const MAX_ON_ONE_RING = 36;
const MIN_RADIUS_WITH_NUMBER = 7;

// The last answer, the repair that was clicked, and where each older page of the list begins.
let ledger = { repairs: [] };
let chosen = null;
const pages = [];

export const ledgerQuery = () => (pages.length ? `?before=${pages.at(-1)}` : "");

const isRunning = (repair) => !repair.finished && repair.id >= ledger.running_from;
const nodesOf = ({ nodes }) => `${nodes.length === 1 ? "node" : "nodes"} ${nodes.join(", ")}`;
const outcome = (repair) => (isRunning(repair) ? "running" : repair.finished ? "finished" : "cut short");

export function showRepairs(answer) {
  ledger = answer;
  const { repairs } = ledger;
  const shown = repairs.find((it) => it.id === chosen) ?? repairs.find((it) => it.links.length) ?? repairs[0];
  document.getElementById("repair").className = !shown ? "none" : isRunning(shown) ? "running" : "";
  put("repair-title", shown ? describe(shown) : paragraph("None yet. When a node is lost, its repair is drawn here."));
  put("picture", shown ? draw(shown) : []);
  put("figures", shown ? figures(shown) : []);
  const button = (action, pressed, ...label) =>
    html("button", { "data-action": action, "aria-pressed": pressed }, ...label);
  put(
    "history",
    (pages.length || chosen !== null) && button("latest", false, "Follow the latest"),
    repairs.map((it) => button(it.id, it === shown, `#${it.id} ${nodesOf(it)}`)),
    ledger.has_older && button("older", false, "Older"),
  );
}

document.getElementById("history").addEventListener("click", ({ target }) => {
  const { action } = target.dataset;
  if (!action) return;
  chosen = /^\d/.test(action) ? Number(action) : null;
  if (action === "latest") pages.length = 0;
  if (action === "older") pages.push(ledger.repairs.at(-1).id);
  showRepairs(ledger);
});

function describe(repair) {
  const how = repair.scheme === "trace" ? "trace repair" : "decoding";
  return [
    paragraph(html("b", {}, `#${repair.id}: ${nodesOf(repair)} by ${how}, ${outcome(repair)}`)),
    note(
      `${bytes(repair.rebuilt_bytes)} rebuilt in ${duration(repair.seconds)}. `,
      `${date(repair.started_unix_seconds)}. ${repair.method}`,
    ),
  ];
}

const around = (distance, at, of) => {
  const angle = (2 * Math.PI * at) / of;
  return { x: distance * Math.sin(angle), y: -distance * Math.cos(angle) };
};

// Many helpers take turns on two rings, which leaves room for their numbers.
function placeHelpers(helpers) {
  const rings = helpers.length > MAX_ON_ONE_RING ? 2 : 1;
  const r = Math.min(MAX_RADIUS, (0.7 * Math.PI * RING * rings) / helpers.length);
  const place = (at) => ({ ...around(RING - (at % rings) * 2 * r, at, helpers.length), r });
  return new Map(helpers.map((node, at) => [node, place(at)]));
}

function placeReplacements(nodes) {
  const distance = nodes.length === 1 ? 0 : Math.min(100, 30 + 10 * nodes.length);
  const r = Math.min(20, 280 / nodes.length);
  return new Map(nodes.map((node, at) => [node, { ...around(distance, at, nodes.length), r }]));
}

function draw({ nodes, links }) {
  const senders = new Set(links.filter((link) => link.phase === 1).map((link) => link.from));
  const helpers = placeHelpers([...senders].sort((a, b) => a - b));
  const replacements = placeReplacements(nodes);
  const most = Math.max(1, ...links.map((link) => link.bytes));
  const line = (link) => {
    const from = (link.phase === 1 ? helpers : replacements).get(link.from);
    const to = replacements.get(link.to);
    if (!from || !to) return null;
    // Each direction of an exchange bends to its own side.
    const bend = link.phase === 1 ? 0 : 0.22;
    const via = { x: (from.x + to.x) / 2 + bend * (to.y - from.y), y: (from.y + to.y) / 2 - bend * (to.x - from.x) };
    const thickest = link.phase === 1 ? Math.min(4, 80 / links.length) : 4;
    return svg(
      "path",
      {
        class: link.phase === 1 ? "help" : "exchange",
        d: `M${from.x} ${from.y} Q${via.x} ${via.y} ${to.x} ${to.y}`,
        "stroke-width": 0.6 + (thickest * link.bytes) / most,
      },
      svg("title", {}, `node ${link.from} to node ${link.to}: ${bytes(link.bytes)}`),
    );
  };
  const node = (kind) => ([index, { x, y, r }]) =>
    svg(
      "g",
      { class: kind, transform: `translate(${x} ${y})` },
      svg("rect", { x: -r, y: -r, width: 2 * r, height: 2 * r, rx: kind === "helper" ? r : r / 4 }),
      r >= MIN_RADIUS_WITH_NUMBER && svg("text", { "font-size": r }, index),
      svg("title", {}, `node ${index}`),
    );
  return [...links.map(line), ...[...helpers].map(node("helper")), ...[...replacements].map(node("replacement"))];
}

function figures(repair) {
  const moved = repair.helper_bytes + repair.exchange_bytes;
  const isSeveral = repair.nodes.length > 1;
  const bars = [
    ["Moved, as counted", moved, ""],
    [isSeveral ? "Each decoding alone" : "Decoding", repair.decode_each_bytes, "computed"],
    isSeveral && ["Decoding in turns", repair.decode_once_bytes, "computed"],
    repair.cheapest_bytes && repair.cheapest_bytes < 0.999 * moved && ["The strategy cheapest", repair.cheapest_bytes, "computed"],
  ].filter(Boolean);
  const most = Math.max(...bars.map(([, amount]) => amount));
  const perByte = (amount) => (amount / Math.max(1, repair.rebuilt_bytes)).toFixed(2);
  const key = (kind) => svg("svg", { class: "key" }, svg("path", { class: kind, d: "M0 6H30", "stroke-width": 3 }));
  const helpers = new Set(repair.links.filter((link) => link.phase === 1).map((link) => link.from));
  return [
    row([key("help"), `${count(helpers.size, "helper")} ○ sent`], bytes(repair.helper_bytes)),
    isSeveral && row([key("exchange"), "replacements ■ exchanged"], bytes(repair.exchange_bytes)),
    row("The busiest link carried", bytes(repair.busiest_link_bytes)),
    html("h3", {}, "In all, and per byte rebuilt"),
    ...bars.flatMap(([name, amount, kind]) => [row(name, `${bytes(amount)} · ${perByte(amount)}`), bar(amount, most, kind)]),
    note("Hollow bars are computed: what other ways would have moved."),
  ];
}
