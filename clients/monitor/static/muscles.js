// The exam muscle by muscle: the tally of the one in hand, the table of all, and what ends an exam.

import { $, about, address, button, clock, element, figure, fillSelect, fillTable, get, polarity, post, setText, toast } from "./page.js";
import { chime } from "./sound.js";
import { live } from "./stream.js";

const ENOUGH = 50; // discharges, as a fibre pair needs
const COMMON = ["biceps", "deltoid", "triceps", "first dorsal interosseous", "vastus lateralis", "tibialis anterior", "gastrocnemius"];
const SIDES = [["", "side…"], ["left", "left"], ["right", "right"]];
let [exam, chimed] = [null, null];

for (const select of document.querySelectorAll(".sides")) fillSelect(select, SIDES, "");
$("muscle-names").append(...[...COMMON, ...Object.values(about.muscles).map((name) => name.toLowerCase())].map((name) => new Option(name)));

const lastStart = (muscle) => muscle.spans.at(-1)[0];
const titleOf = ({ muscle, side }) => [muscle || "Unnamed muscle", side].filter(Boolean).join(", ");
export const inHand = () => exam?.muscles.reduce((a, b) => (lastStart(b) >= lastStart(a) ? b : a));

function shown({ figures, marks }, name, places) {
  const sd = figures[`${name}_sd`];
  const text = figure(figures[name], places) + (sd ? ` ± ${figure(sd, places)}` : "");
  return marks[name] ? element("span", "outside", `${text} ${marks[name] > 0 ? "▲" : "▼"}`) : text;
}

// A site has given enough once every valid potential near the needle has discharges enough for all its measures.
export function watchSite() {
  const near = [...live.units.values()].filter(({ valid, measures }) => valid && measures.near);
  const ready = ({ state, measures: m }) => state === "silent" || m.lasted_s * m.median_rate_hz >= ENOUGH;
  const [site, enough] = [near[0]?.site, near.length > 0 && near.every(ready)];
  if (enough && chimed !== site) chime();
  if (enough) chimed = site;
  $("new-site").classList.toggle("enough", near.length > 0 && chimed === site);
}

export async function loadMuscles() {
  exam = (await get("muscles", {}, true)) ?? exam;
  if (!exam || !about.live) return;
  const muscle = inHand();
  const { figures } = muscle;
  setText($("counts"), `${titleOf(figures)}: ${figures.potentials} of ${exam.target} potentials, ${figures.pairs} of ${exam.target} pairs`);
  $("means").replaceChildren(
    ...[shown(muscle, "duration_ms", 1), " ms · ", shown(muscle, "amplitude", 0), live.status?.amplitude_unit === "uV" ? " µV" : "", " · size index "],
    ...[shown(muscle, "size_index", 2), " · ", shown(muscle, "polyphasic_pct", 0), `% polyphasic · outliers: ${Object.keys(muscle.outliers).length}`],
    ...(figures.pairs ? [" · MCD ", shown(muscle, "mcd_us", 0), " µs"] : []),
  );
  watchSite();
}

function siteRow([start, end, muscle, side], k) {
  const [name, sides] = [Object.assign(element("input"), { value: muscle, maxLength: 60, ariaLabel: "Muscle" }), element("select")];
  name.setAttribute("list", "muscle-names");
  fillSelect(sides, SIDES, side);
  const same = (site) => site[2] === muscle && site[3] === side;
  const [before, after] = [exam.sites.findLastIndex((site, j) => j < k && !same(site)), exam.sites.findIndex((site, j) => j > k && !same(site))];
  const correct = (first, last) => async () => {
    if (await post("edit", { kind: "visit", name: name.value, side: sides.value, start_s: first[0], end_s: last[1], open: last === exam.sites.at(-1) })) await loadExam();
  };
  const whole = correct(exam.sites[before + 1], exam.sites.at(after < 0 ? -1 : after - 1));
  const site = exam.sites[k];
  return [`${k + 1}`, `${clock(start)} to ${clock(end)}`, [name, " ", sides], [button("Correct this site", correct(site, site)), " ", button("and its neighbours of this muscle", whole)]];
}

export async function loadExam() {
  await loadMuscles();
  if (!exam) return;
  const rows = exam.muscles.map((muscle) => {
    const { spontaneous, grade, potentials, pairs, turns_per_s: turns, amplitude_per_turn: turn } = muscle.figures;
    const rest = [spontaneous.replaceAll("_", " ").replaceAll("+", ", "), grade === null ? "" : `grade ${grade}${grade ? "+" : ""}`];
    return [
      titleOf(muscle.figures),
      rest.filter(Boolean).join("; ") || "–",
      `${potentials}`,
      ...[["duration_ms", 1], ["amplitude", 0], ["size_index", 2], ["polyphasic_pct", 0]].map((how) => shown(muscle, ...how)),
      `${Object.keys(muscle.outliers).length}`,
      `${pairs}`,
      shown(muscle, "mcd_us", 1),
      turns ? `${figure(turns)}/s, ${figure(turn)} µV` : "–",
      muscle.source || "none",
    ];
  });
  const columns = ["Muscle", "Spontaneous", "Potentials", "Duration ms", "Amplitude", "Size index", "Polyphasic %", "Outliers", "Pairs", "MCD µs", "Turns", "Limits"];
  fillTable($("muscles"), columns, rows);
  fillTable($("sites"), ["Site", "Time", "Muscle", ""], exam.sites.map(siteRow));
}

$("muscle-form").onsubmit = async (event) => {
  event.preventDefault();
  // "biceps left" needs no second hand for the side.
  const [, name, typed] = $("muscle-name").value.match(/^(.*?)(?:[ ,]+(left|right))?\s*$/i);
  document.activeElement.blur(); // at once, so that the next key and the pedal work
  if (await post("muscle", { text: name, side: typed?.toLowerCase() ?? $("muscle-side").value })) $("muscle-name").value = $("muscle-side").value = "";
};

$("report").onclick = async () => {
  toast("Making the report…");
  const query = { negative_up: Number(polarity() < 0), anonymous: Number($("anonymous").checked) };
  const answer = await fetch(`api/${address("report", query)}`).catch(() => null);
  if (answer?.headers.get("Content-Type") !== "application/pdf") return toast((await answer?.json())?.error ?? "The monitor's server does not answer.");
  const link = Object.assign(element("a"), { href: URL.createObjectURL(await answer.blob()) });
  link.download = answer.headers.get("Content-Disposition").split('"')[1];
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
};

$("finish").onclick = async () => {
  toast("Settling the last site…");
  if (await post("exam", { do: "finish" })) location.reload();
};
$("next-patient").hidden = about.live;
$("next-patient").onclick = async () => (await post("exam", { do: "open" })) && location.reload();
