// The sweeping trace, ten divisions across and eight down for each channel.

import { begin, box, DIM, GRID, INK, label, scaleBars } from "./draw.js";
import { filtered } from "./filters.js";
import { chosenPage } from "./modules/channels.js";
import { $, channelName, colourOf, figure, fillSelect, polarity, post, sizeUnit, toast, UNASSIGNED } from "./page.js";
import { live } from "./stream.js";
import { drawTriggered, setLevel, trigger } from "./trigger.js";

const GAINS = [0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000, 5000, 10000];
const SWEEPS_MS = [1, 2, 5, 10, 20, 50, 100, 200, 500, 1000];
const VERDICT_S = { needle: 0.04, surface: 0.08 }; // drawn this late, so that each potential has its colour
const USUAL = { rest: [50, 10], slight: [200, 10], strong: [1000, 100] }; // µV and ms a division
let [setUpFor, chosenGain, cursors, dragging] = [null, false, null, false];

export const onShow = () => chosenPage($("channels"), live.status);
export const gain = () => Number($("gain").value) || 200;
$("gain").addEventListener("change", () => (chosenGain = true));

export function useUsualScale(mode) {
  if (live.status?.channels) setUp(live.status);
  if (live.status?.amplitude_unit === "uV") [$("gain").value, chosenGain] = [USUAL[mode][0], true];
  $("sweep").value = USUAL[mode][1];
}

export function stepGain(step) {
  $("gain").selectedIndex = Math.min($("gain").length - 1, Math.max(0, $("gain").selectedIndex + step));
  chosenGain = true;
}

export function scrollBack(sweeps) {
  $("scroll-back").value = Number($("scroll-back").value) + (sweeps * Number($("sweep").value)) / 100;
}

// The sample at which the sweep on show ends.
function sweepEnd({ signal, status, frozen }) {
  const back = frozen ? -Number($("scroll-back").value) : 0;
  return Math.max(0, signal.end - Math.round(((VERDICT_S[status.electrode] ?? 0) + back) * signal.rate));
}

export async function saveTrace() {
  if (!live.signal) return;
  const end = sweepEnd(live) / live.signal.rate;
  const start = Math.max(0, end - Number($("sweep").value) / 100);
  if (await post("edit", { kind: "trace", name: $("marker-text").value, start_s: start, end_s: end })) toast("This sweep is saved for the report");
}

// A drag lays two cursors. A tap clears them, or sets the trigger's level.
$("trace").onpointerdown = ({ offsetX: x, offsetY: y, pointerId }) => {
  [cursors, dragging] = [[x, y, x, y], true];
  $("trace").setPointerCapture(pointerId);
};
$("trace").onpointermove = ({ offsetX: x, offsetY: y }) => dragging && cursors.splice(2, 2, x, y);
$("trace").onpointerup = $("trace").onpointercancel = () => {
  if (dragging && Math.hypot(cursors[2] - cursors[0], cursors[3] - cursors[1]) < 5) {
    if (trigger.on) setLevel(cursors[1], $("trace").clientHeight, gain());
    cursors = null;
  }
  dragging = false;
};

function drawCursors({ g, width, height }, msAcross, perPixel) {
  if (!cursors) return;
  const [x1, y1, x2, y2] = cursors;
  for (const x of [x1, x2]) box(g, x, 0, 1, height, INK);
  for (const y of [y1, y2]) box(g, 0, y, width, 1, DIM);
  const text = `Δ ${figure((Math.abs(x2 - x1) / width) * msAcross, 2)} ms, ${figure(Math.abs(y2 - y1) * perPixel)} ${sizeUnit(live.status.amplitude_unit)}`;
  label(g, text, width - 8, 42, INK, "right", 20);
}

function setUp({ amplitude_unit: unit, electrode }) {
  if (setUpFor === `${unit} ${electrode}`) return;
  setUpFor = `${unit} ${electrode}`;
  const gains = GAINS.filter((step) => unit !== "uV" || step >= 10);
  const name = (step) => (unit === "uV" && step >= 1000 ? `${step / 1000} mV` : `${step} ${sizeUnit(unit)}`);
  fillSelect($("gain"), gains.map((step) => [step, `${name(step)}/div`]), gains[0]);
  fillSelect($("sweep"), SWEEPS_MS.map((ms) => [ms, `${ms} ms/div`]), electrode === "surface" ? 100 : 20);
}

// Until the user picks a gain, it steps up to hold the potentials of the first seconds, or of any ramp of force.
let fitting = 120;
function fitGain(peak) {
  if (chosenGain || (fitting-- <= 0 && live.status.force === null)) return;
  while (peak > 5 * gain() && $("gain").selectedIndex < $("gain").length - 1) $("gain").selectedIndex++;
}

function columnColours(group, width, xOf, from, to) {
  const colours = new Array(width).fill(UNASSIGNED);
  const marks = [];
  for (const { time, unit } of live.firings.values()) {
    const known = live.units.get(unit);
    if (known?.group === group && time >= from && time <= to) marks.push({ time, unit, ...known.measures });
  }
  for (const { time, unit, onset_ms: onset, end_ms: end } of marks.sort((a, b) => (a.amplitude ?? 0) - (b.amplitude ?? 0))) {
    const limit = live.status.electrode === "surface" ? 12 : 5;
    const [first, last] = [xOf(time + Math.max(onset ?? -2, -limit) / 1000), xOf(time + Math.min(end ?? 2, limit) / 1000)];
    for (let x = Math.floor(first); x <= last + (last < first ? width : 0); x++) colours[((x % width) + width) % width] = colourOf(unit);
  }
  return { colours, marks };
}

export function drawTrace() {
  const [view, signal] = [begin($("trace")), live.signal];
  if (!view || !signal || !live.status?.channels) return;
  setUp(live.status);
  const { g, width, height } = view;
  const sweepMs = Number($("sweep").value);
  const count = Math.round((sweepMs / 100) * signal.rate);
  const end = sweepEnd(live);
  const text = `${$("gain").selectedOptions[0].text.replace("/div", "")}, ${sweepMs} ms`;
  const { group, columns } = onShow();
  if (trigger.on) return drawCursors(view, 20 * sweepMs, drawTriggered(view, signal, columns[0], end, count, gain(), text));
  const origin = live.frozen ? end % count : 0; // a frozen sweep reads from left to right
  const xOf = (time) => (((time * signal.rate - origin + count) % count) / count) * width;
  const [from, to] = [(end - count) / signal.rate, end / signal.rate];
  const { colours, marks } = columnColours(group, width, xOf, from, to);
  const lane = (height - 22) / columns.length;
  const scale = (polarity() * lane) / 8 / gain();
  for (let k = 1; k < 10; k++) box(g, Math.round((k * width) / 10), 0, 1, height, GRID);

  columns.forEach((c, row) => {
    const middle = 22 + (row + 0.5) * lane;
    for (let k = lane > 64 ? -3 : 4; k <= 4; k++) box(g, 0, Math.round(middle + (k * lane) / 8), width, 1, GRID);
    const values = filtered(signal, c, end - count, count);
    const turn = count - ((end - origin) % count);
    const at = (index) => values[(index + turn) % count];
    let peak = 0;
    // One upright stroke for each column of pixels: quick at any rate, and no peak is lost.
    for (let x = 0; x < width; x++) {
      const [a, b] = [(x * count) / width, Math.min(count - 1, ((x + 1) * count) / width)];
      const between = (t) => at(Math.floor(t)) + (t % 1) * (at(Math.ceil(t)) - at(Math.floor(t)));
      let [low, high] = [Math.min(between(a), between(b)), Math.max(between(a), between(b))];
      for (let k = Math.ceil(a); k < b; k++) [low, high] = [Math.min(low, at(k)), Math.max(high, at(k))];
      if (Number.isNaN(low)) continue;
      peak = Math.max(peak, high, -low);
      const [top, bottom] = [low, high].map((v) => Math.max(-lane / 2, Math.min(lane / 2, -v * scale))).sort((p, q) => p - q);
      box(g, x - 0.5, middle + top - 1, 2, bottom - top + 2, colours[x]);
    }
    fitGain(peak);
    label(g, channelName(live.status, c), width - 8, middle + lane / 2 - 8, DIM, "right");
  });
  const labelled = []; // largest first, and none on top of another
  for (const { time, unit } of marks.reverse()) {
    if (labelled.some((x) => Math.abs(x - xOf(time)) < 24)) continue;
    labelled.push(xOf(time));
    label(g, unit, xOf(time), 18, colourOf(unit), "center", 18);
  }
  for (const { kind, time_s: time, text } of live.events) {
    if (kind !== "marker" || time < from || time > to) continue;
    box(g, xOf(time), 22, 2, height, DIM);
    label(g, text, xOf(time) + 6, 40);
  }
  if (!live.frozen) g.clearRect(xOf(to) - 1, 0, 8, height);
  drawCursors(view, 10 * sweepMs, 1 / Math.abs(scale));
  scaleBars(g, 10, height - 8, width / 10, lane / 8, text, 16);
}
