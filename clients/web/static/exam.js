// The exam as a whole: the examiner's grades and impression, each muscle's figures, the sites, and what ends it.

import { loadMuscles, shown, SIDES, titleOf } from "./muscles.js";
import { $, about, address, button, clock, element, figure, fillSelect, fillTable, polarity, post, toast } from "./page.js";

let saving = null; // the impression, on its way to the server

async function edit(change) {
  if (await post("edit", change)) await loadExam();
}

function choice(options, chosen, label, onchange) {
  const select = Object.assign(element("select"), { ariaLabel: label, onchange: () => onchange?.(select.value) });
  fillSelect(select, options, chosen);
  return select;
}

function strongEffort({ strong_s: seconds, turns_per_s: turns, amplitude_per_turn: turn }) {
  return seconds ? (turn ? `${figure(turns)} turns/s of ${figure(turn)} µV` : "no turns") : "not examined";
}

function gradedRow({ figures, spans, at_rest: atRest }) {
  const [start, end] = spans.at(-1);
  const cells = Object.entries(about.graded).map(([name, title]) => {
    const found = element("small", "found", name === "interference" ? strongEffort(figures) : (atRest[name] ?? ""));
    if (!about.ratings[name]) return found;
    const grades = [["", "–"], ...about.ratings[name].map((value) => [value, value])];
    // The table is not drawn again, so that the keyboard stays where it is.
    return [choice(grades, figures[name], title, (value) => post("edit", { kind: "rating", time_s: (start + end) / 2, name, value })), found];
  });
  return [titleOf(figures), figures.nerve || "–", figures.root || "–", ...cells];
}

function measuredRow(muscle) {
  const means = [["duration_ms", 1], ["simple_duration_ms", 1], ["amplitude", 0], ["size_index", 2], ["polyphasic_pct", 0]];
  const { figures, outliers, source } = muscle;
  const counts = [figures.potentials, Object.keys(outliers).length, figures.pairs].map(String);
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
  const efforts = choice([["", "not stated"], ...Object.entries(about.asked)], asked, "Effort", (effort) => edit({ kind: "asked", effort, ...stretch(site, site) }));
  const buttons = [button("Correct this site", correct(site, site)), " ", button("and its neighbours of this muscle", whole)];
  return [`${number}`, `${clock(start)} to ${clock(end)}`, efforts, [name, " ", sides], buttons];
}

export async function loadExam() {
  await saving;
  const exam = await loadMuscles();
  if (!exam) return;
  fillTable($("graded"), ["Muscle", "Nerve", "Root", ...Object.values(about.graded)], exam.muscles.map(gradedRow));
  const columns = ["Muscle", "Potentials", "Duration ms", "Simple ones ms", "Amplitude", "Size index", "Polyphasic %", "Outliers", "Pairs", "MCD µs", "Limits"];
  fillTable($("muscles"), columns, exam.muscles.map(measuredRow));
  fillTable($("sites"), ["Site", "Time", "Asked for", "Muscle", ""], exam.sites.map(siteRow));
  for (const field of $("impression").elements) if (field !== document.activeElement) field.value = exam.impression[field.name];
}

$("impression").onchange = () => (saving = post("impression", Object.fromEntries(new FormData($("impression")))));
$("impression").onsubmit = (event) => event.preventDefault();

$("report").onclick = async () => {
  toast("Making the report…");
  await saving;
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
  await saving;
  if (await post("exam", { do: "finish" })) location.reload();
};
$("next-patient").hidden = about.live;
$("next-patient").onclick = async () => {
  await saving;
  if (await post("exam", { do: "open" })) location.reload();
};
