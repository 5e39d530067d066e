// Views, keys and the health of the daemon.

import { loadDesk } from "./desk.js";
import { loadExam, saveEntries } from "./exam.js";
import { drawGallery, galleryKeys, openGallery } from "./gallery.js";
import { chooseSpikes, drawJitter, judgePair, leaveOut, loadStudy, nextPair, stepSweep } from "./jitter.js";
import { nextGrade, resumeMode, showMode, updatePanel } from "./modes.js";
import { belongsToControl, wouldChoose } from "./modules/keys.js";
import { loadMuscles, watchSite } from "./muscles.js";
import { $, about, clock, counted, element, figure, get, learnElectrode, learnRig, onSkin, post, press, setText, sizeUnit, toast, undo } from "./page.js";
import { drawReview, loadReview, reviewKeys } from "./review.js";
import { play, toggleSound } from "./sound.js";
import { drawStimulation, loadStimulation, restartCount } from "./stimulation.js";
import { connect, freeze, hasEnded, lag, live, staleness } from "./stream.js";
import { drawTrace, gain, onShow, saveTrace, scrollBack, stepGain } from "./trace.js";
import { toggleTrigger } from "./trigger.js";
import { drawLiveForce } from "./units.js";

const noExam = Boolean(about.bedside && !about.exam);
const FAINT_HUM_UV = 4;
let [view, humming] = [null, false];

function showView(name) {
  view = name;
  for (const main of document.querySelectorAll("main")) main.hidden = main.id !== name;
  for (const button of document.querySelectorAll("nav button")) press(button, button.dataset.view === name);
  $("in-hand").hidden = !about.live || !["live", "jitter", "stimulation"].includes(name);
  ({ review: loadReview, gallery: openGallery, jitter: loadStudy, stimulation: loadStimulation, exam: loadExam, desk: loadDesk })[name]?.();
}

function chipsOf(status) {
  const silent = status.state === "stalled" || staleness().startsWith("NO SIGNAL");
  const chips = [[silent ? "No signal" : status.recording ? `● Recording ${clock(status.time_s)}` : "Not recording", silent || !status.recording]];
  if (!status.quality || silent) return chips;
  const { faults, hum_hz: hz, hum_rms: hum } = status.quality;
  const hours = status.disk.hours_left;
  if (status.state === "paused") chips.push(["Analysis paused", true]);
  chips.push(...(faults.length ? faults.map((fault) => [fault, true]) : [["Leads good", false]]));
  // Hum is named once it would show on the trace, and until it is well below that, so that the chip holds still.
  humming = Boolean(hz) && hum > (humming ? 0.5 : 1) * (status.amplitude_unit === "uV" ? FAINT_HUM_UV : gain() / 10);
  chips.push([humming ? `Hum ${figure(hum)} ${sizeUnit(status.amplitude_unit)} at ${figure(hz)} Hz` : "No hum", humming && hum > gain() / 2]);
  chips.push([status.gaps ? `${counted(status.gaps, "gap")}, ${figure(status.gap_s, 2)} s` : "No gaps", status.gaps > 0]);
  return [...chips, [hours === null ? "No disk" : `Disk ${hours > 72 ? `${figure(hours / 24)} days` : `${figure(hours, 1)} h`}`, hours === null || status.disk.low]];
}

function showHealth() {
  const [stale, { status }] = [staleness(), live];
  const alarms = [stale || lag(), ...(status?.alarms ?? [])].filter(Boolean);
  const calm = (hasEnded() || !live.signalHeard || !stale) && !status?.alarms.length;
  document.body.classList.toggle("stale", Boolean(stale) && !hasEnded());
  document.body.classList.toggle("lagging", !stale && Boolean(lag()));
  $("alarm").hidden = !alarms.length;
  $("alarm").classList.toggle("calm", calm && !stale.startsWith("NO"));
  setText($("alarm"), alarms.join(" · "));
  if (!status) return;
  learnElectrode(status.electrode);
  learnRig(status);
  if (!about.patient) setText($("source"), status.source.split("/").at(-1));
  const chips = hasEnded() ? [["Finished", false]] : stale.startsWith("NO CONNECTION") ? [["State unknown", true]] : chipsOf(status);
  $("chips").replaceChildren(...chips.map(([text, bad]) => element("span", bad ? "chip bad" : "chip", text)));
}

function toggleFreeze() {
  press($("freeze"), freeze());
  $("scroll-bar").hidden = !live.frozen;
  $("scroll-back").value = 0;
}

const actions = {
  freeze: toggleFreeze,
  trigger: toggleTrigger,
  sound: () => press($("sound"), toggleSound()),
  "new-site": () => post("new-site"),
  keep: () => judgePair(true),
  reject: () => judgePair(false),
  "next-pair": nextPair,
  "leave-out": leaveOut,
  "choose-spikes": chooseSpikes,
  "save-trace": saveTrace,
  "restart-count": restartCount,
};
const marker = () => post("marker", { text: $("marker-text").value || "marker" });
const scroll = (sweeps) => () => (live.frozen || toggleFreeze(), scrollBack(sweeps));
const inMode = (name) => () => (showView("live"), showMode(name));
const undoJitter = (what) => async () => (await undo(what, "jitter")) && loadStudy();
const NEEDLE_KEYS = ["o", "j", "k", "r", "p", "n", " ", "1", "2", "3", "g"];
const keys = { k: actions.keep, r: actions.reject, p: nextPair, o: () => showView("gallery"), j: () => showView("jitter"), d: () => showView("stimulation"), v: () => showView("review"), e: () => showView("exam") };
const viewKeys = { review: reviewKeys, gallery: galleryKeys, jitter: { c: chooseSpikes, arrowleft: () => stepSweep(-1), arrowright: () => stepSweep(1), x: leaveOut, z: undoJitter("undo"), y: undoJitter("redo") } };
if (about.live) {
  Object.assign(keys, { f: actions.freeze, s: actions.sound, m: marker, n: actions["new-site"], " ": actions["new-site"], l: () => showView("live") });
  Object.assign(keys, { 1: inMode("rest"), 2: inMode("slight"), 3: inMode("strong"), u: () => (showView("live"), $("muscle-name").focus()) });
  viewKeys.stimulation = { z: restartCount };
  viewKeys.live = { c: saveTrace, t: toggleTrigger, g: nextGrade, arrowleft: scroll(-0.5), arrowright: scroll(0.5), arrowup: () => stepGain(-1), arrowdown: () => stepGain(1) };
}

for (const [id, action] of Object.entries(actions)) $(id).onclick = action;
for (const button of document.querySelectorAll("nav button")) button.onclick = () => showView(button.dataset.view);
for (const select of document.querySelectorAll("#live select, #review select, #gallery select")) select.addEventListener("change", () => select.blur());
$("marker-text").onkeydown = (event) => {
  if (event.key !== "Enter") return;
  marker();
  event.target.blur(); // so that the pedal works again
};
addEventListener("keydown", (event) => {
  const key = event.key.toLowerCase();
  if (key === "escape") document.activeElement.blur();
  const action = viewKeys[view]?.[key] ?? keys[key];
  if (belongsToControl(event) || event.ctrlKey || event.metaKey || event.altKey) return;
  if (wouldChoose(event) && !noExam) event.preventDefault();
  if (noExam || !action || (event.repeat && !key.startsWith("arrow")) || (onSkin() && NEEDLE_KEYS.includes(key))) return;
  event.preventDefault();
  if (key === " ") document.activeElement.blur(); // or it would also press the last button used
  action();
});
addEventListener("resize", () => ({ review: drawReview, jitter: drawJitter, stimulation: drawStimulation, gallery: drawGallery })[view]?.());

function frame() {
  if (view === "live") drawTrace();
  if (view === "live") drawLiveForce();
  requestAnimationFrame(frame);
}

// A page is of one exam in one state. When that changes it is loaded afresh, so nothing of it carries over.
async function followDesk() {
  const now = await get("about", {}, true);
  if (!now || (now.exam === about.exam && now.live === about.live)) return;
  if (now.exam === about.exam) await saveEntries();
  location.reload();
}

document.body.classList.toggle("is-live", about.live);
document.body.classList.toggle("is-bedside", Boolean(about.bedside));
document.body.classList.toggle("no-exam", noExam);
setText($("source"), about.patient?.id ?? (noExam ? "myostream" : ""));
showView(noExam ? "desk" : about.live ? "live" : about.bedside ? "exam" : "review");
if (noExam) $("new-exam").elements.id.focus();
if (about.problem) Object.assign($("alarm"), { hidden: false, textContent: about.problem });
if (about.bedside) setInterval(followDesk, 1000);
if (about.live) {
  live.onSamples = (values, rate, channels) => play(values.subarray(live.status?.channels ? onShow().columns[0] : 0), rate, channels, 4 * gain());
  live.onEvent = ({ kind, text, side, command, time_s: time }) => {
    if (kind === "site") watchSite();
    // Gaps, alarms and what is asked for have their own places on the page.
    if (!["gap", "alarm"].includes(kind) && !(command in about.asked) && command !== "unstated") toast(`${kind === "marker" ? `Marker: ${text}` : `${text || kind} ${side}`.trim()} (${clock(time, 1)})`);
  };
  showMode("unstated", true);
  connect();
  frame();
  setInterval(showHealth, 200);
  setInterval(() => live.status && (view === "live" ? updatePanel() : view === "jitter" && drawJitter()), 150);
  setInterval(() => view === "jitter" && !live.frozen && !staleness() && loadStudy(), 2000);
  setInterval(() => view === "stimulation" && !live.frozen && !staleness() && loadStimulation(), 700);
  (async function tally() {
    const exam = !staleness() && (await loadMuscles());
    if (exam) resumeMode(exam.asked);
    setTimeout(tally, 1000);
  })();
}
