// Display filters. They change what is drawn, never what is recorded or measured.

import { $, fillSelect } from "./page.js";

const name = (hz) => (hz >= 1000 ? `${hz / 1000} kHz` : `${hz} Hz`);
fillSelect($("high-pass"), [[0, "No high-pass"], ...[10, 20, 100, 500, 1000, 2000].map((hz) => [hz, `From ${name(hz)}`])], 0);
fillSelect($("low-pass"), [[0, "No low-pass"], ...[10000, 5000, 2000, 500].map((hz) => [hz, `To ${name(hz)}`])], 0);

// A second-order Butterworth section, in place. It starts afresh after a gap.
function section(values, hz, rate, high) {
  const k = Math.tan((Math.PI * hz) / rate);
  const norm = 1 / (1 + Math.SQRT2 * k + k * k);
  const [b0, a1, a2] = [(high ? 1 : k * k) * norm, 2 * (k * k - 1) * norm, (1 - Math.SQRT2 * k + k * k) * norm];
  const b1 = (high ? -2 : 2) * b0;
  let [p, q] = [0, 0];
  for (let i = 0; i < values.length; i++) {
    const x = values[i];
    const y = (values[i] = b0 * x + p);
    p = Number.isNaN(y) ? 0 : b1 * x - a1 * y + q;
    q = Number.isNaN(y) ? 0 : b0 * x - a2 * y;
  }
}

// The first-order 1 kHz high-pass of a jitter study. A slow source has nothing above that, and is left as it is.
export function highPassed(values, rate) {
  if (rate < 10000) return values;
  const decay = Math.exp((-2 * Math.PI * 1000) / rate);
  let passed = 0;
  return values.map((value, k) => (passed = decay * passed + (((1 + decay) / 2) * (value - values[Math.max(0, k - 1)]) || 0)));
}

export function filtered(signal, channel, first, count) {
  const [high, low] = ["high-pass", "low-pass"].map((id) => Number($(id).value)).map((hz) => (hz < 0.45 * signal.rate ? hz : 0));
  const lead = high || low ? Math.ceil((2 * signal.rate) / Math.min(high || Infinity, low || Infinity)) : 0;
  const values = signal.read(channel, first - lead, count + lead);
  if (high) section(values, high, signal.rate, true);
  if (low) section(values, low, signal.rate, false);
  return values.subarray(lead);
}
