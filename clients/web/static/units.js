// A card for each unit, and the raster of their discharges.

import { begin, box, DIM, extent, GRID, label, line, roundStep, scaleBars } from "./draw.js";
import { drawForce } from "./modules/force.js";
import { forceScale } from "./muscles.js";
import { $, about, colourOf, counted, element, figure, polarity, setText, sizeUnit } from "./page.js";
import { live, now, trains } from "./stream.js";

const RASTER_S = 10;
const AHEAD_S = 5; // of the force's target
const TOP_HZ = 25;
const cards = new Map();
let turn = 0;

function makeCard({ unit, group }) {
  const parts = {
    rate: element("span"),
    shape: element("canvas"),
    intervals: element("canvas"),
    measures: element("p"),
    validity: element("p"),
    jitter: element("p", "jitter"),
  };
  const title = element("h3", "", element("span", "", `Unit ${unit} ${group}`.trim()), parts.rate);
  const plots = element("div", "plots", parts.shape, parts.intervals);
  const card = element("article", "card", title, plots, parts.measures, parts.validity, parts.jitter);
  card.style.borderColor = title.firstChild.style.color = colourOf(unit);
  card.dataset.unit = unit;
  return { card, ...parts };
}

function drawShape(canvas, { unit, group, template, measures }, train, shared) {
  const view = begin(canvas);
  if (!view || !template) return;
  const { g, width, height } = view;
  const [from, to] = [Math.min(-12, measures.onset_ms - 1), Math.max(18, measures.end_ms + 1)];
  const sizes = template.samples.map((samples) => extent([samples]));
  const spans = sizes.map(([low, high]) => high - low);
  const channel = spans.indexOf(Math.max(...spans));
  const [low, high] = sizes[channel];
  const size = $("own-scale").checked ? high - low : Math.max(shared, high - low);
  const yOf = (value) => height / 2 - (polarity() * (value - (low + high) / 2) * (height - 12)) / size;
  const xOf = (ms) => ((ms - from) / (to - from)) * width;
  const { signal } = live;
  for (const time of signal ? train.slice(-8) : []) {
    const count = Math.round(((to - from) * signal.rate) / 1000);
    line(g, signal.read((live.status.groups?.[group][0] ?? 0) + channel, Math.round((time + from / 1000) * signal.rate), count), (k) => (k * width) / count, yOf, "#4b5560");
  }
  if (!measures.duration_reason) for (const ms of [measures.onset_ms, measures.end_ms]) box(g, xOf(ms), 0, 1, height, DIM);
  line(g, template.samples[channel], (k) => xOf(template.start_ms + (1000 * k) / template.rate_hz), yOf, colourOf(unit), 2);
  const bar = roundStep(size / 3);
  scaleBars(g, 4, height - 4, xOf(from + 5), (bar * (height - 12)) / size, `${bar} ${sizeUnit(live.status.amplitude_unit)}, 5 ms`, 11);
}

function drawIntervals(canvas, { unit, measures }) {
  const view = begin(canvas);
  if (!view) return;
  const { g, width, height } = view;
  const counts = measures.interval_histogram;
  const top = Math.max(1, ...counts);
  counts.forEach((count, k) => box(g, (k * width) / counts.length, height - 14, width / counts.length, (-count / top) * (height - 16), colourOf(unit)));
  label(g, "Intervals, 0", 3, height - 3, DIM, "left", 11);
  label(g, `${10 * counts.length} ms`, width - 3, height - 3, DIM, "right", 11);
}

// The rate now, from the discharges themselves. A unit's own message may be some seconds old.
// Signal that the analysis has not reached says nothing of whether the unit has stopped.
function recentRate(train) {
  const intervals = train.slice(-9).map((time, k, times) => time - times[k - 1]).slice(1).sort((a, b) => a - b);
  const usual = intervals[intervals.length >> 1];
  return intervals.length > 2 && live.analysed - train.at(-1) < Math.max(1, 5 * usual) ? 1 / usual : null;
}

export const durationOf = (m) => (m.duration_reason ? "duration unsure" : `${figure(m.duration_ms, 1)}${m.duration_sd_ms ? ` ± ${figure(m.duration_sd_ms, 1)}` : ""} ms`);
export const onTemplate = ({ start_ms: start, samples, rate_hz: rate }, ms) => Math.min(Math.max(ms, start + 0.3), start + (1000 * samples[0].length) / rate - 0.3);
export const countsOf = (m) => [counted(m.phases, "phase"), counted(m.turns, "turn"), ...(m.satellites ? [counted(m.satellites, "satellite")] : [])].join(", ");
const detailsOf = (m) => `\nrise ${figure(m.rise_time_us)} µs; NF jiggle ${m.nf_jiggle_pct?.toFixed(0) ?? "–"}%, seg. ${m.nf_segment_jitter_us?.toFixed(0) ?? "–"} µs`;

export function updateCards() {
  const [byUnit, needle] = [trains(), live.status?.electrode === "needle"];
  for (const [unit, { card }] of cards) if (!live.units.has(unit)) cards.delete(unit) && card.remove();
  const ranked = [...live.units.values()].sort((a, b) => a.group.localeCompare(b.group) || a.unit - b.unit);
  const shared = Math.max(0, ...ranked.filter((unit) => unit.valid).map((unit) => unit.measures.amplitude ?? 0));
  turn++;
  for (const [k, unit] of ranked.entries()) {
    const fresh = !cards.has(unit.unit);
    if (fresh) cards.set(unit.unit, makeCard(unit));
    const [parts, train, m] = [cards.get(unit.unit), byUnit.get(unit.unit) ?? [], unit.measures];
    const home = $(unit.valid || unit.accuracy === null || unit.kind !== "motor_unit" ? "cards" : "other-cards");
    const moved = parts.card.parentNode !== home;
    if (moved) home.insertBefore(parts.card, [...home.children].find((card) => card.dataset.unit > unit.unit) ?? null);
    const rate = recentRate(train);
    parts.card.classList.toggle("silent", rate === null);
    setText(parts.rate, rate === null ? "quiet" : `${figure(rate, 1)} Hz`);
    setText(parts.measures, `${figure(m.amplitude)} ${sizeUnit(live.status.amplitude_unit)}, ${durationOf(m)}, ${countsOf(m)}${needle ? detailsOf(m) : ""}`);
    setText(parts.validity, unit.valid ? `✓ Valid, ≈${figure(100 * unit.accuracy)}%${needle && !m.near ? "; too small" : ""}` : unit.kind === "motor_unit" ? `✗ Not valid: ${unit.reason}` : `Spontaneous: ${about.kinds[unit.kind]}`);
    const mcds = (live.jitter.get(unit.unit)?.pairs ?? []).filter((pair) => pair.rolling).map((pair) => figure(pair.rolling.mcd_us));
    setText(parts.jitter, mcds.length ? `MCD ${mcds.join(", ")} µs` : "");
    if (moved || (k + turn) % 4 === 0) {
      drawShape(parts.shape, unit, train, shared);
      drawIntervals(parts.intervals, unit);
    }
  }
  const others = $("other-cards").children.length;
  $("others").hidden = !others;
  setText($("others").firstChild, `${others} more ${others === 1 ? "train is" : "trains are"} not valid`);
  drawRaster(ranked, byUnit);
}

// The raster and the force share one axis of time.
function spanOf(width) {
  const [start, end] = [now() - RASTER_S, now() + (forceScale()?.ramp ? AHEAD_S : 0)];
  const left = document.body.classList.contains("has-groups") ? 100 : 40;
  return { start, end, xOf: (time) => left + ((time - start) / (end - start)) * (width - left - 8) };
}

export function drawLiveForce() {
  const [view, scale] = [begin($("force")), forceScale()];
  if (!view || !scale || !live.signal) return;
  const span = spanOf(view.width);
  const { times_s, values } = live.signal.trace(scale.column, span.start);
  box(view.g, span.xOf(now()), 0, 1, view.height, DIM);
  drawForce(view, span, { times_s, values: values.map((value) => (value - scale.rest) * scale.gain) }, scale);
}

function drawRaster(units, byUnit) {
  $("raster").style.height = `${forceScale() ? 0.28 * innerHeight : Math.max(120, 26 * units.length + 22)}px`; // the force must hold still
  const view = begin($("raster"));
  if (!view) return;
  const { g, width, height } = view;
  const [lane, end] = [(height - 22) / Math.max(1, units.length), now()];
  const { start, xOf } = spanOf(width);
  for (let time = Math.max(0, Math.ceil(end - RASTER_S)); time < end; time++) {
    box(g, xOf(time), 0, 1, height - 20, GRID);
    if (time % 2 === 0) label(g, `${time} s`, xOf(time), height - 4, DIM, "center");
  }
  units.forEach(({ unit, group }, row) => {
    const [train, base] = [(byUnit.get(unit) ?? []).filter((time) => time > end - RASTER_S), (row + 1) * lane];
    label(g, `${group.slice(0, 7)} ${unit}`, xOf(start) - 10, base - 3, colourOf(unit), "right", Math.min(17, lane));
    box(g, xOf(start), base, xOf(end) - xOf(start), 1, GRID);
    train.forEach((time, k) => {
      box(g, xOf(time), base - 6, 1.5, 6, colourOf(unit));
      if (k) box(g, xOf(time) - 1, base - (Math.min(TOP_HZ, 1 / (time - train[k - 1])) / TOP_HZ) * (lane - 3) - 3, 3, 3, "#eef1f4");
    });
  });
}
