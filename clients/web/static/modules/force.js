// The force against time, with the target that the subject follows.

const INK = "#eef1f4";
const DIM = "#a5aeb8";
const GRID = "#232b34";
const TARGET = "#ffb000";
const TARGET_POINTS = 400;

/**
 * @typedef {[peak: number, riseS: number, holdS: number, restS: number]} Ramp
 * @typedef {{g: CanvasRenderingContext2D, width: number, height: number}} Canvas
 * @typedef {{times_s: number[], values: (number | null)[]}} Trace
 * @typedef {{start: number, end: number, xOf: (time: number) => number}} Span
 */

/**
 * A rest and then a trapezoid, over and over from the capture's start.
 * @param {Ramp} ramp
 * @param {number} time
 */
function targetAt([peak, riseS, holdS, restS], time) {
  const sinceRest = (time % (restS + riseS + holdS + riseS)) - restS;
  const share = Math.min(sinceRest, riseS + holdS + riseS - sinceRest) / riseS;
  return peak * Math.min(1, Math.max(0, share));
}

/**
 * @param {CanvasRenderingContext2D} g
 * @param {number[][]} points one with a NaN breaks the line
 * @param {string} colour
 * @param {number} width
 */
function stroke(g, points, colour, width) {
  g.beginPath();
  points.forEach(([x, y], k) => {
    if (Number.isFinite(points[k - 1]?.[1])) g.lineTo(x, y);
    else g.moveTo(x, y);
  });
  Object.assign(g, { strokeStyle: colour, lineWidth: width });
  g.stroke();
}

/**
 * With a target the scale holds still, so that the subject can follow it.
 * @param {Trace} trace
 * @param {Ramp | null} ramp
 */
function limitsOf({ values }, ramp) {
  const known = values.filter((value) => Number.isFinite(value)).map(Number);
  const [least, most] = [Math.min(...known), Math.max(...known)];
  if (ramp) return [Math.min(-0.1 * ramp[0], least), Math.max(1.3 * ramp[0], most)];
  return most > least ? [least - 0.1 * (most - least), most + 0.1 * (most - least)] : [-1, 1];
}

/**
 * @param {Canvas} canvas
 * @param {Span} span
 * @param {Trace} trace
 * @param {{unit: string, ramp: Ramp | null}} scale
 */
export function drawForce({ g, height }, { start, end, xOf }, trace, { unit, ramp }) {
  const [low, high] = limitsOf(trace, ramp);
  const yOf = (/** @type {number | null} */ value) => (height * (high - (value ?? Number.NaN))) / (high - low);
  const power = 10 ** Math.floor(Math.log10((high - low) / 2));
  const step = power * ([5, 2].find((times) => times * power <= (high - low) / 2) ?? 1);
  Object.assign(g, { font: "13px system-ui, sans-serif", textAlign: "right" });
  for (let k = Math.ceil(low / step); k * step <= high; k++) {
    g.fillStyle = GRID;
    g.fillRect(xOf(start), yOf(k * step), xOf(end) - xOf(start), 1);
    g.fillStyle = DIM;
    g.fillText(String(Number((k * step).toPrecision(6))), xOf(start) - 6, yOf(k * step) + 4);
  }
  if (ramp) {
    const times = Array.from({ length: TARGET_POINTS + 1 }, (_, k) => start + ((end - start) * k) / TARGET_POINTS);
    const target = times.map((time) => [xOf(time), yOf(targetAt(ramp, time))]);
    stroke(g, target, TARGET, 4);
  }
  const points = trace.times_s.map((time, k) => [xOf(time), time < start ? Number.NaN : yOf(trace.values[k])]);
  stroke(g, points, INK, 2);
  Object.assign(g, { fillStyle: INK, textAlign: "left" });
  g.fillText(`Force, ${unit}${ramp ? ", with its target in orange" : ""}`, xOf(start) + 6, 16);
}
