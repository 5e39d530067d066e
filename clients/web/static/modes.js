// Rest, slight effort and strong effort: each has its panel under the trace, and its usual scale.

import { begin, box, DIM, GRID, INK, label } from "./draw.js";
import { inHand, loadMuscles } from "./muscles.js";
import { $, about, button, element, figure, fillTable, post, press, setText, sizeUnit, swatch, toast } from "./page.js";
import { live } from "./stream.js";
import { useUsualScale } from "./trace.js";
import { updateCards } from "./units.js";

let [mode, settled] = ["unstated", false]; // until an effort is asked for, the units are shown
const AT_REST = ["fibrillations", "positive_waves"];

// `told` says that the daemon knows already, as when the page is loaded.
export async function showMode(name, told = false) {
  const before = mode;
  mode = name;
  for (const each of document.querySelectorAll("[data-mode]")) {
    press(each, each.dataset.mode === name);
    $(`${each.dataset.mode}-panel`).hidden = each.dataset.mode !== (name === "unstated" ? "slight" : name);
  }
  if (name !== "unstated" && (!told || name !== "slight")) useUsualScale(name);
  if (told) return;
  settled = true;
  // Units that are lost in a strong effort stop being valid, so those of the slight effort are closed before it.
  if ((before === "strong") !== (name === "strong")) await post("new-site");
  if (mode === name) await post("ask", { text: name });
}

// A page that is loaded in the middle of an exam goes on in its mode.
export function resumeMode(asked) {
  if (settled || !live.status?.recording) return;
  settled = true;
  showMode(asked, true);
}

$("muscle-form").onsubmit = async (event) => {
  event.preventDefault();
  document.activeElement.blur(); // at once, so that the next key and the pedal work
  const named = post("muscle", { text: $("muscle-name").value, side: $("muscle-side").value });
  showMode("unstated", true);
  if (await named) $("muscle-name").value = $("muscle-side").value = "";
};

// One grade stands for both. Each is given in turn, after the last, so that quick keys all count.
const restGrade = () => (AT_REST.every((name) => inHand()?.grades[name] === inHand()?.grades[AT_REST[0]]) && inHand()?.grades[AT_REST[0]]) || "";
let grading = Promise.resolve();
function grade(choose) {
  grading = grading.then(async () => {
    if (!(await loadMuscles())) return toast("Nothing has been recorded yet.");
    const { muscle, side } = inHand().figures;
    if (await post("edit", { kind: "grade", muscle, side, findings: AT_REST, value: choose(restGrade()) })) await loadMuscles();
  });
}

export function nextGrade() {
  if (mode !== "rest") return toast("Ask for rest (1) to grade it.");
  const steps = [...about.grades.fibrillations, ""];
  grade((now) => steps[(steps.indexOf(now) + 1) % steps.length]);
}

$("grades").append(...about.grades.fibrillations.map((value) => button(value, () => grade((now) => (now === value ? "" : value)))));
for (const each of document.querySelectorAll("[data-mode]")) each.onclick = () => showMode(each.dataset.mode);

function updateRest() {
  [...$("grades").children].forEach((each) => press(each, each.textContent === restGrade()));
  const trains = [...live.units.values()].filter(({ kind }) => kind !== "motor_unit");
  const rows = trains.map(({ unit, kind, measures: m }) => [
    [swatch(unit), `${unit}`],
    about.kinds[kind].replace(/^a /, ""),
    figure(m.amplitude),
    figure(m.median_rate_hz, 1),
    figure(m.irregularity && 100 * m.irregularity, 1),
    figure(m.lasted_s, 1),
  ]);
  fillTable($("spontaneous"), ["Train", "Kind", sizeUnit(live.status?.amplitude_unit), "Rate Hz", "Irregularity %", "Lasted s"], rows);
  const voluntary = live.activity?.active_units ? " Motor units are firing: the muscle is not at rest." : "";
  $("spontaneous").append(element("caption", "", `${trains.length ? "" : "None found at this site so far."}${voluntary}`));
}

function updateStrong() {
  const [second, view] = [live.activity, begin($("cloud"))];
  if (!second || !view) return;
  const each = second.amplitude_per_turn ? `, ${figure(second.amplitude_per_turn)} µV a turn` : "";
  const fastest = second.fastest_rate_hz ? `, the fastest at ${figure(second.fastest_rate_hz, 1)} Hz` : "";
  const noTurns = second.fault ? `No turns: the signal is ${second.fault}` : "Turns need a calibrated source";
  const lines = [
    second.turns_per_s === null ? noTurns : `${figure(second.turns_per_s)} turns a second${each}`,
    `Envelope ${figure(second.envelope)} ${sizeUnit(live.status.amplitude_unit)}`,
    second.effort === "strong" ? "Too strong to decompose" : `Units active: ${second.active_units}${fastest}`,
    second.recruitment_hz ? `A further unit started at ${figure(second.recruitment_hz, 1)} Hz` : "",
  ];
  setText($("effort"), lines.join("\n"));
  const { g, width, height } = view;
  const points = [...(inHand()?.cloud ?? []), ...(second.amplitude_per_turn ? [[second.turns_per_s, second.amplitude_per_turn]] : [])];
  const [right, top] = [0, 1].map((k) => 500 * Math.ceil(Math.max(1000, ...points.map((point) => 1.05 * point[k])) / 500));
  const [xOf, yOf] = [(turns) => 70 + (turns / right) * (width - 110), (uv) => height - 24 - (uv / top) * (height - 36)];
  for (const share of [0, 0.5, 1]) {
    box(g, xOf(share * right), 0, 1, height - 24, GRID);
    box(g, 70, yOf(share * top), width, 1, GRID);
    label(g, `${share * right}${share ? "/s" : ""}`, xOf(share * right), height - 6, DIM, "center");
    label(g, `${share * top} µV`, 64, yOf(share * top) + 4, DIM, "right");
  }
  points.forEach(([turns, uv], k) => box(g, xOf(turns) - 3, yOf(uv) - 3, 6, 6, k === points.length - 1 ? INK : "#56B4E9"));
}

export const updatePanel = () => ({ rest: updateRest, slight: updateCards, unstated: updateCards, strong: updateStrong })[mode]();
