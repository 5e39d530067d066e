"""The heart, recognised and subtracted.

A heartbeat is several times longer than a motor unit's potential, so it has a template of its own, and is sought in
the slow part of the signal. It is a slow shape that keeps recurring at a heart's pace. A unit that fires at that pace
is too quick, and a movement does not keep its shape.
"""

import numpy as np
from scipy.ndimage import maximum_filter1d

from ..arrays import F32, F64, I64, Tape, median, middle_row
from ..sampling import Sampling
from .spectra import bands_of

_STEP = 8  # working samples in one of the slow signal
_SMOOTHING = np.hanning(7)[1:-1] / np.hanning(7).sum()
_HALF_S = 0.128  # of the template
_QRS_S = 0.064  # half of the part by which a beat is found
INTERVALS_S = (0.28, 2.0)  # 30 to 214 beats a minute
_LEAST_BEATS = 8
_SIZES = (0.5, 2.0)  # of a beat, over the template: breathing and posture change it
_ALIKE, _PLAINLY_ALIKE = 0.6, 0.8  # share of the slow signal's energy that the template explains
_MEMORY = 200  # beats
_LEARNING_S = 30.0
_WAIT, _LONGEST_WAIT_S = 0.1, 80.0  # after none was found: a share of the time so far, and at most
_KEPT_BEATS = 101
_FEWEST = 3  # beats that a first template is the median of
_TAPER = 3  # times a Hann window, cut off at 1: the middle three fifths of the template are left as they are
_BRIEF = 0.8  # of a beat's energy, what lies in the part by which it is found
_OFF_PACE, _ON_PACE = 0.35, 0.7  # intervals within this share of the usual one, and the share that must be
_THROUGHOUT = 0.4  # of a stretch, what those must fill: an electrode may swing at that pace, but it stops
_CLEANEST = 1e-3  # of the template's power; no beat weighs more for leaving less


def _slow(signal: F32) -> F64:
    whole = signal[: len(signal) // _STEP * _STEP]
    means = np.add.reduce([whole[k::_STEP] for k in range(_STEP)], dtype=float) / _STEP
    return np.column_stack([np.convolve(channel, _SMOOTHING, "same") for channel in means.T])


def _peaks(values: F64, apart: int) -> I64:
    """The highest positive peaks that keep their distance, in time order."""
    # scipy.signal's would do, but importing it takes longer than all else at the daemon's start.
    heights = np.zeros(len(values))
    heights[1:-1] = values[1:-1] * ((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]))
    return np.flatnonzero((heights > 0) & (heights == maximum_filter1d(heights, 2 * int(apart) - 1)))


class Heart:
    def __init__(self, sampling: Sampling) -> None:
        self._sampling = sampling
        self._half, self._qrs = _STEP * round(sampling.samples(_HALF_S) / _STEP), sampling.samples(_QRS_S) // _STEP
        self.length = 2 * self._half
        self._apart = sampling.samples(INTERVALS_S[0])
        self._taper = np.minimum(1, _TAPER * np.hanning(2 * self._half))[:, None]
        self._weights = np.zeros(sampling.channels)  # of the beats in the template, on each channel
        self.template: F64 | None = None
        self.id: int | None = None
        self.beats: F64 = np.zeros(0)  # those on the tape, and the latest in any case
        self._sought = 0.0  # when one that has never been found is next looked for
        self.done = 0  # beats before this have been subtracted

    def subtract(self, tape: Tape, open_from: int, end: int) -> int:
        """Take the beats before `end` out of the tape. Returns where it may have changed from."""
        start, window = max(self.done, open_from), self._sampling.samples(_LEARNING_S)
        end = max(start, end - self._half)
        beats = self._find(tape, start, end, _ALIKE)
        latest = max(beats.max(initial=0), self.beats.max(initial=0))
        # It is learned again when it has been lost, as after a turn in bed.
        lost = end >= self._sought if self.template is None else end - latest > window / 2
        if lost:
            self._sought = end + min(_WAIT * end, self._sampling.samples(_LONGEST_WAIT_S))
        if lost and self._learn(tape, max(open_from, int(latest) + self._apart, end - window), end):
            start = max(open_from, int(latest) + self._apart) if not len(beats) else start
            beats = self._find(tape, start, end, _ALIKE)
        if len(beats):
            self._take_out(tape, beats)
        old = min(int(self.beats.searchsorted(tape.start)), max(0, len(self.beats) - _KEPT_BEATS))
        self.beats, self.done = np.append(self.beats[old:], beats.astype(float)), end
        return start - self._half

    def may_have_left(self, train: F64) -> bool:
        """Whether a train may be a piece of each beat: it keeps one lag, or is slow while no heart is known."""
        if self.template is None or len(self.beats) < _FEWEST:
            young = self.done < _LEAST_BEATS * self._sampling.samples(INTERVALS_S[1])
            idis = np.diff(train)
            return young and bool(2 * idis[idis > self._apart].sum() > idis.sum())
        recent = train[(train > self.beats[0]) & (train < self.beats[-1])]
        if len(recent) < _FEWEST:
            return False
        phases = np.interp(recent, self.beats, np.arange(len(self.beats)))
        return bool(abs(np.exp(2j * np.pi * phases).mean()) > _ON_PACE)

    def _match(self, slow: F64, shape: F64, alike: float) -> F64:
        """At each place, the size at which a slow shape fits, or zero if it does not. A dead lead is passed over."""
        ones = np.ones(len(shape))
        products, present, expected = np.zeros((3, len(slow)))
        for signal, part in zip(slow.T, shape.T, strict=True):
            energy = np.correlate(signal**2, ones, "same")
            products += np.correlate(signal, part, "same")
            present += energy * part.any()
            expected += (energy > 0) * (part @ part)
        sizes = products / (expected + 1e-30)
        return sizes * ((sizes > _SIZES[0]) & (sizes < _SIZES[1]) & (products * sizes > alike * present))

    def _find(self, tape: Tape, start: int, end: int, alike: float) -> I64:
        if self.template is None or end <= start:
            return np.zeros(0, np.int64)
        first, middle = start - self._apart, self._half // _STEP
        slow = _slow(tape.read(first, end + self._apart))
        shape = _slow(self.template)[middle - self._qrs : middle + self._qrs + 1]
        sizes = self._match(slow, shape, alike)
        tops = _peaks(sizes, self._apart // _STEP)
        before, top, after = sizes[tops - 1], sizes[tops], sizes[tops + 1]
        between = (after - before) / (2 * (2 * top - before - after)) * (np.minimum(before, after) > 0)
        beats = first + np.round(_STEP * (tops + between)).astype(np.int64)
        earliest = max(start - _STEP, tape.start + self._half, self.beats.max(initial=-np.inf) + self._apart)
        return beats[(beats >= earliest) & (beats < min(end, tape.end - self._half))]

    def _windows(self, tape: Tape, beats: I64) -> I64:
        return beats[:, None] - tape.start + np.arange(-self._half, self._half)

    def _learn(self, tape: Tape, start: int, end: int) -> bool:
        """Take the usual slow peak for a beat, and see whether it keeps a heart's pace."""
        start, known = max(start, tape.start + self._half), self.template
        if end - start < _LEAST_BEATS * self._apart:
            return False
        slow = _slow(tape.read(start, end))
        energy = np.convolve((slow**2).sum(axis=1), np.hanning(2 * self._qrs), "same")
        tops = _peaks(energy, self._apart // _STEP)
        # Even the slowest heart gives this many, and the largest may be movements.
        fewest = max(_FEWEST, int((end - start) / self._sampling.samples(INTERVALS_S[1])))
        tops = tops[np.argsort(-energy[tops], kind="stable")[:fewest]]
        beats = start + _STEP * tops[start + _STEP * tops < tape.end - self._half]
        for alike in (_ALIKE, _PLAINLY_ALIKE, _PLAINLY_ALIKE):
            if len(beats) < _FEWEST:
                break
            self.template = middle_row(tape.samples[self._windows(tape, beats)]) * self._taper
            beats = self._find(tape, start, end, alike) if self._is_like_a_beat() else beats[:0]
        if self._keeps_pace(beats, end - start):
            self._weights[:] = 0
            return True
        self.template = known
        return False

    def _is_like_a_beat(self) -> bool:
        """Slower than a motor unit's potential, and briefer than the swing of a cable."""
        assert self.template is not None
        power, reach = (self.template**2).sum(axis=1), self._qrs * _STEP
        bands = bands_of(self.template, self._sampling)
        brief = power[self._half - reach : self._half + reach].sum() > _BRIEF * power.sum()
        return bool(brief and bands.slow > bands.muscle)

    def _keeps_pace(self, beats: I64, stretch: int) -> bool:
        """Loosely enough for atrial fibrillation, and for a few beats that were hidden."""
        if len(beats) < _LEAST_BEATS:
            return False
        intervals_s = np.diff(beats) / self._sampling.rate_hz
        usual_s = median(intervals_s)
        on_pace = np.abs(intervals_s / usual_s - 1) < _OFF_PACE
        throughout = intervals_s[on_pace].sum() > _THROUGHOUT * stretch / self._sampling.rate_hz
        return bool(on_pace.mean() > _ON_PACE and throughout and usual_s < INTERVALS_S[1])

    def _take_out(self, tape: Tape, beats: I64) -> None:
        """Each beat has its own size and lag on each channel. The cleanest beats then teach the template."""
        assert self.template is not None
        rows = self._windows(tape, beats)
        for channel, shape in enumerate(self.template.T):
            windows = tape.samples[rows, channel].astype(float)
            # A lead that is off gives runs of zeros. Subtracting a buzz leaves single ones.
            heard = np.asarray(windows.reshape(len(beats), -1, _STEP).any(axis=2)).all(axis=1)
            left = ((windows - shape) ** 2).mean(axis=1)
            weights = heard / (left + _CLEANEST * np.mean(shape**2) + 1e-30)
            if not weights.any():
                continue
            self._weights[channel] = self._weights[channel] * (1 - 1 / _MEMORY) ** len(beats) + weights.sum()
            shape += (weights @ windows * self._taper[:, 0] - weights.sum() * shape) / self._weights[channel]
            smooth = np.convolve(shape, np.hanning(2 * _STEP + 1) / _STEP, "same")
            basis = np.stack([shape, np.gradient(smooth)])
            fitted = np.linalg.lstsq(basis.T, windows[heard].T, rcond=None)[0].T @ basis
            tape.samples[rows[heard], channel] -= fitted.astype(np.float32)
