// The review's two drawings of a stretch: units over time, and the signal with its parts.

import { begin, box, DIM, extent, GRID, INK, label, line, roundStep, scaleBars } from "./draw.js";
import { drawForce } from "./modules/force.js";
import { $, channelName, clock, colourOf, polarity } from "./page.js";

export const LEFT = 78;
const [RIGHT, AXIS, BAND] = [14, 24, 24];
const STEPS_S = [15, 30, 60, 120, 300, 600, 1800, 3600, 7200, 10800, 21600, 43200, 86400];
const EVENT_LANES = [["spasm", "Spasms", "#eeeeee"], ["alarm", "Alarms", "#ff7a66"], ["gap", "Gaps", "#ffd24d"], ["artifact", "Artefacts", "#999999"]];
const laneHeight = (summary, view) => Math.max(summary.electrode === "surface" ? 14 : 3, Math.min(24, Math.floor(260 / rowsOf(summary, view).length)));
function nameOf(summary, unit) {
  const found = summary.units.find((each) => each.unit === unit);
  return found?.kind === "heart" ? "Heart" : unit ? `${found?.group.slice(0, 6) || "Unit"} ${unit}` : "None";
}

export const timeAt = (view, canvas, x) => view.start_s + ((x - LEFT) / (canvas.clientWidth - LEFT - RIGHT)) * (view.end_s - view.start_s);
const scaleOf = (view, width) => (time) => LEFT + ((time - view.start_s) / (view.end_s - view.start_s)) * (width - LEFT - RIGHT);
export const unitsIn = (summary, view) => summary.units.filter((unit) => unit.end_s >= view.start_s && unit.start_s <= view.end_s);
const rowsOf = (summary, view) => [...unitsIn(summary, view).map(({ unit }) => unit), 0];
export const unitAt = (summary, view, y) => rowsOf(summary, view)[Math.floor((y - BAND) / laneHeight(summary, view))];

// `knots` pairs stream times with wall times. Column `from` is given, and the other is looked up.
function across(knots, from, value) {
  const k = Math.max(1, knots.findIndex((knot) => knot[from] >= value));
  const [a, b] = [knots[k - 1], knots[k]];
  return a[1 - from] + ((value - a[from]) / (b[from] - a[from] || 1)) * (b[1 - from] - a[1 - from]);
}

// A day on the skin goes by the clock on the wall, everywhere. All else goes by the time from the start.
const knotsOf = (summary) => (summary.electrode === "surface" ? summary.clock : null);

function timeOfDay(wall, step, places = Math.max(0, -Math.floor(Math.log10(step)))) {
  const [seconds, fraction] = wall.toFixed(places).split(".");
  const date = new Date(1000 * seconds);
  if (step >= 60 && !date.getHours() && !date.getMinutes()) return date.toLocaleDateString([], { day: "numeric", month: "short" });
  const text = date.toLocaleTimeString([], { hourCycle: "h23", hour: "2-digit", minute: "2-digit", second: step < 60 ? "2-digit" : undefined });
  return fraction ? `${text}.${fraction}` : text;
}

export function moment(summary, time, places = 0) {
  if (!knotsOf(summary)) return clock(time, places);
  const wall = across(summary.clock, 0, time);
  return `${new Date(1000 * wall).toLocaleDateString([], { day: "numeric", month: "short" })} ${timeOfDay(places ? wall : Math.floor(wall), 1, places)}`;
}

function drawAxis(g, summary, view, xOf, width, height) {
  const knots = knotsOf(summary);
  const zone = knots ? -60 * new Date(1000 * across(knots, 0, view.start_s)).getTimezoneOffset() : 0;
  const [first, last] = [view.start_s, view.end_s].map((time) => (knots ? across(knots, 0, time) + zone : time));
  const wanted = ((last - first) * 130) / width;
  const step = wanted < 10 ? roundStep(2 * wanted) : (STEPS_S.find((s) => s >= wanted) ?? 86400 * Math.ceil(wanted / 86400));
  for (let k = Math.ceil(first / step); k * step <= last; k++) {
    const x = xOf(knots ? across(knots, 1, k * step - zone) : k * step);
    const text = knots ? timeOfDay(k * step - zone, step) : clock(k * step, Math.max(0, -Math.floor(Math.log10(step))));
    box(g, x, 0, 1, height - AXIS, GRID);
    if (x < width - 36 && x > LEFT + 12) label(g, text, x, height - 6, DIM, "center");
  }
  return knots ? "Clock" : "Elapsed";
}

export function drawTimeline(summary, view, chosenId, drag) {
  const [rows, lane] = [rowsOf(summary, view), laneHeight(summary, view)];
  const events = summary.electrode === "surface" ? EVENT_LANES : [];
  $("timeline").style.height = `${BAND + lane * (rows.length + events.length) + AXIS}px`;
  const canvas = begin($("timeline"));
  if (!canvas) return;
  const { g, width, height } = canvas;
  const xOf = scaleOf(view, width);
  const span = (start, end, y, size, colour) => {
    const x = Math.max(LEFT, xOf(start));
    if (xOf(end) >= LEFT) box(g, x, y, Math.max(1.5, xOf(end) - x), size, colour);
  };
  const topOf = (unit) => BAND + lane * rows.indexOf(unit) + lane / 8;
  label(g, drawAxis(g, summary, view, xOf, width, height), LEFT - 14, height - 6, DIM, "right", 12);
  label(g, view.firings ? "Discharges" : "Time ON", LEFT - 8, 15, DIM, "right", 12);
  events.forEach(([kind, name, colour], k) => {
    const top = BAND + lane * (rows.length + k) + lane / 8;
    label(g, name, LEFT - 8, top + 0.7 * lane, colour, "right");
    for (const notice of view.notices.filter((each) => each.kind === kind)) span(notice.time_s, notice.end_s ?? summary.duration_s, top, 0.75 * lane, colour);
  });
  const others = view.notices.filter(({ kind }) => kind !== "electrode" && !events.some(([laned]) => laned === kind));
  let free = 0;
  const periods = summary.periods.map((p) => ({ kind: "period", time_s: p.start_s, end_s: p.end_s, text: p.name }));
  for (const { kind, time_s: start, end_s: end, text } of [...periods, ...others].sort((a, b) => a.time_s - b.time_s)) {
    span(start, end ?? start, BAND - 5, kind === "period" ? 4 : height - AXIS - BAND + 5, kind === "period" ? INK : "#ffffff44");
    const [name, x] = [["marker", "period", "muscle"].includes(kind) ? text : kind, Math.max(LEFT, xOf(start))];
    if (x < free || xOf(end ?? start) < LEFT) continue;
    label(g, name, Math.max(LEFT, Math.min(x, width - 8 * name.length)), 15, INK, "left", 13);
    free = x + g.measureText(name).width + 8;
  }
  for (const [unit, regions] of Object.entries(view.regions ?? {})) {
    for (const [start, end] of regions) span(start, end, topOf(Number(unit)), 0.75 * lane, colourOf(Number(unit)));
  }
  const tick = view.end_s - view.start_s < 2 ? 4 : 1.2;
  for (const [id, time, unit] of view.firings ?? []) {
    if (id === chosenId) box(g, xOf(time) - 6, topOf(unit) - 3, 12, lane, INK);
    box(g, xOf(time) - tick / 2, topOf(unit), tick, 0.75 * lane, colourOf(unit));
  }
  for (const unit of rows) if (lane >= 13 && (unit || view.firings)) label(g, nameOf(summary, unit), LEFT - 8, topOf(unit) + 0.7 * lane, colourOf(unit), "right");
  if (drag) box(g, Math.min(...drag), 0, Math.abs(drag[1] - drag[0]), height, "#ffffff33");
}

export function drawForceUnder(summary, view) {
  const canvas = view.force && begin($("review-force"));
  const ramp = view.end_s - view.start_s < 600 ? summary.force?.ramp : null; // more would be a blur
  if (canvas) drawForce(canvas, { start: view.start_s, end: view.end_s, xOf: scaleOf(view, canvas.width) }, view.force, { ...summary.force, ramp });
}

// The instantaneous rate of one unit. A missed discharge halves it, and a false one makes it leap.
export function drawRates(view, unit) {
  $("rates").hidden = !view.firings;
  const canvas = begin($("rates"));
  if (!canvas) return;
  const { g, width, height } = canvas;
  const [xOf, times] = [scaleOf(view, width), view.firings.filter((firing) => firing[2] === unit).map((firing) => firing[1])];
  const yOf = (hz) => height - 4 - (Math.min(hz, 40) / 40) * (height - 12);
  for (const hz of [10, 20, 30]) {
    box(g, LEFT, yOf(hz), width - LEFT - RIGHT, 1, GRID);
    label(g, `${hz} Hz`, LEFT - 8, yOf(hz) + 4, DIM, "right", 12);
  }
  label(g, `Rate of unit ${unit ?? "–"}`, LEFT + 4, 14, colourOf(unit));
  times.forEach((time, k) => k && box(g, xOf(time) - 2, yOf(1 / (time - times[k - 1])) - 2, 4, 4, colourOf(unit)));
}

export function drawCloseUp(summary, view, chosenId, cursor) {
  const layers = view.parts ? ["Signal", "Parts", "Residual"] : ["Signal"];
  const channels = view.signal?.length ?? 0;
  $("close-up").hidden = !channels;
  $("close-up").style.height = `${view.parts ? 180 + 120 * channels : Math.min(130 * channels, 60 * channels + 140)}px`;
  const canvas = channels && begin($("close-up"));
  if (!canvas) return;
  const { g, width, height } = canvas;
  const [low, high] = extent(view.signal);
  const lane = (height - AXIS) / layers.length / channels;
  const scale = (0.92 * lane) / (high - low);
  const spread = (list, from = 0, to = 1) => (k) => LEFT + (from + (k / (list.length - 1)) * (to - from)) * (width - LEFT - RIGHT);
  drawAxis(g, summary, view, scaleOf(view, width), width, height);
  view.signal.forEach((samples, c) => {
    layers.forEach((name, row) => {
      const top = (c * layers.length + row) * lane;
      const yOf = (value) => top + lane / 2 - polarity() * (value - (low + high) / 2) * scale;
      label(g, name, LEFT - 8, top + 18, INK, "right");
      if (summary.channels.length > 1) label(g, channelName(summary, view.column + c).slice(0, 11), LEFT - 8, top + 34, DIM, "right", 12);
      const single = { Signal: samples, Residual: view.residual?.[c] }[name];
      if (single) return line(g, single, spread(single), yOf, row ? DIM : INK);
      for (const { id, unit, from, to, samples: shapes } of view.parts.filter((part) => part.samples[c])) {
        const [shape, xOf] = [shapes[c], spread(shapes[c], from, to)];
        line(g, shape, xOf, yOf, colourOf(unit), id === chosenId ? 3 : 1.3);
        const peak = shape.indexOf(Math.max(...shape));
        if (shape[peak] > 0.06 * (high - low)) label(g, unit, xOf(peak) + 5, Math.max(top + 12, yOf(shape[peak])), colourOf(unit));
      }
    });
  });
  if (cursor >= view.start_s && cursor <= view.end_s) box(g, scaleOf(view, width)(cursor), 0, 1, height - AXIS, INK);
  const [bar, units] = [roundStep((high - low) / 3), new Set(summary.channel_units.slice(view.column, view.column + channels))];
  scaleBars(g, 4, height - AXIS, 2, bar * scale, `${bar} ${units.size > 1 ? "of each one's unit" : [...units][0].replace("uV", "µV")}`, 13);
}
