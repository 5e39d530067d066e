// The jitter view: one pair in large type, its discharges, and the study.

import { begin, box, DIM, extent, GRID, INK, label, line, roundStep } from "./draw.js";
import { $, about, colourOf, element, figure, fillSelect, fillTable, get, learnPolarity, post, press, setText, sizeUnit, swatch, toast } from "./page.js";
import { live, now, trains } from "./stream.js";
import { drawDischarges, spanOf } from "./sweeps.js";

let [chosen, pinned, study, stored, listed] = [null, false, null, null, ""];
let sweepTime = null; // of the discharge that is picked in the plot of intervals
let picked = null; // while the examiner chooses two spikes: the places tapped so far, in ms
const stacks = new Map(); // by unit: of a finished capture, or of the examiner's own pair

const isOwn = (pair) => pair?.methods[0] === "examiner";
const nameOf = (pair) => (isOwn(pair) ? "your pair" : `pair ${pair.pair}`);

// An entry for each pair, then one for each unit that has none.
function entries() {
  const automatic = about.live ? [...live.jitter.values()] : Object.values(stored?.jitter ?? {});
  const updates = automatic.map((update) => study?.own_pairs[update.unit] ?? update).sort((a, b) => a.unit - b.unit);
  const pairs = updates.flatMap((update) => update.pairs.map((pair, index) => ({ key: `${update.unit}:${pair.pair}`, update, pair, index })));
  return [...pairs, ...updates.filter((update) => !update.pairs.length).map((update) => ({ key: `${update.unit}`, update }))];
}

const estimateOf = (pair) => (about.live ? pair?.rolling : pair?.whole);
const current = () => entries().find((entry) => entry.key === chosen);

function choose(key) {
  [chosen, pinned, picked] = [key, true, null];
  drawJitter();
  if (!about.live) loadStudy();
}

export function nextPair() {
  const all = entries();
  const among = all.some((entry) => entry.pair) ? all.filter((entry) => entry.pair) : all;
  if (among.length) choose(among[(among.findIndex((entry) => entry.key === chosen) + 1) % among.length].key);
}

export async function judgePair(keep) {
  const entry = current();
  if ($("jitter").hidden) return toast("Open the Jitter view (J) to see the pair before judging it.");
  if (!estimateOf(entry?.pair)) return toast("There is no estimate to keep or reject.");
  if (await post("edit", { kind: "pair", unit: entry.update.unit, pair: entry.pair.pair, ipi_us: entry.pair.ipi_us, keep })) {
    toast(`Unit ${entry.update.unit}, ${nameOf(entry.pair)} ${keep ? "kept" : "rejected"}`);
    await loadStudy();
  }
}

export function chooseSpikes() {
  picked = picked || !current() ? null : [];
  pinned = true;
  drawJitter();
}

$("superimposed").onclick = async ({ offsetX }) => {
  if (!picked) return;
  const [[from, to], { unit }] = [spanOf(null), current().update];
  picked.push(from + (offsetX / $("superimposed").clientWidth) * (to - from));
  if (picked.length < 2) return drawJitter();
  const [first, second] = picked.sort((a, b) => a - b);
  picked = null;
  const answer = await post("edit", { kind: "spikes", unit, first_ms: first, second_ms: second });
  if (answer) toast(answer.warning ?? "These two spikes are now the unit's pair. Z takes that back.");
  stacks.delete(unit);
  await loadStudy();
  choose(entries().find(({ update }) => update.unit === unit)?.key);
};

// A finished capture, or one with groups, shows the study of the chosen pair's muscle.
function whoseStudy() {
  if (about.live && !document.body.classList.contains("has-groups")) return {};
  drawJitter();
  return { unit: current()?.update.unit ?? 0 };
}

// The study's copy of a pair has the examiner's edits.
const edited = (entry) => study?.pairs.find((row) => row.unit === entry?.update.unit && row.pair.pair === entry.pair?.pair)?.pair ?? entry?.pair;

export function stepSweep(step) {
  const times = edited(current())?.times_s ?? [];
  const at = times.indexOf(sweepTime);
  sweepTime = times[at < 0 ? times.length - 1 : Math.min(times.length - 1, Math.max(0, at + step))] ?? null;
  drawJitter();
}

export async function leaveOut() {
  const entry = current();
  if (!edited(entry)?.times_s?.includes(sweepTime)) return toast("Pick a sweep in the plot of intervals first.");
  if (await post("edit", { kind: "sweep", unit: entry.update.unit, pair: entry.pair.pair, time_s: sweepTime })) {
    toast("The sweep is left out of the whole-train MCD");
    await loadStudy();
  }
}

$("sweeps").onclick = ({ offsetX }) => {
  const times = edited(current())?.times_s ?? [];
  sweepTime = times[Math.round(((offsetX - 66) / ($("sweeps").clientWidth - 76)) * (times.length - 1))] ?? null;
  drawJitter();
};

function drawSweeps(entry) {
  const [view, pair] = [begin($("sweeps")), edited(entry)];
  $("leave-out").disabled = !pair?.times_s?.includes(sweepTime);
  if (!view || !pair?.times_s?.length) return;
  const { g, width, height } = view;
  const [low, high] = extent([pair.intervals_us]);
  const [xOf, yOf] = [(k) => 66 + (k / Math.max(1, pair.times_s.length - 1)) * (width - 76), (us) => height - 20 - ((us - low) / (high - low)) * (height - 32)];
  for (const us of [low, high]) label(g, `${figure(us)} µs`, 60, yOf(us) + 4, DIM, "right", 12);
  label(g, `${pair.times_s.length}`, width - 4, height - 3, DIM, "right", 12);
  label(g, "1", 64, height - 3, DIM, "left", 12);
  pair.intervals_us.forEach((us, k) => {
    if (pair.times_s[k] === sweepTime) box(g, xOf(k) - 1, 0, 2, height, INK);
    box(g, xOf(k) - 2, yOf(us) - 2, 4, 4, colourOf(entry.update.unit));
  });
}

export const blockingOf = ({ blocking_pct: share, blocking_low_pct: low, blocking_high_pct: high, blocking_reason: reason }) =>
  reason ? `at least ${figure(low)}%: ${reason}`
  : low ? `${figure(share)}% (${figure(low)} to ${figure(high)})` : `none shown (under ${figure(Math.ceil(high))}%)`;

export async function loadStudy() {
  if (!about.live) stored = await get("summary");
  if (stored) learnPolarity(stored.negative);
  study = (await get("study", whoseStudy(), about.live)) ?? study;
  if (!study) return;
  if (about.live) for (const unit of Object.keys(study.own_pairs)) loadStack(Number(unit));
  const { limits } = study;
  setText($("study-title"), `Study of ${study.muscle || "the unnamed muscle"}${limits ? `, against the limits of ${limits.name}` : ", with no limits"}`);
  const parts = [`${study.counted} of ${study.target} pairs`];
  if (study.counted) {
    parts.push(`mean MCD ${figure(study.mean_mcd_us, 1)} µs${limits?.mean_mcd_us ? ` (limit ${limits.mean_mcd_us})` : ""}`);
    if (limits?.pair_mcd_us) parts.push(`${figure(study.over_limit_pct)}% over ${limits.pair_mcd_us} µs (limit 10%)`);
    parts.push(`${figure(study.blocking_pct)}% of them block`);
  }
  if (study.outside_limits !== null) parts.push(study.outside_limits ? "outside the limits" : "within the limits");
  setText($("tally"), parts.join(" · "));
  const rows = study.pairs.map(({ site, unit, pair, pair: { ipi_us: ipi, whole }, excluded }) => [
    [swatch(unit), `${unit}`],
    isOwn(pair) ? "yours" : `${pair.pair}`,
    `${site}`,
    figure(ipi),
    `${whole.n}`,
    `${figure(whole.mcd_us, 1)} (${figure(whole.mcd_low_us)} to ${figure(whole.mcd_high_us)})`,
    blockingOf(whole),
    excluded || (limits?.pair_mcd_us && whole.mcd_us > limits.pair_mcd_us ? "▲ over the limit" : "counted"),
  ]);
  const columns = ["Unit", "Pair", "Site", "Interval µs", "Discharges", "Whole-train MCD µs (95%)", "Blocking (95%)", "In the study"];
  fillTable($("study"), columns, rows).forEach((row, k) => row.classList.toggle("muted", Boolean(study.pairs[k].excluded)));
  drawJitter();
}

function drawList(all) {
  const names = all.map(({ update, pair }) => (pair ? `Unit ${update.unit}, ${nameOf(pair)}` : `${update.unit}`));
  if (listed === `${names} ${chosen}`) return;
  listed = `${names} ${chosen}`;
  const buttons = all.map((entry, k) => {
    const button = element("button", "", swatch(entry.update.unit), names[k]);
    button.setAttribute("aria-pressed", entry.key === chosen);
    button.onclick = () => choose(entry.key);
    return button;
  });
  const paired = all.filter((entry) => entry.pair).length;
  // A whole exam has too many units with no pair for a button each.
  const others = Object.assign(element("select"), { ariaLabel: "Units with no pair", onchange: () => others.value && choose(others.value) });
  fillSelect(others, [["", "unit…"], ...all.slice(paired).map(({ key }) => [key, key])], chosen);
  const unpaired = paired < all.length ? ["Units with no pair:", ...(about.live ? buttons.slice(paired) : [others])] : [];
  $("pair-list").replaceChildren(...buttons.slice(0, paired), ...unpaired);
}

function drawFigures(entry) {
  const { update, pair } = entry ?? {};
  const estimate = estimateOf(pair);
  const verdict = study?.pairs.find((row) => row.unit === update?.unit && row.pair.pair === pair?.pair)?.excluded;
  setText($("pair-title"), entry ? `Unit ${update.unit}${pair ? `, ${nameOf(pair)}: MCD` : ""}${verdict ? ` (${verdict})` : ""}` : "");
  $("mcd").className = estimate ? "" : "reason";
  setText($("mcd"), estimate ? `${figure(estimate.mcd_us)} µs` : `No estimate: ${pair?.reason || update?.reason || "no unit yet"}`);
  setText($("interval"), estimate ? `95% interval ${figure(estimate.mcd_low_us)} to ${figure(estimate.mcd_high_us)} µs` : "");
  setText($("blocking"), estimate ? `Blocking ${blockingOf(estimate)}` : "");
  const methods = isOwn(pair) ? "You chose these spikes." : pair?.agree ? "He's and Malanda's methods agree." : `Only ${pair?.methods[0] === "he" ? "He" : "Malanda"}'s method found it.`;
  const details = estimate && `${about.live ? "Last" : "All"} ${estimate.n} discharges, ${figure(pair.ipi_us)} µs apart; noise of ${figure(estimate.noise_us, 1)} µs taken out. ${methods}`;
  setText($("pair-details"), (details || "") + (pair && !pair.comparable ? " The sampling rate is too low to compare this with clinical limits." : ""));
  $("enough").hidden = !update || Boolean(estimate) || !(pair?.reason || update.reason).startsWith("too few");
  if (update) Object.assign($("enough").firstChild, { max: update.needed, value: update.usable });
  setText($("enough").lastChild, update ? `${update.usable} of ${update.needed} usable discharges` : "");
  $("keep").disabled = $("reject").disabled = !estimate;
}

async function loadStack(unit) {
  stacks.set(unit, (await get("discharges", { unit }, about.live)) ?? {});
  drawJitter();
}

function dischargesOf({ update, pair }) {
  if (about.live && (update.stack || !live.signal)) return update;
  if (about.live && !isOwn(pair)) {
    // A unit with no pair sends no stack. Its discharges still show why.
    const [{ rate }, column] = [live.signal, live.status.groups?.[live.units.get(update.unit)?.group]?.[0] ?? 0];
    const samples = (trains().get(update.unit) ?? []).slice(-21, -1).map((time) => live.signal.read(column, Math.round((time - 0.01) * rate), Math.round(0.02 * rate)));
    return samples.length ? { stack: { samples, rate_hz: rate, start_ms: -10 } } : {};
  }
  if (!stacks.has(update.unit)) {
    stacks.set(update.unit, {});
    loadStack(update.unit);
  }
  return stacks.get(update.unit);
}

function drawTrend(entry) {
  const view = begin($("trend"));
  if (!view) return;
  const { g, width, height } = view;
  const [trend, limit] = [live.trends.get(entry?.key) ?? [], entry?.pair?.comparable && study?.limits?.pair_mcd_us];
  const top = 1.15 * Math.max(50, limit || 0, ...trend.map((point) => point[3]));
  const [xOf, yOf] = [(time) => width - ((now() - time) / 60) * (width - 50), (us) => height - 8 - (us / top) * (height - 12)];
  for (let us = 0; us < top; us += roundStep(top / 2)) {
    box(g, 50, yOf(us), width, 1, GRID);
    label(g, `${us} µs`, 46, yOf(us) + 4, DIM, "right", 12);
  }
  for (const [time, low, , high] of trend) box(g, xOf(time), yOf(high), width / 100, yOf(low) - yOf(high), "#2d3843");
  if (limit) box(g, 50, yOf(limit), width, 1, INK);
  if (limit) label(g, "limit", 54, yOf(limit) - 3, INK, "left", 12);
  line(g, trend.map((point) => point[2]), (k) => xOf(trend[k][0]), yOf, colourOf(entry?.update.unit), 2.5);
}

export function drawJitter() {
  const all = entries();
  // Until the examiner picks one, show the first pair that has an estimate, and stay with it.
  if (!current()) pinned = false;
  if (!pinned && !estimateOf(current()?.pair)) chosen = (all.find((entry) => estimateOf(entry.pair)) ?? all[0])?.key;
  const entry = current();
  drawList(all);
  drawFigures(entry);
  if (!entry) picked = null;
  const discharges = entry ? dischargesOf(entry) : {};
  const how = { unit: entry?.update.unit, pair: picked ? null : entry?.pair, index: entry?.index, size: sizeUnit((live.status ?? stored)?.amplitude_unit) };
  drawDischarges($("stacked"), discharges, { ...how, spread: true });
  drawDischarges($("superimposed"), discharges, { ...how, picked: picked ?? [] });
  press($("choose-spikes"), Boolean(picked));
  setText($("choosing"), picked ? `tap the sharp edge of the ${picked.length ? "second" : "first"} spike` : "");
  drawSweeps(entry);
  drawTrend(entry);
}
