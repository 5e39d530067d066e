// The exam as a whole: the examiner's grades and impression, each muscle's figures, the sites, and what ends it.

import { autosave } from "./modules/autosave.js";
import { download } from "./modules/download.js";
import { loadMuscles, shown, SIDES, titleOf } from "./muscles.js";
import { $, about, address, button, clock, element, figure, fillSelect, fillTable, polarity, post, setText, toast } from "./page.js";

const impression = autosave($("impression"), (values) => post("impression", values));
export const saveEntries = impression.flush;

async function edit(change) {
  if (await post("edit", change)) await loadExam();
}

function choice(options, chosen, label, onchange) {
  const select = Object.assign(element("select"), { ariaLabel: label, onchange: () => onchange?.(select.value) });
  fillSelect(select, options, chosen);
  return select;
}

function strongEffort({ strong_s: seconds, turns_per_s: turns, amplitude_per_turn: turn }) {
  return seconds ? (turn ? `${figure(turns)} turns/s of ${figure(turn)} µV` : turns === 0 ? "no turns of 100 µV" : "not calibrated") : "not examined";
}

function gradedRow({ figures, grades: given, at_rest: atRest }) {
  const { muscle, side } = figures;
  const cells = Object.entries(about.graded).map(([name, title]) => {
    const found = element("small", "found", name === "interference" ? strongEffort(figures) : (atRest[name] ?? ""));
    if (!about.grades[name]) return found;
    const grades = [["", "–"], ...about.grades[name].map((value) => [value, value])];
    // The table is not drawn again, so that the keyboard stays where it is.
    return [choice(grades, given[name] ?? "", title, (value) => post("edit", { kind: "grade", muscle, side, findings: [name], value })), found];
  });
  return [titleOf(figures), figures.nerve || "–", figures.root || "–", ...cells];
}

function measuredRow(muscle) {
  const means = [["duration_ms", 1], ["simple_duration_ms", 1], ["amplitude", 0], ["size_index", 2], ["polyphasic_pct", 0]];
  const { figures, outliers, source } = muscle;
  const counts = [figures.potentials, Object.keys(outliers).length, figures.pairs].map((count) => (muscle.studied || count ? `${count}` : "not examined"));
  return [titleOf(figures), counts[0], ...means.map((how) => shown(muscle, ...how)), ...counts.slice(1), shown(muscle, "mcd_us", 1), source || "none"];
}

function siteRow(site, k, sites) {
  const [start, end, muscle, side, asked, number] = site;
  const name = Object.assign(element("input"), { value: muscle, maxLength: 60, ariaLabel: "Muscle" });
  name.setAttribute("list", "muscle-names");
  const sides = choice(SIDES, side, "Side");
  const same = (other) => other[2] === muscle && other[3] === side;
  const [before, after] = [sites.findLastIndex((other, j) => j < k && !same(other)), sites.findIndex((other, j) => j > k && !same(other))];
  const stretch = (first, last) => ({ start_s: first[0], end_s: last[1], open: last === sites.at(-1) });
  const correct = (first, last) => () => edit({ kind: "visit", name: name.value, side: sides.value, ...stretch(first, last) });
  const whole = correct(sites[before + 1], sites.at(after < 0 ? -1 : after - 1));
  const efforts = choice([["", "not stated"], ...Object.entries(about.asked)], asked === "unstated" ? "" : asked, "Effort", (effort) => edit({ kind: "asked", effort, ...stretch(site, site) }));
  const buttons = [button("Correct this site", correct(site, site)), " ", button("and its neighbours of this muscle", whole)];
  return [`${number}`, `${clock(start)} to ${clock(end)}`, efforts, [name, " ", sides], buttons];
}

export async function loadExam() {
  await saveEntries();
  const exam = await loadMuscles();
  if (!exam) return;
  fillTable($("graded"), ["Muscle", "Nerve", "Root", ...Object.values(about.graded)], exam.muscles.map(gradedRow));
  const columns = ["Muscle", "Potentials", "Duration ms", "Simple ones ms", "Amplitude", "Size index", "Polyphasic %", "Outliers", "Pairs", "MCD µs", "Limits"];
  fillTable($("muscles"), columns, exam.muscles.map(measuredRow));
  fillTable($("sites"), ["Site", "Time", "Asked for", "Muscle", ""], exam.sites.map(siteRow));
  impression.show(exam.impression);
}

$("patient").hidden = !about.patient;
for (const field of $("patient").elements) if (field.name) field.value = about.patient?.[field.name] ?? "";
$("patient").onsubmit = (event) => event.preventDefault();
$("patient").onchange = async () => {
  const values = Object.fromEntries(new FormData($("patient")));
  if (!(await post("patient", values))) return;
  setText($("source"), values.id.trim());
  await loadExam();
};

async function fetchAs(format) {
  toast(format === "pdf" ? "Making the report…" : "Making the export…");
  await saveEntries();
  const query = { format, negative_up: Number(polarity() < 0), anonymous: Number($("anonymous").checked) };
  const error = await download(`api/${address("download", query)}`);
  if (error) toast(error);
}

fillSelect($("export-format"), about.exports.map((format) => [format, format.toUpperCase()]), "csv");
$("report").onclick = () => fetchAs("pdf");
$("export").onclick = () => fetchAs($("export-format").value);

$("finish").onclick = async () => {
  toast("Settling the last site…");
  await saveEntries();
  if (await post("exam", { do: "finish" })) location.reload();
};
$("next-patient").hidden = about.live;
$("next-patient").onclick = async () => {
  await saveEntries();
  if (await post("exam", { do: "open" })) location.reload();
};
