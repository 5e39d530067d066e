// Moving through a capture, and editing its result.

import { begin, box, DIM, extent, INK, label, line, roundStep, scaleBars } from "./draw.js";
import { chosenPage } from "./modules/channels.js";
import { $, about, button, clock, colourOf, counted, element, figure, fillSelect, fillTable, get, learnElectrode, learnPolarity, learnRig, polarity, post, setText, sizeUnit, swatch, toast, undo } from "./page.js";
import { drawCloseUp, drawForceUnder, drawRates, drawTimeline, moment, timeAt, unitAt, unitsIn } from "./timeline.js";
import { countsOf, durationOf, onTemplate } from "./units.js";

const SHORTEST_S = 0.02;
let [summary, view, range, chosenUnit, chosenId, drag, asked] = [null, null, null, null, null, null, 0];
let cursor = NaN;

const nameOf = ({ unit, measures }) => `${unit} ${measures.name ?? ""}`.trim();
const onShow = () => chosenPage($("review-channels"), summary);
const showChannelsOf = ({ group }) => ($("review-channels").value = summary.groups[group]?.[0] ?? 0);
const isOnShow = (number) => !number || summary.units.some(({ unit, group }) => unit === number && group === onShow().group);
const chosen = () => summary?.units.find(({ unit }) => unit === chosenUnit);

export async function loadReview() {
  summary = (await get("summary")) ?? summary;
  if (!summary) return;
  learnPolarity(summary.negative);
  learnElectrode(summary.electrode);
  learnRig(summary);
  summary.units.sort((a, b) => a.group.localeCompare(b.group) || b.counted - a.counted || b.valid - a.valid || a.unit - b.unit);
  if (!about.live) {
    if (!about.patient) setText($("source"), summary.source);
    const chips = [summary.finished ? "Finished capture" : "Not closed", clock(summary.duration_s), counted(summary.gaps, "gap")];
    $("chips").replaceChildren(...chips.map((text) => element("span", "chip", text)));
  }
  chosenUnit = (chosen() ?? summary.units[0])?.unit;
  $("redo").disabled = !summary.can_redo;
  $("undo").disabled = !summary.can_undo;
  const takeBack = (serial) => button("Take back", async () => (await undo("undo", null, serial)) && loadReview());
  fillTable($("edits"), ["Your edits", ""], summary.edits.map(([serial, text]) => [text, takeBack(serial)]).reverse());
  await show(...(range ?? [0, Infinity]));
}

async function show(start, end) {
  const total = Math.max(summary.duration_s, SHORTEST_S);
  const length = Math.min(Math.max(end - start, SHORTEST_S), total);
  const first = Math.min(Math.max(0, start), total - length);
  range = length < total ? [first, first + length] : null;
  const ticket = ++asked;
  const answer = await get("stretch", { start_s: first, end_s: first + length, column: onShow().columns[0] });
  if (!answer || ticket !== asked) return;
  view = answer;
  const places = length < 2 ? 3 : length < 60 ? 1 : 0;
  setText($("range"), `${moment(summary, view.start_s, places)} to ${moment(summary, view.end_s, places)}`);
  const hint = view.firings ? "Discharges. Drag to zoom, or tap one to take it apart." : "ON regions. Drag across a stretch, or tap it, to zoom in.";
  setText($("review-hint"), view.note ?? hint);
  drawTables();
  drawReview();
}

function zoom(factor, shift = 0, centre = null) {
  if (!view) return;
  const [start, end] = range ?? [0, summary.duration_s];
  const middle = (centre ?? (start + end) / 2) + shift * (end - start);
  show(middle - (factor * (end - start)) / 2, middle + (factor * (end - start)) / 2);
}

async function edit(change) {
  const answer = await post("edit", change);
  if (answer?.warning) toast(answer.warning);
  if (answer) await loadReview();
}

function drawTables() {
  const size = sizeUnit(summary.amplitude_unit);
  const relative = summary.units.some(({ measures }) => measures.m_wave_pct);
  const thresholds = summary.force ? [`Starts at ${summary.force.unit}`, "Stops at"] : [];
  const listed = unitsIn(summary, view);
  if (listed.length && !listed.includes(chosen())) chosenUnit = listed[0].unit;
  const rows = listed.map((unit) => {
    const m = unit.measures;
    const amplitude = figure(m.amplitude) + (relative ? ` (${figure(m.m_wave_pct, 1)}% M)` : "");
    const figures = [`${m.discharges}`, amplitude, figure(m.duration_ms, 1), m.firing === "sporadic" ? "sporadic" : figure(m.rate_hz, 1), figure(m.duty_pct, 1)];
    if (summary.force) figures.push(figure(m.recruitment, 2), figure(m.derecruitment, 2));
    return [[swatch(unit.unit), `${nameOf(unit)} ${unit.group}`.trim(), unit.edited ? " (edited)" : ""], ...figures, unit.valid ? (unit.counted ? "✓ counted" : "✓ yes") : `✗ ${unit.reason}`];
  });
  fillTable($("units"), ["Unit", "Discharges", `Amplitude ${size}`, "Duration ms", "Rate Hz", "Duty %", ...thresholds, "Valid"], rows).forEach((row, k) => {
    const { unit, valid } = listed[k];
    row.className = `${unit === chosenUnit ? "chosen" : ""} ${valid ? "" : "muted"}`;
    row.onclick = () => {
      chosenUnit = unit;
      drawTables();
      drawReview();
    };
  });
  const compared = (unit) => summary.periods.map((p) => `${figure(p.units[unit].duty_pct, 1)}% ON, ${figure(p.units[unit].per_minute, 1)} a minute`);
  const periods = summary.periods.map((p) => `${p.name} (${moment(summary, p.start_s)} to ${moment(summary, p.end_s)})`);
  fillTable($("periods"), ["Unit", ...periods], periods.length ? summary.units.map((u) => [[swatch(u.unit), nameOf(u)], ...compared(u.unit)]) : []);
  $("unit-panel").hidden = !chosen();
  if (!chosen()) return;
  const m = chosen().measures;
  setText($("unit-title"), `Unit ${nameOf(chosen())}: ${durationOf(m)}, ${countsOf(m)}, rise ${figure(m.rise_time_us)} µs`);
  $("unit-name").value = m.name ?? "";
  fillSelect($("merge"), [["", "unit…"], ...summary.units.filter(({ unit, site, group }) => unit !== chosenUnit && group === chosen().group && Math.abs(site - chosen().site) <= 1).map((unit) => [unit.unit, nameOf(unit)])], "");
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
    line(g, samples, (k) => (k * width) / samples.length, (value) => height / 2 + 4 - polarity() * (value - (low + high) / 2) * scale, c ? INK : colourOf(unit.unit), 1.8);
    if (summary.channels.length > 1) label(g, summary.channels[summary.groups[unit.group][c]], width - 8, 18 + 16 * c, c ? INK : colourOf(unit.unit), "right");
  });
  const bar = roundStep((high - low) / 4);
  scaleBars(g, 8, height - 8, xOf(from + 5), bar * scale, `${bar} ${sizeUnit(summary.amplitude_unit)}, 5 ms`);
}

export function drawReview() {
  if (!view) return;
  drawTimeline(summary, view, chosenId, drag);
  drawForceUnder(summary, view);
  drawRates(view, chosenUnit);
  drawCloseUp(summary, view, chosenId, cursor);
  drawTemplate();
  $("potential").hidden = !firing();
  if (!firing()) return;
  const [, time, owner, certainty] = firing();
  setText($("potential-title"), `Discharge at ${moment(summary, time, 4)}, certainty ${certainty.toFixed(2)}`);
  fillSelect($("reassign"), [[0, "no unit"], ...unitsIn(summary, view).map((unit) => [unit.unit, `unit ${nameOf(unit)}`])], owner);
}

function tap(x, y) {
  const time = timeAt(view, $("timeline"), x);
  const inRow = (view.firings ?? []).filter(([, , unit]) => unit === unitAt(summary, view, y));
  if (!inRow.length) return zoom(0.1, 0, time);
  const [id, at] = inRow.reduce((a, b) => (Math.abs(b[1] - time) < Math.abs(a[1] - time) ? b : a));
  const half = summary.electrode === "surface" ? 0.1 : 0.025;
  [chosenId, chosenUnit] = [id, inRow[0][2] || chosenUnit];
  drawTables();
  showChannelsOf(chosen() ?? onShow());
  if (!view.parts) return show(at - half, at + half);
  return view.column === onShow().columns[0] ? drawReview() : show(view.start_s, view.end_s);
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

$("close-up").onclick = ({ offsetX }) => {
  cursor = timeAt(view, $("close-up"), offsetX);
  const near = (view.firings ?? []).filter(([, time, unit]) => Math.abs(time - cursor) < 0.002 && isOnShow(unit));
  chosenId = near.sort((a, b) => Math.abs(a[1] - cursor) - Math.abs(b[1] - cursor))[0]?.[0] ?? null;
  drawReview();
};

// A marker moves only when it is taken hold of and dragged.
let held = null;
$("template").onpointerdown = (event) => {
  if (!chosen()?.template) return;
  const [ms, m] = [templateMs(chosen(), event.offsetX), chosen().measures];
  const name = Math.abs(ms - m.onset_ms) < Math.abs(ms - m.end_ms) ? "onset_ms" : "end_ms";
  if (Math.abs(ms - m[name]) > templateMs(chosen(), 16) - templateMs(chosen(), 0)) return;
  held = { name, from: event.offsetX, moved: false };
  $("template").setPointerCapture(event.pointerId);
};
$("template").onpointermove = (event) => {
  if (!held || !(held.moved ||= Math.abs(event.offsetX - held.from) > 5)) return;
  chosen().measures[held.name] = onTemplate(chosen().template, templateMs(chosen(), event.offsetX));
  drawTemplate();
};
$("template").onpointerup = $("template").onpointercancel = async (event) => {
  const moved = held?.moved;
  held = null;
  if (!moved) return;
  const { onset_ms, end_ms } = chosen().measures;
  if (event.type === "pointerup") await post("edit", { kind: "markers", unit: chosenUnit, onset_ms, end_ms });
  await loadReview();
};

const firing = () => view?.firings?.find(([id]) => id === chosenId);
const withPotential = (change) => () => (firing() ? edit(change()) : toast("Choose a potential first."));

function stepUnit(step) {
  const listed = unitsIn(summary, view);
  chosenUnit = listed[(listed.indexOf(chosen()) + step + listed.length) % listed.length]?.unit;
  drawTables();
  drawReview();
}

async function stepDischarge(step) {
  if (!chosen()) return;
  const from = firing()?.[1] ?? Math.max(view.start_s, chosen().start_s) - 0.001;
  const near = await get("stretch", { start_s: Math.max(0, from - 16), end_s: from + 16 });
  const ahead = (near?.firings ?? []).filter(([, time, unit]) => unit === chosenUnit && step * (time - from) > 1e-5);
  const next = ahead.at(step > 0 ? 0 : -1);
  if (!next) return;
  [chosenId, cursor] = next;
  showChannelsOf(chosen());
  await show(cursor - 0.2, cursor + 0.2);
}

export const reviewKeys = {
  arrowup: () => view && stepUnit(-1),
  arrowdown: () => view && stepUnit(1),
  arrowleft: () => stepDischarge(-1),
  arrowright: () => stepDischarge(1),
  a: () => (Number.isNaN(cursor) ? toast("Tap the signal where the discharge belongs first.") : edit({ kind: "add", unit: chosenUnit, time_s: cursor })),
  c: withPotential(() => ({ kind: "reassign", id: chosenId, unit: chosenUnit })),
  w: withPotential(() => ({ kind: "merge", unit: firing()[2], into: chosenUnit })),
  delete: withPotential(() => ({ kind: "remove", id: chosenId })),
  x: () => edit({ kind: "split", unit: chosenUnit }),
  z: async () => (await undo("undo", "review")) && loadReview(),
  y: async () => (await undo("redo", "review")) && loadReview(),
};
for (const [id, key] of Object.entries({ add: "a", remove: "delete", split: "x", undo: "z", redo: "y" })) $(id).onclick = reviewKeys[key];

$("zoom-all").onclick = () => summary && ((range = null), loadReview());
$("review-channels").onchange = () => summary && show(...(range ?? [0, Infinity]));
$("mark-maximum").onclick = () => view && edit({ kind: "mvc", start_s: view.start_s, end_s: view.end_s });
$("zoom-in").onclick = () => zoom(0.25);
$("zoom-out").onclick = () => zoom(4);
$("earlier").onclick = () => zoom(1, -0.75);
$("later").onclick = () => zoom(1, 0.75);
$("rename").onclick = () => edit({ kind: "rename", unit: chosenUnit, name: $("unit-name").value });
$("merge").onchange = () => edit({ kind: "merge", unit: chosenUnit, into: Number($("merge").value) });
$("reject-unit").onclick = () => edit({ kind: "reject", unit: chosenUnit });
$("reassign").onchange = () => edit({ kind: "reassign", id: chosenId, unit: Number($("reassign").value) });
$("m-wave").onchange = () => edit({ kind: "m_wave", mv: Number($("m-wave").value) });
$("save-stretch").onclick = () => view && edit({ kind: "trace", name: $("period-name").value.trim(), start_s: view.start_s, end_s: view.end_s });
$("mark-period").onclick = () => {
  const name = $("period-name").value.trim();
  if (name && view) edit({ kind: "period", name, start_s: view.start_s, end_s: view.end_s });
  else toast("Name the period first.");
};
