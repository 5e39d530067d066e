// A muscle's potentials, large, where a quantitative study is checked: their markers, and whether each counts.

import { begin, box, DIM, extent, GRID, INK, label, line, roundStep, scaleBars } from "./draw.js";
import { loadMuscles, titleOf } from "./muscles.js";
import { $, button, colourOf, element, figure, fillSelect, get, polarity, post, setText, sizeUnit, undo } from "./page.js";
import { countsOf, durationOf, onTemplate } from "./units.js";

const [FROM_MS, TO_MS, DIVISIONS] = [-18, 27, 6];
const GRIP = 14; // pixels
let [shown, chosenUnit, muscleIndex, cards] = [null, null, null, new Map()];

const chosen = () => shown?.potentials.find(({ unit }) => unit === chosenUnit);
const msAt = (canvas, x) => FROM_MS + (x / canvas.clientWidth) * (TO_MS - FROM_MS);
const onCard = (ms) => Math.min(Math.max(ms, FROM_MS + 0.5), TO_MS - 0.5); // a marker that lies beyond waits at the edge

function draw(canvas, { unit, template, measures }) {
  const view = begin(canvas);
  if (!view) return;
  const { g, width, height } = view;
  const [wave] = template.samples;
  const [low, high] = extent([wave]);
  const gain = Number($("gallery-gain").value) || roundStep((high - low) / 2);
  const scale = height / DIVISIONS / gain;
  const middle = (high - low) * scale < height ? (low + high) / 2 : 0; // what does not fit keeps its baseline in view
  const [xOf, yOf] = [(ms) => ((ms - FROM_MS) / (TO_MS - FROM_MS)) * width, (value) => height / 2 - polarity() * (value - middle) * scale];
  for (let ms = -15; ms < TO_MS; ms += 5) box(g, xOf(ms), 0, 1, height, GRID);
  box(g, 0, yOf(0), width, 1, GRID);
  for (const ms of [measures.onset_ms, measures.end_ms].map(onCard)) {
    box(g, xOf(ms) - 0.5, 0, 1, height, INK);
    box(g, xOf(ms) - 4, 0, 8, 12, INK);
  }
  line(g, wave, (k) => xOf(template.start_ms + (1000 * k) / template.rate_hz), yOf, colourOf(unit), 1.8);
  scaleBars(g, 6, height - 6, xOf(FROM_MS + 5), gain * scale, `${gain} ${sizeUnit(shown.amplitude_unit)}, 5 ms`, 12);
  label(g, `${measures.averaged ?? "?"} averaged`, width - 4, height - 6, DIM, "right", 12);
}

// A marker moves only when it is taken hold of and dragged.
function makeDraggable(canvas, potential) {
  const { measures, unit } = potential;
  let held = null;
  canvas.onpointerdown = ({ offsetX, pointerId }) => {
    const ms = msAt(canvas, offsetX);
    const name = Math.abs(ms - onCard(measures.onset_ms)) < Math.abs(ms - onCard(measures.end_ms)) ? "onset_ms" : "end_ms";
    if (Math.abs(ms - onCard(measures[name])) > msAt(canvas, GRIP) - FROM_MS) return;
    held = { name, from: offsetX, moved: false };
    canvas.setPointerCapture(pointerId);
  };
  canvas.onpointermove = ({ offsetX }) => {
    if (!held || !(held.moved ||= Math.abs(offsetX - held.from) > 3)) return;
    measures[held.name] = onTemplate(potential.template, onCard(msAt(canvas, offsetX)));
    draw(canvas, potential);
  };
  canvas.onpointerup = canvas.onpointercancel = async ({ type }) => {
    const moved = held?.moved;
    held = null;
    if (!moved) return;
    if (type === "pointerup") await post("edit", { kind: "markers", unit, onset_ms: measures.onset_ms, end_ms: measures.end_ms });
    await loadGallery();
  };
}

function choose(unit) {
  chosenUnit = unit;
  for (const [number, card] of cards) card.classList.toggle("chosen", number === unit);
}

async function toggle(potential) {
  if (potential && (await post("edit", { kind: "count", unit: potential.unit, counted: Boolean(potential.left_out) }))) await loadGallery();
}

function makeCard(potential) {
  const { unit, site, left_out: reason, edited, flags, measures: m } = potential;
  const flagged = (name, text) => (flags[name] ? element("span", flags[name] === "◆" ? "" : "outside", `${text} ${flags[name]}`) : text);
  const title = element("h3", "", `Unit ${unit}, site ${site}${edited ? " (edited)" : ""}`, button(reason ? "Put in" : "Take out", () => toggle(potential)));
  const sizes = [flagged("amplitude", `${figure(m.amplitude)} ${sizeUnit(shown.amplitude_unit)}`), ", ", flagged("duration_ms", durationOf(m)), ", "];
  const figures = [...sizes, flagged("size_index", `size index ${figure(m.size_index, 2)}`), `\n${countsOf(m)}, rise ${figure(m.rise_time_us)} µs`];
  const canvas = element("canvas");
  const card = element("article", reason ? "card left-out" : "card", title, canvas, element("p", "", ...figures), element("p", "verdict", reason ? `✗ ${reason}` : "✓ counted"));
  card.style.borderColor = colourOf(unit);
  card.dataset.unit = unit;
  card.onpointerdown = () => choose(unit);
  makeDraggable(canvas, potential);
  return card;
}

export function drawGallery() {
  for (const potential of shown?.potentials ?? []) draw(cards.get(potential.unit).querySelector("canvas"), potential);
}

export async function loadGallery() {
  const exam = await loadMuscles();
  shown = (await get("gallery", muscleIndex === null ? {} : { muscle: muscleIndex })) ?? shown;
  if (!exam || !shown) return;
  const { figures, potentials, amplitude_unit: unit } = shown;
  const mine = exam.muscles.findIndex((muscle) => titleOf(muscle.figures) === titleOf(figures));
  fillSelect($("gallery-muscle"), exam.muscles.map((muscle, k) => [k, titleOf(muscle.figures)]), mine);
  if (!$("gallery-gain").length) {
    const gains = unit === "uV" ? [20, 50, 100, 200, 500, 1000].map((uv) => [uv, `${uv} µV/div`]) : [];
    fillSelect($("gallery-gain"), [...gains, [0, "Each at its own gain"]], gains.length ? 100 : 0);
  }
  const mean = figures.potentials ? `; mean ${figure(figures.duration_ms, 1)} ms, simple ones ${figure(figures.simple_duration_ms, 1)} ms` : "";
  setText($("gallery-tally"), `${figures.potentials} counted, ${potentials.length - figures.potentials} left out${mean}`);
  // A card keeps its place when it is put in or taken out, so that the examiner can go through them in order.
  const places = [...cards.keys()];
  const placeOf = ({ unit: number }) => (places.includes(number) ? places.indexOf(number) : places.length);
  potentials.sort((a, b) => placeOf(a) - placeOf(b));
  cards = new Map(potentials.map((potential) => [potential.unit, makeCard(potential)]));
  $("potentials").replaceChildren(...cards.values());
  choose((chosen() ?? potentials[0])?.unit);
  drawGallery();
}

export function openGallery() {
  cards = new Map();
  return loadGallery();
}

function step(count) {
  const units = [...cards.keys()];
  choose(units[Math.min(units.length - 1, Math.max(0, units.indexOf(chosenUnit) + count))]);
  cards.get(chosenUnit)?.scrollIntoView({ block: "nearest" });
}

function stepGain(count) {
  $("gallery-gain").selectedIndex = Math.min($("gallery-gain").length - 1, Math.max(0, $("gallery-gain").selectedIndex + count));
  drawGallery();
}

export const galleryKeys = {
  arrowleft: () => step(-1),
  arrowright: () => step(1),
  arrowup: () => stepGain(-1),
  arrowdown: () => stepGain(1),
  i: () => toggle(chosen()),
  z: async () => (await undo("undo", "gallery")) && loadGallery(),
  y: async () => (await undo("redo", "gallery")) && loadGallery(),
};
$("gallery-gain").onchange = drawGallery;
$("gallery-muscle").onchange = () => ((muscleIndex = Number($("gallery-muscle").value)), openGallery());
