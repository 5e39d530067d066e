// Between patients: a new exam, past exams, and the laboratory's limits.

import { $, button, clock, element, fillTable, get, post } from "./page.js";

const RANGES = {
  duration_ms: "Mean duration, ms",
  amplitude: "Mean amplitude, µV",
  size_index: "Mean size index",
  polyphasic_pct: "Polyphasic, %",
  mcd_us: "Mean MCD, µs",
  each_duration_ms: "One duration, ms",
  each_amplitude: "One amplitude, µV",
  each_size_index: "One size index",
  each_mcd_us: "One pair's MCD, µs",
};

const act = async (body) => (await post("exam", body)) && location.reload();
const span = ([low, high]) => (low === null ? (high === null ? "any" : `up to ${high}`) : high === null ? `from ${low}` : `${low} to ${high}`);

function examRow({ name, patient, started, duration_s: seconds, finished, muscles, error }) {
  if (error) return [name, error, "", "", "", ""];
  const healthy = Object.assign(element("input"), { type: "checkbox", value: name, ariaLabel: "Healthy" });
  const actions = [button("Open", () => act({ do: "open", name })), " ", button("Go on recording", () => act({ do: "go-on", name }))];
  const who = [patient?.id ?? "no id", patient?.age ? `${patient.age} years` : ""].filter(Boolean).join(", ");
  return [new Date(started).toLocaleString(), who, muscles.join(", "), `${clock(seconds)}${finished ? "" : ", not finished"}`, healthy, actions];
}

export async function loadDesk() {
  const found = await get("exams");
  if (!found) return;
  fillTable($("past"), ["Started", "Patient", "Muscles", "Length", "Healthy", ""], found.exams.map(examRow));
  const rows = found.limits.map(({ muscle, ages, source, ranges }, k) => [
    muscle,
    span(ages),
    Object.entries(ranges).map(([name, range]) => `${RANGES[name]}: ${span(range)}. `),
    source,
    button("Delete", async () => confirm(`Delete these limits for ${muscle}?`) && (await post("limits", { delete: k })) && loadDesk()),
  ]);
  fillTable($("limit-list"), ["Muscle", "Ages", "Limits", "Source", ""], rows);
}

$("new-exam").onsubmit = (event) => {
  event.preventDefault();
  act({ do: "start", ...Object.fromEntries(new FormData(event.target)) });
};

const box = (name) => Object.assign(element("input", "short"), { name, type: "number", step: "any", ariaLabel: name });
$("limit-ranges").append(...Object.entries(RANGES).map(([name, text]) => element("label", "", `${text} `, box(`${name}-low`), " to ", box(`${name}-high`))));
$("limit-form").onsubmit = async (event) => {
  event.preventDefault();
  const form = new FormData(event.target);
  const range = (name) => ["low", "high"].map((end) => (form.get(`${name}-${end}`) === "" ? null : Number(form.get(`${name}-${end}`))));
  const ranges = Object.fromEntries(Object.keys(RANGES).map((name) => [name, range(name)]).filter(([, ends]) => ends.some((end) => end !== null)));
  const built = event.submitter?.name === "build" && { exams: [...$("past").querySelectorAll(":checked")].map((each) => each.value) };
  if (await post("limits", { muscle: form.get("muscle"), source: form.get("source"), ages: range("age"), ranges, ...built })) await loadDesk();
};
