// Small helpers for the page and the server. Strings only ever enter the page as text.

export const $ = (id) => document.getElementById(id);
export const about = await (await fetch("api/about")).json();
export const UNASSIGNED = "#8b949e";
export const colourOf = (unit) => (unit ? about.colours[(unit - 1) % about.colours.length] : UNASSIGNED);
export const sizeUnit = (name) => (name === "uV" ? "µV" : "counts");

const redraw = () => dispatchEvent(new Event("resize"));
let negative = 0; // the sign of the samples that a needle's sharp edges go toward

// The two display choices hold for every view and the report, and outlast a reload.
$("own-scale").checked = localStorage.getItem("own-scale") === "true";
$("own-scale").addEventListener("change", () => (localStorage.setItem("own-scale", $("own-scale").checked), redraw()));
$("upward").append(new Option("", "0"), new Option("Positive samples", "1"), new Option("Negative samples", "-1"));
$("upward").value = localStorage.getItem("upward") ?? (localStorage.getItem("negative-up") === "true" ? "-1" : "0");
$("upward").addEventListener("change", () => (localStorage.setItem("upward", $("upward").value), $("upward").blur(), redraw()));
export const polarity = () => Number($("upward").value) || negative || 1;

export function learnPolarity(sign) {
  const changed = sign !== negative;
  negative = sign;
  const which = sign ? `${sign > 0 ? "positive" : "negative"} samples` : "not yet known, so positive samples";
  setText($("upward").options[0], `Sharp edges, as on a clinical machine: ${which}`);
  if (changed) redraw();
}
learnPolarity(0);

export const counted = (count, thing) => `${figure(count)} ${thing}${count === 1 ? "" : "s"}`;
export const press = (button, on) => button.setAttribute("aria-pressed", on);

export function button(text, action) {
  return Object.assign(element("button", "", text), { type: "button", onclick: action });
}

export function element(name, className, ...children) {
  const made = document.createElement(name);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

export function swatch(unit) {
  const made = element("span", "swatch");
  made.style.background = colourOf(unit);
  return made;
}

export function setText(target, text) {
  if (target.textContent !== text) target.textContent = text;
}

export function fillTable(table, columns, rows) {
  const head = element("tr", "", ...columns.map((column) => element("th", "", column)));
  const body = rows.map((cells) => element("tr", "", ...cells.map((cell) => element("td", "", ...[cell].flat()))));
  table.replaceChildren(...(rows.length ? [element("thead", "", head), element("tbody", "", ...body)] : []));
  return body;
}

export function fillSelect(select, options, chosen) {
  select.replaceChildren(...options.map(([value, text]) => new Option(text, value, false, value === chosen)));
}

export function figure(value, places = 0) {
  if (value === null || value === undefined) return "–";
  return !places && value && Math.abs(value) < 1 ? value.toPrecision(2) : value.toFixed(places);
}

export function clock(seconds, places = 0) {
  if (seconds < 100) return `${seconds.toFixed(places)} s`;
  const rounded = Number(seconds.toFixed(places));
  const minutes = String(Math.floor(rounded / 60) % 60).padStart(2, "0");
  return `${Math.floor(rounded / 3600)}:${minutes}:${(rounded % 60).toFixed(places).padStart(places ? places + 3 : 2, "0")}`;
}

let toastTimer;
export function toast(text) {
  $("toast").textContent = text;
  $("toast").hidden = false;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => ($("toast").hidden = true), 4000);
}

// Null if the server refuses or has gone. Unless `quiet`, the user is told why.
async function call(path, options, quiet) {
  let answer;
  try {
    answer = await (await fetch(`api/${path}`, options)).json();
  } catch {
    answer = { error: "The monitor's server does not answer." };
  }
  if (answer.error && !quiet) toast(answer.error);
  return answer.error ? null : answer;
}

// Every request names the exam that this page shows, so that it cannot reach the next patient's.
const whose = about.bedside ? { exam: about.exam ?? "" } : {};
export const address = (name, query = {}) => `${name}?${new URLSearchParams({ ...query, ...whose })}`;
export const get = (name, query = {}, quiet = false) => call(address(name, query), {}, quiet);
export const post = (name, body = {}) =>
  call(name, { method: "POST", keepalive: true, headers: { "Content-Type": "application/json" }, body: JSON.stringify({ ...body, ...whose }) });

// Each view takes back its own edits, and says which.
export async function undo(what, view, serial) {
  const answer = await post(what, { view, serial });
  if (answer) toast(answer.said);
  return answer;
}

export const onSkin = () => document.body.classList.contains("on-skin");
export const learnElectrode = (electrode) => document.body.classList.toggle("on-skin", electrode === "surface");
export function learnRig({ groups, force }) {
  document.body.classList.toggle("has-groups", Boolean(groups) && !("" in groups));
  document.body.classList.toggle("has-force", (force ?? null) !== null);
}
export const channelName = ({ channels, channel_units: units }, column) => channels[column] + (["uV", "counts"].includes(units[column]) ? "" : `, ${units[column]}`);
