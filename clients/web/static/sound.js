// The EMG sound: the first channel on show, a little behind the signal so that uneven blocks do not click.

const LEAD_S = 0.08;
let [context, input, due] = [null, null, 0];

export function toggleSound() {
  if (context) {
    context.close();
    context = null;
    return false;
  }
  context = new AudioContext();
  input = new BiquadFilterNode(context, { type: "highpass", frequency: 40 });
  input.connect(new DynamicsCompressorNode(context)).connect(context.destination);
  due = 0;
  return true;
}

export function play(values, rate, channels, fullScale) {
  if (!context || due > context.currentTime + 4 * LEAD_S) return;
  const repeat = Math.ceil(8000 / rate); // browsers play no lower rate
  const count = Math.ceil(values.length / channels);
  const buffer = context.createBuffer(1, count * repeat, rate * repeat);
  const out = buffer.getChannelData(0);
  for (let k = 0; k < out.length; k++) out[k] = values[Math.floor(k / repeat) * channels] / fullScale;
  const source = new AudioBufferSourceNode(context, { buffer });
  source.connect(input);
  if (due < context.currentTime) due = context.currentTime + LEAD_S;
  source.start(due);
  due += count / rate;
}

// Two rising notes, whether or not the EMG is being played.
export function chime() {
  const own = new AudioContext();
  [880, 1320].forEach((frequency, k) => {
    const tone = new OscillatorNode(own, { frequency });
    tone.connect(new GainNode(own, { gain: 0.15 })).connect(own.destination);
    tone.start(0.14 * k);
    tone.stop(0.14 * k + 0.12);
  });
  setTimeout(() => own.close(), 1000);
}
