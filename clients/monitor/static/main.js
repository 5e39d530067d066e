// Views, keys and the health of the daemon.

import { drawJitter, judgePair, loadStudy, nextPair } from "./jitter.js";
import { $, about, clock, element, figure, post, setText, sizeUnit, toast } from "./page.js";
import { drawReview, loadReview } from "./review.js";
import { play, toggleSound } from "./sound.js";
import { connect, freeze, live, staleness } from "./stream.js";
import { drawTrace, gain } from "./trace.js";
import { updateCards } from "./units.js";

let view = null;

function showView(name) {
  view = name;
  for (const button of document.querySelectorAll("nav button")) {
    button.setAttribute("aria-pressed", button.dataset.view === name);
    $(button.dataset.view).hidden = button.dataset.view !== name;
  }
  if (name === "review") loadReview();
  if (name === "jitter") loadStudy();
}

function chipsOf(status) {
  const chips = [[status.recording ? `● Recording ${clock(status.time_s)}` : "Not recording", !status.recording]];
  if (!status.quality) return chips;
  const { faults, hum_hz: hz, hum_rms: hum } = status.quality;
  const hours = status.disk.hours_left;
  if (status.state === "paused") chips.push(["Analysis paused", true]);
  chips.push(...(faults.length ? faults.map((fault) => [fault, true]) : [["Leads good", false]]));
  const loud = hz && hum > gain() / 2;
  chips.push([hz ? `Hum ${figure(hum)} ${sizeUnit(status.amplitude_unit)} at ${figure(hz)} Hz` : "No hum", loud]);
  chips.push([status.gaps ? `${status.gaps} gaps, ${figure(status.gap_s, 2)} s` : "No gaps", status.gaps > 0]);
  return [...chips, [hours === null ? "No disk" : `Disk ${hours > 72 ? `${figure(hours / 24)} days` : `${figure(hours, 1)} h`}`, hours === null || status.disk.low]];
}

function showHealth() {
  const [stale, { status }] = [staleness(), live];
  const frozen = live.frozen ? ["FROZEN. The recording goes on. Press F to resume."] : [];
  const alarms = [...(stale ? [stale] : []), ...(status?.alarms ?? []), ...frozen];
  document.body.classList.toggle("stale", Boolean(stale));
  $("alarm").hidden = !alarms.length;
  setText($("alarm"), alarms.join(" · "));
  if (!status) return;
  setText($("source"), status.source.split("/").at(-1));
  const chips = stale.startsWith("NO CONNECTION") ? [["State unknown", true]] : chipsOf(status);
  $("chips").replaceChildren(...chips.map(([text, bad]) => element("span", bad ? "chip bad" : "chip", text)));
}

const actions = {
  freeze: () => $("freeze").setAttribute("aria-pressed", freeze()),
  sound: () => $("sound").setAttribute("aria-pressed", toggleSound()),
  marker: () => post("marker", { text: $("marker-text").value || "marker" }),
  "new-site": () => post("new-site"),
  keep: () => judgePair(true),
  reject: () => judgePair(false),
  "next-pair": nextPair,
};
const keys = { k: actions.keep, r: actions.reject, p: nextPair, j: () => showView("jitter"), v: () => showView("review") };
if (about.live) Object.assign(keys, { f: actions.freeze, s: actions.sound, m: actions.marker, n: actions["new-site"], l: () => showView("live") });

for (const [id, action] of Object.entries(actions)) $(id).onclick = action;
for (const button of document.querySelectorAll("nav button")) button.onclick = () => showView(button.dataset.view);
$("marker-text").onkeydown = (event) => {
  if (event.key !== "Enter") return;
  actions.marker();
  event.target.blur(); // so that the pedal works again
};
addEventListener("keydown", (event) => {
  const action = keys[event.key.toLowerCase()];
  if (!action || event.repeat || event.ctrlKey || event.metaKey || event.altKey || event.target.matches("input:not([type=checkbox])")) return;
  event.preventDefault();
  action();
});
addEventListener("resize", () => (view === "review" ? drawReview() : view === "jitter" && drawJitter()));

function frame() {
  if (view === "live") drawTrace();
  requestAnimationFrame(frame);
}

document.body.classList.toggle("is-live", about.live);
showView(about.live ? "live" : "review");
if (about.live) {
  live.onSamples = (values, rate, channels) => play(values, rate, channels, 4 * gain());
  live.onEvent = ({ kind, text, time_s: time }) => kind !== "gap" && toast(`${kind === "marker" ? `Marker: ${text}` : text || kind} (${clock(time, 1)})`);
  connect();
  frame();
  setInterval(showHealth, 200);
  setInterval(() => (view === "live" ? updateCards() : view === "jitter" && drawJitter()), 150);
  setInterval(() => view === "jitter" && !live.frozen && !staleness() && loadStudy(), 2000);
}
