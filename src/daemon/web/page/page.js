// Asks the mount how it is, and shows all but the repairs.

import { ledgerQuery, showRepairs } from "./repair.js";
import { bar, bytes, count, date, duration, html, note, paragraph, put, row } from "./show.js";

const PATIENCE_MS = 3000;
// Each state has a sign and a word, so that nothing depends on colour.
const SIGNS = { good: "✓", busy: "↻", warning: "!", bad: "✕", unknown: "?" };
const POOL_STATES = {
  healthy: ["good", "Healthy"],
  healing: ["busy", "Healing"],
  degraded: ["warning", "Degraded"],
  read_only: ["bad", "Read-only"],
  failed: ["bad", "Failed"],
};
const NODE_MOODS = { healthy: "good", healing: "busy", incomplete: "warning", read_only: "warning", full: "warning" };

const sign = (mood) => html("span", { class: "sign", "aria-hidden": true }, SIGNS[mood]);

// The mount's sentences put commands in backticks.
const sentence = (text) => text.split("`").map((part, at) => (at % 2 ? html("code", {}, part) : part));

function showVerdict(mood, heading, ...rest) {
  document.title = `${heading} · mendfs`;
  document.getElementById("verdict").className = mood;
  put("verdict", html("h2", {}, sign(mood), heading), ...rest);
}

function showOverview({ status, safety, spread, advice, warnings }) {
  const [mood, heading] = POOL_STATES[status.state];
  const margin = html("p", { id: "margin" }, html("b", {}, status.can_lose), `of ${status.parity} losses left`);
  const toDo = advice.length ? advice : ["Nothing."];
  showVerdict(
    status.can_lose ? mood : "bad",
    heading,
    margin,
    html("p", { class: "safety" }, safety, spread && ` ${spread}`),
    status.problem && paragraph(html("b", {}, "Problem: "), sentence(status.problem)),
    toDo.map((text) => paragraph(html("b", {}, "What to do: "), sentence(text))),
    warnings.map((text) => paragraph(html("b", {}, "Warning: "), sentence(text))),
  );
  const encrypted = status.encrypted ? ", encrypted" : "";
  put("pool", new Text(`${status.pool}, ${status.data}+${status.parity}${encrypted}, at ${status.mount_point}`));
  put("nodes", status.nodes.map((node) => describeNode(node, status.pool)));
  showWork(status);
}

function describeNode(node, pool) {
  const mood = NODE_MOODS[node.state] ?? "bad";
  const errors = Object.entries(node.errors).filter(([, number]) => number > 0);
  const room = node.used_bytes + (node.free_bytes ?? 0);
  const isInPool = node.location.startsWith(`${pool}/`);
  return html(
    "li",
    { class: mood },
    row(html("b", {}, node.index), [sign(mood), node.state.replace("_", "-")]),
    node.free_bytes !== null && [bar(node.used_bytes, room), note(`${bytes(node.used_bytes)} of ${bytes(room)}`)],
    note(isInPool ? node.location.slice(pool.length + 1) : node.location),
    errors.map(([kind, number]) => paragraph(html("b", {}, count(number, `${kind} error`)))),
    node.detail && paragraph(node.detail),
    node.leaving && paragraph("being removed"),
  );
}

function showWork(status) {
  const describe = ([doing, progress, waiting]) => {
    if (!progress) return waiting > 0 ? [row(doing, `${bytes(waiting)} to go, waiting`)] : [];
    const { done_bytes: done, total_bytes: total, seconds_left: left } = progress;
    return [
      row(html("b", {}, doing), left === null ? "" : `${duration(left)} left`),
      bar(done, total),
      note(`${bytes(done)} of ${bytes(total)}, at ${bytes(progress.bytes_per_second)}/s`),
    ];
  };
  const tasks = [
    ["Healing", status.heal, status.bytes_to_heal],
    ["Replacing a node", status.replace],
    ["Moving shards", status.move, status.bytes_to_move],
    ["Reshaping", status.reshape, status.bytes_to_reshape],
    ["Scrubbing", status.scrub],
    ["Reclaiming space", status.reclaim],
  ].flatMap(describe);
  const scrubbed = status.last_scrub_unix_seconds;
  put(
    "work",
    tasks.length ? tasks : paragraph("Nothing is under way."),
    note(scrubbed === null ? "No scrub has finished yet." : `The last scrub finished on ${date(scrubbed)}.`),
    status.spares.length && note(`Spares: ${status.spares.join(", ")}`),
    status.compression?.saved_bytes && note(`Compression saves ${bytes(status.compression.saved_bytes)}.`),
  );
}

function showFiles({ used_bytes: used, available_bytes: free, snapshots, newest_snapshots: newest }) {
  put("capacity", row(`${bytes(used)} used`, `${bytes(free)} free`), bar(used, used + free));
  put(
    "snapshots",
    newest.map((snapshot) => row(snapshot.name, date(snapshot.created_unix_seconds))),
    note(snapshots === null ? "They cannot be read." : `${count(snapshots, "snapshot")} in all.`),
  );
}

function showSilence(since) {
  const known = since ? `What is shown below is from ${since.toLocaleTimeString()}.` : "";
  showVerdict(
    "unknown",
    "The mount does not answer",
    html("p", { class: "safety" }, `The state of the pool is unknown. ${known}`),
    paragraph(html("b", {}, "What to do: "), sentence("Run `mendfs status` on its host. This page keeps asking.")),
  );
}

// Asks again only once the last question has ended, so that a slow mount is not buried in them.
async function watch(path, everyMs, onAnswer, onSilence) {
  for (let answered; ; await new Promise((wake) => setTimeout(wake, everyMs))) {
    try {
      const response = await fetch(path(), { signal: AbortSignal.timeout(PATIENCE_MS) });
      onAnswer(await response.json());
      answered = new Date();
    } catch {
      onSilence?.(answered);
    }
  }
}

watch(() => "page/overview", 400, showOverview, showSilence);
watch(() => `page/repairs${ledgerQuery()}`, 400, showRepairs);
watch(() => "page/files", 2000, showFiles, () => {
  for (const id of ["capacity", "snapshots"]) put(id, note("Unknown just now."));
});
