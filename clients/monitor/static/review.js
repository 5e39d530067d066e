// Moving through a capture, and editing its result.

import { begin, box, DIM, extent, INK, label, line, roundStep, scaleBars } from "./draw.js";
import { $, about, clock, colourOf, element, figure, fillSelect, fillTable, get, post, setText, sizeUnit, swatch, toast } from "./page.js";
import { drawCloseUp, drawTimeline, timeAt, unitAt } from "./timeline.js";

const SHORTEST_S = 0.02;
let [summary, view, range, chosenUnit, chosenId, drag, asked] = [null, null, null, null, null, null, 0];

const nameOf = ({ unit, measures }) => `${unit} ${measures.name ?? ""}`.trim();
const chosen = () => summary?.units.find(({ unit }) => unit === chosenUnit);

export async function loadReview() {
  summary = (await get("summary")) ?? summary;
  if (!summary) return;
  if (!about.live) {
    setText($("source"), summary.source);
    const chips = [summary.finished ? "Finished capture" : "Not closed", clock(summary.duration_s), `${summary.gaps} gaps`];
    $("chips").replaceChildren(...chips.map((text) => element("span", "chip", text)));
  }
  chosenUnit = (chosen() ?? summary.units[0])?.unit;
  $("undo").disabled = !summary.edits.length;
  setText($("undo"), summary.edits.length ? `Undo ${summary.edits.at(-1).kind.replace("_", "-")}` : "Undo");
  drawTables();
  await show(...(range ?? [0, Infinity]));
}

async function show(start, end) {
  const total = Math.max(summary.duration_s, SHORTEST_S);
  const length = Math.min(Math.max(end - start, SHORTEST_S), total);
  const first = Math.min(Math.max(0, start), total - length);
  range = length < total ? [first, first + length] : null;
  const ticket = ++asked;
  const answer = await get("stretch", { start_s: first, end_s: first + length });
  if (!answer || ticket !== asked) return;
  view = answer;
  const places = length < 2 ? 3 : length < 60 ? 1 : 0;
  setText($("range"), `${clock(view.start_s, places)} to ${clock(view.end_s, places)}`);
  const hint = view.firings ? "Discharges. Drag to zoom, or tap one to take it apart." : "ON regions. Drag across a stretch, or tap it, to zoom in.";
  setText($("review-hint"), view.note ?? hint);
  drawReview();
}

function zoom(factor, shift = 0, centre = null) {
  if (!view) return;
  const [start, end] = range ?? [0, summary.duration_s];
  const middle = (centre ?? (start + end) / 2) + shift * (end - start);
  show(middle - (factor * (end - start)) / 2, middle + (factor * (end - start)) / 2);
}

async function edit(change) {
  if (await post("edit", change)) await loadReview();
}

function drawTables() {
  const size = sizeUnit(summary.amplitude_unit);
  const relative = summary.units.some(({ measures }) => measures.m_wave_pct);
  const rows = summary.units.map((unit) => {
    const m = unit.measures;
    const amplitude = figure(m.amplitude) + (relative ? ` (${figure(m.m_wave_pct, 1)}% M)` : "");
    const figures = [`${m.discharges}`, amplitude, figure(m.duration_ms, 1), m.firing === "sporadic" ? "sporadic" : figure(m.rate_hz, 1), figure(m.duty_pct)];
    return [[swatch(unit.unit), nameOf(unit)], ...figures, unit.valid ? "✓ yes" : `✗ ${unit.reason}`];
  });
  fillTable($("units"), ["Unit", "Discharges", `Amplitude ${size}`, "Duration ms", "Rate Hz", "Duty %", "Valid"], rows).forEach((row, k) => {
    const { unit, valid } = summary.units[k];
    row.className = `${unit === chosenUnit ? "chosen" : ""} ${valid ? "" : "muted"}`;
    row.onclick = () => {
      chosenUnit = unit;
      drawTables();
      drawReview();
    };
  });
  const compared = (unit) => summary.periods.map((p) => `${figure(p.units[unit].duty_pct)}% ON, ${figure(p.units[unit].per_minute, 1)} a minute`);
  const periods = summary.periods.map((p) => `${p.name} (${clock(p.start_s)} to ${clock(p.end_s)})`);
  fillTable($("periods"), ["Unit", ...periods], periods.length ? summary.units.map((u) => [[swatch(u.unit), nameOf(u)], ...compared(u.unit)]) : []);
  $("unit-panel").hidden = !chosen();
  if (!chosen()) return;
  const m = chosen().measures;
  setText($("unit-title"), `Unit ${nameOf(chosen())}: ${figure(m.duration_ms, 1)} ms, ${figure(m.phases)} phases, ${figure(m.turns)} turns`);
  $("unit-name").value = m.name ?? "";
  fillSelect($("merge"), [["", "unit…"], ...summary.units.filter(({ unit }) => unit !== chosenUnit).map((unit) => [unit.unit, nameOf(unit)])], "");
}

const templateMs = ({ template }, x) => template.start_ms + ((x / $("template").clientWidth) * 1000 * template.samples[0].length) / template.rate_hz;

function drawTemplate() {
  const [canvas, unit] = [begin($("template")), chosen()];
  if (!canvas || !unit?.template) return;
  const { g, width, height } = canvas;
  const [from, to, [low, high]] = [templateMs(unit, 0), templateMs(unit, width), extent(unit.template.samples)];
  const [xOf, scale] = [(ms) => ((ms - from) / (to - from)) * width, (height - 40) / (high - low)];
  for (const [name, ms, side] of [["onset", unit.measures.onset_ms, "right"], ["end", unit.measures.end_ms, "left"]]) {
    box(g, xOf(ms) - 1, 0, 2, height, DIM);
    label(g, ` ${name} `, xOf(ms), 16, INK, side);
  }
  unit.template.samples.forEach((samples, c) => {
    line(g, samples, (k) => (k * width) / samples.length, (value) => 24 + (high - value) * scale, c ? INK : colourOf(unit.unit), 1.8);
    if (summary.channels.length > 1) label(g, summary.channels[c], width - 8, 18 + 16 * c, c ? INK : colourOf(unit.unit), "right");
  });
  const bar = roundStep((high - low) / 4);
  scaleBars(g, 8, height - 8, xOf(from + 5), bar * scale, `${bar} ${sizeUnit(summary.amplitude_unit)}, 5 ms`);
}

export function drawReview() {
  if (!view) return;
  drawTimeline(summary, view, chosenId, drag);
  drawCloseUp(summary, view, chosenId);
  drawTemplate();
  const firing = view.firings?.find(([id]) => id === chosenId);
  $("potential").hidden = !firing;
  if (!firing) return;
  setText($("potential-title"), `Potential at ${clock(firing[1], 4)}, certainty ${firing[3].toFixed(2)}`);
  fillSelect($("reassign"), [[0, "no unit"], ...summary.units.map((unit) => [unit.unit, `unit ${nameOf(unit)}`])], firing[2]);
}

function tap(x, y) {
  const time = timeAt(view, $("timeline"), x);
  const inRow = (view.firings ?? []).filter(([, , unit]) => unit === unitAt(summary, y));
  if (!inRow.length) return zoom(0.1, 0, time);
  const [id, at] = inRow.reduce((a, b) => (Math.abs(b[1] - time) < Math.abs(a[1] - time) ? b : a));
  const half = summary.electrode === "surface" ? 0.1 : 0.025;
  chosenId = id;
  return view.parts ? drawReview() : show(at - half, at + half);
}

$("timeline").onpointerdown = (event) => {
  if (view) drag = [event.offsetX, event.offsetX];
  $("timeline").setPointerCapture(event.pointerId);
};
$("timeline").onpointermove = (event) => drag && drawTimeline(summary, view, chosenId, (drag = [drag[0], event.offsetX]));
$("timeline").onpointercancel = () => (drag = null);
$("timeline").onpointerup = (event) => {
  if (!drag) return;
  const [from, to] = drag.sort((a, b) => a - b);
  drag = null;
  if (to - from < 8) tap(event.offsetX, event.offsetY);
  else show(timeAt(view, $("timeline"), from), timeAt(view, $("timeline"), to));
};

let movedMarker = null;
$("template").onpointerdown = (event) => {
  if (!chosen()?.template) return;
  const [ms, m] = [templateMs(chosen(), event.offsetX), chosen().measures];
  movedMarker = Math.abs(ms - m.onset_ms) < Math.abs(ms - m.end_ms) ? "onset_ms" : "end_ms";
  $("template").setPointerCapture(event.pointerId);
  $("template").onpointermove(event);
};
$("template").onpointermove = (event) => {
  if (movedMarker) chosen().measures[movedMarker] = templateMs(chosen(), event.offsetX);
  if (movedMarker) drawTemplate();
};
$("template").onpointerup = $("template").onpointercancel = async (event) => {
  if (!movedMarker) return;
  movedMarker = null;
  const { onset_ms, end_ms } = chosen().measures;
  if (event.type === "pointerup") await post("edit", { kind: "markers", unit: chosenUnit, onset_ms, end_ms });
  await loadReview();
};

$("zoom-all").onclick = () => summary && ((range = null), loadReview());
$("zoom-in").onclick = () => zoom(0.25);
$("zoom-out").onclick = () => zoom(4);
$("earlier").onclick = () => zoom(1, -0.75);
$("later").onclick = () => zoom(1, 0.75);
$("undo").onclick = async () => (await post("undo")) && loadReview();
$("rename").onclick = () => edit({ kind: "rename", unit: chosenUnit, name: $("unit-name").value });
$("merge").onchange = () => edit({ kind: "merge", unit: chosenUnit, into: Number($("merge").value) });
$("reject-unit").onclick = () => edit({ kind: "reject", unit: chosenUnit });
$("reassign").onchange = () => edit({ kind: "reassign", id: chosenId, unit: Number($("reassign").value) });
$("m-wave").onchange = () => edit({ kind: "m_wave", mv: Number($("m-wave").value) });
$("mark-period").onclick = () => {
  const name = $("period-name").value.trim();
  if (name && view) edit({ kind: "period", name, start_s: view.start_s, end_s: view.end_s });
  else toast("Name the period first.");
};
