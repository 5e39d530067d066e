// A level trigger with a delay line: the latest sweeps superimposed on the left, and as a raster on the right.

import { box, DIM, GRID, INK, label, line, scaleBars } from "./draw.js";
import { filtered } from "./filters.js";
import { $, figure, polarity, press } from "./page.js";

const SWEEPS = 10;
const DELAY = 0.3; // of a sweep, before the trigger
const SEARCH_S = 3;
export const trigger = { on: false, level: null };
let found = { key: "", rows: [] };

export function toggleTrigger() {
  press($("trigger"), (trigger.on = !trigger.on));
  $("trace").classList.toggle("raster", trigger.on);
}

export function setLevel(y, height, gain) {
  trigger.level = (polarity() * (height / 2 - y) * gain * 8) / height;
}

function sweepsBefore(signal, column, end, count) {
  const length = Math.round(SEARCH_S * signal.rate) + count;
  const values = filtered(signal, column, end - length, length);
  trigger.level ??= 0.6 * values.reduce((most, value) => (Math.abs(value) > Math.abs(most) ? value : most), 0) || null;
  const [level, sign, before, rows] = [trigger.level, Math.sign(trigger.level), Math.round(DELAY * count), []];
  for (let k = before + 1; k < length - count + before; k++) {
    if (!(sign * values[k] >= sign * level && sign * values[k - 1] < sign * level)) continue;
    rows.push(values.subarray(k - before, k - before + count));
    k += Math.min(count - before, Math.round(0.01 * signal.rate)); // one potential triggers once
  }
  return rows.slice(-SWEEPS);
}

// Returns the amplitude of one pixel.
export function drawTriggered({ g, width, height }, signal, column, end, count, gain, text) {
  const key = [Math.floor((10 * end) / signal.rate), column, count, trigger.level, $("high-pass").value, $("low-pass").value].join();
  if (key !== found.key) found = { key, rows: sweepsBefore(signal, column, end, count) };
  const [half, scale, step] = [width / 2, (polarity() * height) / 8 / gain, Math.ceil(count / width)];
  for (let k = 1; k < 20; k++) box(g, (k * half) / 10, 0, 1, height, k === 10 ? DIM : GRID);
  found.rows.forEach((row, k) => {
    const thinned = step > 1 ? row.filter((_, i) => i % step === 0) : row;
    const [xOf, colour] = [(i) => (i * half) / thinned.length, k === found.rows.length - 1 ? INK : "#56B4E9"];
    line(g, thinned, xOf, (value) => height / 2 - value * scale, colour);
    line(g, thinned, (i) => half + xOf(i), (value) => ((k + 1) * height) / (SWEEPS + 1) - value * scale, colour);
  });
  box(g, 0, height / 2 - trigger.level * scale, half, 1, "#ffb000");
  label(g, `Level ${figure(trigger.level)}; tap to move it`, 6, 18, "#ffb000");
  scaleBars(g, 10, height - 8, half / 10, height / 8, text, 16);
  return 1 / Math.abs(scale);
}
