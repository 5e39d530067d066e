// The exam muscle by muscle, and the tally of the one in hand.

import { $, about, element, figure, fillSelect, get, learnElectrode, learnPolarity, onSkin, setText } from "./page.js";
import { chime } from "./sound.js";
import { live } from "./stream.js";

const ENOUGH = 50; // discharges, as a fibre pair needs
export const SIDES = [["", "side…"], ["left", "left"], ["right", "right"]];
let [exam, chimed] = [null, null];

for (const select of document.querySelectorAll(".sides")) fillSelect(select, SIDES, "");
$("muscle-names").append(...Object.entries(about.muscles).map(([name, supply]) => new Option(supply.filter(Boolean).join(", "), name)));

const lastStart = (muscle) => muscle.spans.at(-1)[0];
const isOnShow = (_, k) => document.body.classList.contains("has-groups") && k === $("channels").selectedIndex;
export const titleOf = ({ muscle, side }) => [muscle || "Unnamed muscle", side].filter(Boolean).join(", ");
export const forceScale = () => exam?.force;
export const inHand = () => (exam?.muscles.length > 1 && exam.muscles.find(isOnShow)) || exam?.muscles.reduce((a, b) => (lastStart(b) >= lastStart(a) ? b : a));

export function shown({ figures, flags }, name, places) {
  const sd = figures[`${name}_sd`];
  const text = figure(figures[name], places) + (sd !== null && sd !== undefined ? ` ± ${figure(sd, places)}` : "");
  return flags[name] ? element("span", "outside", `${text} ${flags[name]}`) : text;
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
  if (exam) learnElectrode(exam.electrode);
  if (exam && !live.frozen) learnPolarity(exam.negative);
  if (!exam || !about.live) return exam;
  const muscle = inHand();
  const { figures } = muscle;
  setText($("counts"), onSkin() ? (document.body.classList.contains("has-groups") ? "" : titleOf(figures)) : `${titleOf(figures)}: ${figures.potentials} of ${exam.target} potentials, ${figures.pairs} of ${exam.target} pairs`);
  $("means").replaceChildren(
    ...[shown(muscle, "duration_ms", 1), " ms · ", shown(muscle, "amplitude", 0), live.status?.amplitude_unit === "uV" ? " µV" : "", " · size index "],
    ...[shown(muscle, "size_index", 2), " · ", shown(muscle, "polyphasic_pct", 0), `% polyphasic · outliers: ${Object.keys(muscle.outliers).length}`],
    ...(figures.pairs ? [" · MCD ", shown(muscle, "mcd_us", 1), " µs"] : []),
  );
  if (!onSkin()) watchSite();
  return exam;
}
