// Responses to stimulation: sweeps locked to the stimulus, each fibre's latency, and a train's responses side by side.

import { begin, box, DIM, extent, GRID, INK, label, line, roundStep, scaleBars } from "./draw.js";
import { highPassed } from "./filters.js";
import { blockingOf } from "./jitter.js";
import { $, about, clock, counted, element, figure, fillTable, get, learnPolarity, polarity, post, setText, sizeUnit, toast } from "./page.js";

let found = null;
let picked = { site: null, train: null }; // by the time at which each began; null follows the latest

const named = ({ muscle, side }) => [muscle || "unnamed muscle", side].filter(Boolean).join(", ");
const sizeOf = (each) => (each.negative_amplitude ? figure(each.negative_amplitude) : `${figure(each.amplitude)} peak to peak`);
const colourOf = (k) => about.colours[k % about.colours.length];

export async function loadStimulation() {
  found = (await get("stimulation", {}, true)) ?? found;
  if (found) learnPolarity(found.negative);
  drawStimulation();
}

export const restartCount = () => ($("fibres-panel").hidden ? toast("No stimulated sweeps are being counted.") : post("restart-count"));

function drawSweeps(site, size) {
  const view = begin($("locked"));
  if (!view || !site?.stack) return;
  const { g, width, height } = view;
  const { rate_hz: rate, start_ms: start } = site.stack;
  const latencies = site.fibres.map(({ latency_us: us }) => us / 1000);
  const [from, to] = latencies.length ? [Math.min(...latencies) - 1.5, Math.max(...latencies) + 1.5] : [2, 20];
  const [first, last] = [from, to].map((ms) => Math.max(0, Math.round(((ms - start) * rate) / 1000)));
  const sweeps = site.stack.samples.map((sweep) => highPassed(sweep, rate).slice(first, last).map((value) => polarity() * value));
  const [low, high] = extent(sweeps);
  const [across, up] = [width / (to - from), (height - 50) / (high - low)];
  latencies.forEach((ms, k) => {
    box(g, (ms - from) * across, 0, 1, height, GRID);
    label(g, `${ms.toFixed(2)} ms`, (ms - from) * across + 4, 14, colourOf(k));
  });
  for (const sweep of sweeps) line(g, sweep, (k) => ((k * 1000) / rate) * across, (value) => 22 + (high - value) * up, `${INK}70`);
  const [ms, bar] = [roundStep((to - from) / 4), roundStep((high - low) / 3)];
  scaleBars(g, 4, height - 4, ms * across, bar * up, `${ms} ms, ${bar} ${size}`);
}

function drawLatencies(site) {
  const view = begin($("latencies"));
  const fibres = site?.fibres ?? [];
  if (!view || !fibres.length) return;
  const { g, width, height } = view;
  const offsets = fibres.map(({ latencies_us: each, latency_us: mean }) => each.map((us) => us - mean));
  const reach = Math.max(50, ...extent(offsets).map(Math.abs));
  const [[from, to], row] = [extent(fibres.map(({ times_s: times }) => times)), height / fibres.length];
  fibres.forEach(({ times_s: times }, k) => {
    const middle = (k + 0.5) * row;
    box(g, 0, middle, width, 1, GRID);
    label(g, `±${figure(reach)} µs`, 4, k * row + 14);
    times.forEach((time, n) => box(g, ((time - from) / (to - from)) * (width - 4), middle - (offsets[k][n] / reach) * 0.45 * row - 2, 4, 4, colourOf(k)));
  });
}

function drawTrain(train, size) {
  const view = begin($("responses"));
  if (!view || !train) return;
  const { g, width, height } = view;
  const waves = train.responses.samples.map((wave) => wave.map((value) => polarity() * value));
  const [[low, high], each] = [extent(waves), width / waves.length];
  const up = (height - 50) / (high - low);
  waves.forEach((wave, k) => {
    line(g, wave, (n) => (k + n / wave.length) * each, (value) => 22 + (high - value) * up, INK, 1.5);
    label(g, `${k + 1}`, (k + 0.5) * each, 14, DIM, "center");
  });
  const bar = roundStep((high - low) / 3);
  scaleBars(g, 4, height - 4, (each * train.responses.rate_hz) / 100 / waves[0].length, bar * up, `10 ms, ${bar} ${size}`);
}

function fibreCells({ latency_us: latency, rolling, whole, reason, warning }, limits) {
  if (!whole) return [figure(latency / 1000, 2), "–", "–", "–", "–", reason];
  const over = limits && whole.mcd_us > limits.pair_mcd_us;
  const mcd = element("b", over ? "outside" : "", `${figure(whole.mcd_us, 1)}${over ? " ▲" : ""}`);
  const blocking = blockingOf(whole);
  return [figure(latency / 1000, 2), `${whole.n}`, [mcd, ` (${figure(whole.mcd_low_us)} to ${figure(whole.mcd_high_us)})`], figure(rolling?.mcd_us, 1), blocking, warning];
}

// Each row is [the time by which it is picked, its cells].
function fillPickable(table, columns, rows, what, shown) {
  fillTable(table, columns, rows.map(([, cells]) => cells)).forEach((row, k) => {
    row.classList.toggle("chosen", rows[k][0] === shown);
    row.onclick = () => ((picked[what] = picked[what] === rows[k][0] ? null : rows[k][0]), drawStimulation());
  });
}

function tallyOf(muscle, size) {
  const { study, figures, latest } = muscle;
  const limits = study.limits ? `; limits ${study.limits.mean_mcd_us} µs, and ${study.limits.pair_mcd_us} µs for one fibre` : "; myostream holds no limits for it";
  const parts = [
    muscle.sites.length && `${study.counted} of ${study.target} fibres, mean MCD ${figure(study.mean_mcd_us, 1)} µs${limits}`,
    latest.amplitude && `latest response ${sizeOf(latest)} ${size} at ${figure(latest.latency_ms, 1)} ms`,
    ...muscle.shock_pairs.slice(-1).map(([, , increment]) => `increment ${figure(increment, 1)}% across the last pause`),
    figures.m_wave && `largest M-wave ${figure(figures.m_wave)} ${size} peak to peak`,
    figures.mune && `about ${figure(figures.mune)} motor units (${figure(figures.mune_low)} to ${figure(figures.mune_high)}), from ${counted(figures.mune_units, "unit")}`,
  ];
  return `${named(muscle)}: ${parts.filter(Boolean).join("; ") || "stimuli, and no response yet"}`;
}

export function drawStimulation() {
  if (!found) return;
  const { muscles, listening } = found;
  const size = sizeUnit(found.amplitude_unit);
  const none = listening ? "No stimulus has been found." : "Stimuli are not looked for. Start with --stimulus auto, or with a trigger's channel.";
  setText($("stimulated-tally"), muscles.map((muscle) => tallyOf(muscle, size)).join("\n") || none);
  const [sites, trains] = ["sites", "trains"].map((what) => muscles.flatMap((muscle) => muscle[what]));
  const site = sites.find((each) => each.start_s === picked.site) ?? sites.toSorted((a, b) => a.start_s - b.start_s).at(-1);
  const train = trains.find((each) => each.time_s === picked.train) ?? trains.toSorted((a, b) => a.time_s - b.time_s).at(-1);
  [$("fibres-panel").hidden, $("trains-panel").hidden] = [!site, !train];
  const fibreRows = muscles.flatMap((muscle) =>
    muscle.sites.flatMap((each) => {
      const cells = each.fibres.map((fibre) => fibreCells(fibre, muscle.study.limits));
      return (cells.length ? cells : [["–", "–", "–", "–", "–", each.reason]]).map((more) => [each.start_s, [named(muscle), clock(each.start_s), figure(each.rate_hz, 1), ...more]]);
    }),
  );
  fillPickable($("fibres"), ["Muscle", "From", "Rate Hz", "Latency ms", "n", "MCD µs (95%)", "Rolling", "Blocking (95%)", "Remark"], fibreRows, "site", site?.start_s);
  const trainRows = muscles.flatMap((muscle) =>
    muscle.trains.map((each, k) => {
      const numbers = [sizeOf(each), ...[muscle.increments_pct[k], each.decrement_pct, each.area_decrement_pct, each.facilitation_pct].map((value) => figure(value, 1))];
      return [each.time_s, [named(muscle), clock(each.time_s), `${each.stimuli} at ${figure(each.rate_hz, 1)} Hz`, ...numbers, each.reason]];
    }),
  );
  fillPickable($("trains"), ["Muscle", "At", "Stimuli", `First negative peak ${size}`, "Change from the first train %", "Decrement %", "Of area %", "Increment %", "Remark"], trainRows, "train", train?.time_s);
  drawSweeps(site, size);
  drawLatencies(site);
  drawTrain(train, size);
}
