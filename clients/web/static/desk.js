// Between patients: a new exam, past exams, and the laboratory's limits.

import { $, about, button, clock, element, fillTable, get, post } from "./page.js";

const RANGES = about.limits;
let editing = null; // the row of limits that the form changes

const act = async (body) => (await post("exam", body)) && location.reload();
const span = ([low, high]) => (low === null ? (high === null ? "any" : `up to ${high}`) : high === null ? `from ${low}` : `${low} to ${high}`);

function examRow({ name, patient, started, duration_s: seconds, finished, muscles, error }) {
  if (error) return [name, error, "", "", "", ""];
  const healthy = Object.assign(element("input"), { type: "checkbox", value: name, ariaLabel: "Healthy" });
  const actions = [button("Open", () => act({ do: "open", name })), " ", button("Go on recording", () => act({ do: "go-on", name }))];
  const who = [patient?.id ?? "no id", patient?.age ? `${patient.age} years` : ""].filter(Boolean).join(", ");
  return [new Date(started).toLocaleString(), who, muscles.join(", "), `${clock(seconds)}${finished ? "" : ", not finished"}`, healthy, actions];
}

function editRow(row, { muscle = "", source = "", ages = [], ranges = {} } = {}) {
  const fields = $("limit-form").elements;
  editing = row;
  [fields.muscle.value, fields.source.value] = [muscle, source];
  for (const name of ["age", ...Object.keys(RANGES)]) {
    ["low", "high"].forEach((end, k) => (fields[`${name}-${end}`].value = (name === "age" ? ages : ranges[name])?.[k] ?? ""));
  }
  fields.enter.textContent = row === null ? "Save these limits" : "Save the changes";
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
    [button("Edit", () => editRow(k, found.limits[k])), " ", button("Delete", async () => confirm(`Delete these limits for ${muscle}?`) && (await post("limits", { row: k, delete: true })) && (editRow(null), loadDesk()))],
  ]);
  fillTable($("limit-list"), ["Muscle", "Ages", "Limits", "Source", ""], rows);
}

$("new-exam").onsubmit = (event) => {
  event.preventDefault();
  act({ do: "start", ...Object.fromEntries(new FormData(event.target)) });
};

const box = (name, end) => Object.assign(element("input", "short"), { name: `${name}-${end}`, type: "number", step: "any", ariaLabel: `${RANGES[name]}, ${end}est` });
$("limit-ranges").append(...Object.entries(RANGES).map(([name, text]) => element("label", "", `${text} `, box(name, "low"), " to ", box(name, "high"))));
$("limit-form").onsubmit = async (event) => {
  event.preventDefault();
  const form = new FormData(event.target);
  const range = (name) => ["low", "high"].map((end) => (form.get(`${name}-${end}`) === "" ? null : Number(form.get(`${name}-${end}`))));
  const ranges = Object.fromEntries(Object.keys(RANGES).map((name) => [name, range(name)]).filter(([, ends]) => ends.some((end) => end !== null)));
  const built = event.submitter?.name === "build" && { exams: [...$("past").querySelectorAll(":checked")].map((each) => each.value) };
  if (!(await post("limits", { row: editing, muscle: form.get("muscle"), source: form.get("source"), ages: range("age"), ranges, ...built }))) return;
  editRow(null);
  await loadDesk();
};
