// A unit's discharges through the high-pass of a jitter study, stacked or superimposed, with the timed points.

import { begin, box, DIM, extent, INK, label, line, roundStep, scaleBars } from "./draw.js";
import { highPassed } from "./filters.js";
import { colourOf, polarity } from "./page.js";

const WHOLE_MS = [-6, 8];
const UNTIMED = [null, null];

// In ms from the discharge time: around the pair or, with none, the whole potential.
export function spanOf(pair) {
  if (!pair) return WHOLE_MS;
  const [first, second] = pair.fibres_ms;
  const margin = Math.max(0.8, 0.3 * (second - first));
  return [first - margin, second + margin];
}

// `index` says which of the marks are this pair's. `picked` holds the places that the examiner has tapped.
export function drawDischarges(canvas, { stack, marks_ms: marks }, { unit, pair, index, spread, size, picked = [] }) {
  const view = begin(canvas);
  if (!view || !stack) return;
  const { g, width, height } = view;
  const [from, to] = spanOf(pair);
  const indexOf = (ms) => ((ms - stack.start_ms) * stack.rate_hz) / 1000;
  const [a, b] = [Math.max(0, Math.floor(indexOf(from - 0.5))), Math.ceil(indexOf(to + 0.5))];
  const sweeps = stack.samples.map((samples, k) => ({ row: highPassed(samples, stack.rate_hz).slice(a, b), timed: (pair && marks?.[k][index]) || UNTIMED }));
  const shown = sweeps.filter(({ timed }) => spread || !pair || timed[0] !== null);
  // The scale holds every sweep whole.
  const [low, high] = extent(shown.map(({ row }) => row));
  const scale = ((spread ? 0.24 : 0.86) * height) / (high - low);
  const xOf = (ms) => ((ms - from) / (to - from)) * width;
  shown.forEach(({ row, timed }, k) => {
    const shift = timed[0] === null ? 0 : pair.fibres_ms[0] - timed[0];
    const middle = spread ? height * (0.13 + (0.7 * k) / shown.length) : 0.46 * height;
    const yOf = (value) => middle - polarity() * (value - (low + high) / 2) * scale;
    const colour = pair && timed.includes(null) ? "#66707b" : colourOf(unit);
    line(g, row, (i) => xOf(stack.start_ms + (1000 * (a + i)) / stack.rate_hz + shift), yOf, colour, spread ? 1.3 : 0.8);
    for (const ms of timed.filter((value) => value !== null)) {
      const at = indexOf(ms) - a;
      box(g, xOf(ms + shift) - 2.5, yOf(row[Math.floor(at)] + (at % 1) * (row[Math.ceil(at)] - row[Math.floor(at)])) - 2.5, 5, 5, INK);
    }
  });
  for (const ms of picked) box(g, xOf(ms), 0, 1, height, INK);
  const [barMs, bar] = [roundStep((to - from) / 4), roundStep((0.12 * height) / scale)];
  scaleBars(g, 8, height - 8, xOf(from + barMs), bar * scale, `${bar} ${size}, ${barMs} ms`);
  if (spread && pair) label(g, "■ timed; grey: not timed", width - 6, height - 8, DIM, "right", 13);
}
