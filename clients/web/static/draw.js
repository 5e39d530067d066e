// Canvas drawing that the views share.

export const INK = "#eef1f4";
export const DIM = "#a5aeb8";
export const GRID = "#232b34";

// A cleared context in CSS pixels, or null if the canvas is not on show.
export function begin(canvas) {
  const [width, height, ratio] = [canvas.clientWidth, canvas.clientHeight, devicePixelRatio];
  if (!width) return null;
  if (canvas.width !== Math.round(width * ratio)) canvas.width = Math.round(width * ratio);
  if (canvas.height !== Math.round(height * ratio)) canvas.height = Math.round(height * ratio);
  const g = canvas.getContext("2d");
  g.setTransform(ratio, 0, 0, ratio, 0, 0);
  g.clearRect(0, 0, width, height);
  return { g, width, height };
}

export function label(g, text, x, y, colour = DIM, align = "left", size = 14) {
  Object.assign(g, { fillStyle: colour, textAlign: align, font: `${size}px system-ui, sans-serif` });
  g.fillText(text, x, y);
}

export function box(g, x, y, width, height, colour) {
  g.fillStyle = colour;
  g.fillRect(x, y, width, height);
}

// A line through `values`, broken where one is missing.
export function line(g, values, xOf, yOf, colour, width = 1) {
  g.beginPath();
  let down = false;
  for (let k = 0; k < values.length; k++) {
    const known = Number.isFinite(values[k]);
    if (known) g[down ? "lineTo" : "moveTo"](xOf(k), yOf(values[k]));
    down = known;
  }
  Object.assign(g, { strokeStyle: colour, lineWidth: width });
  g.stroke();
}

export function extent(lists) {
  let [low, high] = [Infinity, -Infinity];
  for (const list of lists) {
    for (const value of list) if (Number.isFinite(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
  }
  return high > low ? [low, high] : [-1, 1];
}

// The largest of 1, 2, 5, 10 and so on that does not pass `limit`.
export function roundStep(limit) {
  const power = 10 ** Math.floor(Math.log10(limit));
  return Number(([5, 2, 1].find((m) => m * power <= limit * 1.0001) * power).toPrecision(1));
}

export function scaleBars(g, x, y, across, up, text, size = 14) {
  box(g, x, y - up, 2, up, INK);
  box(g, x, y - 1, across, 2, INK);
  label(g, text, x + 6, y - 5, INK, "left", size);
}
