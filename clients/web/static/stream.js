// The daemon's state as the page knows it. Everything here is bounded.

const KEPT_S = 30;
const TREND_S = 60;
const STALE_MS = 1600;
const GONE = ["merged", "dropped", "closed"];

// What the views read. While the display is frozen it keeps a copy, and `present` goes on.
export const live = {
  frozen: false,
  status: null,
  heard: 0,
  signalHeard: 0,
  units: new Map(),
  jitter: new Map(),
  trends: new Map(), // "unit:pair" to [time, low, MCD, high]
  firings: new Map(), // id to {time, unit}
  analysed: 0, // the stream time that the verdicts are known to have reached
  events: [],
  activity: null,
  signal: null,
  onSamples: () => {},
  onEvent: () => {},
};
const SHOWN = ["units", "jitter", "trends", "firings", "analysed", "events", "activity", "signal"];
let present = live;

export function freeze() {
  live.frozen = !live.frozen;
  if (live.frozen) {
    present = Object.fromEntries(SHOWN.map((name) => [name, live[name]]));
    for (const name of SHOWN) live[name] = structuredClone(live[name]);
    if (live.signal) Object.setPrototypeOf(live.signal, Signal.prototype);
  } else {
    for (const name of SHOWN) live[name] = present[name];
    present = live;
  }
  return live.frozen;
}

class Signal {
  constructor(rate, channels, end) {
    Object.assign(this, { rate, end, length: Math.ceil(KEPT_S * rate) });
    this.channels = Array.from({ length: channels }, () => new Float32Array(this.length).fill(NaN));
  }

  write(first, values) {
    const count = values.length / this.channels.length;
    this.channels.forEach((ring, c) => {
      for (let at = Math.max(this.end, first - this.length); at < first; at++) ring[at % this.length] = NaN;
      for (let k = 0; k < count; k++) ring[(first + k) % this.length] = values[k * this.channels.length + c];
    });
    this.end = first + count;
  }

  // The mean of each 20 ms since a time, as they are.
  trace(channel, since) {
    const [step, ring, found] = [Math.round(0.02 * this.rate), this.channels[channel], { times_s: [], values: [] }];
    for (let at = step * Math.ceil(Math.max(0, since * this.rate) / step); at + step <= this.end; at += step) {
      let sum = 0;
      for (let k = at; k < at + step; k++) sum += ring[k % this.length];
      found.times_s.push((at + step / 2) / this.rate);
      found.values.push(sum / step);
    }
    return found;
  }

  // Samples less their mean. NaN where there are none.
  read(channel, first, count) {
    const [out, ring] = [new Float32Array(count).fill(NaN), this.channels[channel]];
    let [sum, known] = [0, 0];
    for (let at = Math.max(first, this.end - this.length, 0); at < Math.min(first + count, this.end); at++) {
      const value = (out[at - first] = ring[at % this.length]);
      if (!Number.isNaN(value)) [sum, known] = [sum + value, known + 1];
    }
    for (let k = 0; k < count; k++) out[k] -= sum / known;
    return out;
  }
}

export const now = () => (live.signal ? live.signal.end / live.signal.rate : 0);

export function trains() {
  const byUnit = new Map();
  for (const { time, unit } of live.firings.values()) {
    if (!byUnit.has(unit)) byUnit.set(unit, []);
    byUnit.get(unit).push(time);
  }
  for (const train of byUnit.values()) train.sort((a, b) => a - b);
  return byUnit;
}

export const hasEnded = () => live.status?.state === "stopped" || Boolean(live.status?.ending);
export function lag() {
  if (live.status?.state === "compiling") return "First start: the analysis is being compiled, and will catch up. The trace is live.";
  return live.status?.analysis_lag_s > 2 ? `The analysis is ${Math.round(live.status.analysis_lag_s)} s behind. The trace is live.` : "";
}

// Why what is on the screen is not the present, if it is not.
export function staleness() {
  if (!live.status) return "Waiting for the daemon";
  if (hasEnded()) return "The recording has ended";
  const silent = performance.now() - live.heard;
  if (silent > STALE_MS) return `NO CONNECTION to the daemon for ${Math.round(silent / 1000)} s`;
  if (["starting", "waiting"].includes(live.status.state)) return `The daemon is ${live.status.state}`;
  return performance.now() - live.signalHeard > STALE_MS ? "NO SIGNAL from the source" : "";
}

function takeUnit(unit) {
  if (unit.merged_into) {
    for (const firing of present.firings.values()) {
      if (firing.unit === unit.unit) Object.assign(firing, { unit: unit.merged_into, time: firing.time + unit.shift_s });
    }
  }
  if (GONE.includes(unit.state)) for (const map of [present.units, present.jitter]) map.delete(unit.unit);
  else present.units.set(unit.unit, unit);
}

const handlers = {
  snapshot({ snapshot }) {
    present.units.clear();
    handlers.status(snapshot.status);
    present.jitter = new Map(Object.values(snapshot.jitter).map((update) => [update.unit, update]));
    present.firings = new Map(snapshot.firings.map(([id, time, unit]) => [id, { time, unit }]));
    present.events = snapshot.events;
    Object.values(snapshot.units).forEach(takeUnit);
  },
  status(status) {
    live.status = status;
    present.analysed = status.time_s - (status.analysis_lag_s ?? 0);
    for (const [id, { time }] of present.firings) if (time < present.analysed - KEPT_S) present.firings.delete(id);
    for (const [key, trend] of present.trends) {
      const kept = trend.filter(([time]) => time > present.analysed - TREND_S);
      if (kept.length) present.trends.set(key, kept);
      else present.trends.delete(key);
    }
  },
  potential({ id, time_s, unit }) {
    present.firings.set(id, { time: time_s, unit });
    present.analysed = Math.max(present.analysed, time_s);
  },
  revision: (message) => (message.change === "removed" ? present.firings.delete(message.id) : handlers.potential(message)),
  unit: takeUnit,
  jitter(update) {
    if (!present.units.has(update.unit)) return;
    present.jitter.set(update.unit, update);
    for (const { pair, rolling } of update.pairs.filter((p) => p.rolling)) {
      const key = `${update.unit}:${pair}`;
      present.trends.set(key, [...(present.trends.get(key) ?? []), [update.time_s, rolling.mcd_low_us, rolling.mcd_us, rolling.mcd_high_us]]);
    }
  },
  activity: (second) => (present.activity = second),
  event(event) {
    present.events = [...present.events.slice(-99), event];
    live.onEvent(event);
  },
};

function takeSamples(buffer) {
  const [first, rate, channels] = new Float64Array(buffer, 0, 3);
  const [old, values] = [present.signal, new Float32Array(buffer, 24)];
  if (!old || old.rate !== rate || old.channels.length !== channels || first < old.end) present.signal = new Signal(rate, channels, first);
  present.signal.write(first, values);
  live.signalHeard = live.heard = performance.now();
  live.onSamples(values, rate, channels);
}

export function connect() {
  const socket = new WebSocket(new URL("live", location.href).href.replace(/^http/, "ws"));
  socket.binaryType = "arraybuffer";
  socket.onclose = () => setTimeout(connect, 1000);
  socket.onmessage = ({ data }) => {
    if (typeof data !== "string") return takeSamples(data);
    for (const message of JSON.parse(data)) {
      handlers[message.topic]?.(message);
      live.heard = performance.now();
    }
  };
}
