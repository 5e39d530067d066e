"""The open stretch of signal, as fitted discharges plus a residual. It is changed a span at a time."""

from collections.abc import Sequence

import numpy as np

from ...arrays import F32, F64, Mask, Records, Tape, join_records, sort_records
from ...conditioning.resample import cut_windows
from ...kernels import LANES, add_scaled, kernel
from ..classify.fit import MAX_SPIKES, make_workspace
from ..classify.model import NO_UNIT, SPIKE
from ..classify.spans import ROWS_A_SPAN, classify_spans
from ..classify.verdict import add_wave
from ..layout import Layout
from .unit import Form, Unit, build_model, trains_of


@kernel
def _add_waves(signal: F32, origin: int, spikes: Records, waves: F32, sign: float) -> None:
    for k in range(len(spikes)):
        add_wave(signal, origin, spikes[k], waves, sign)


@kernel
def _pieces(residual: F32, origin: int, centres: F64, reach: int, spikes: Records, waves: F32, near: F64) -> F32:
    """The residual around each centre, with those `spikes` put back whose anchors lie within `near` of it."""
    channels, first = residual.shape[1], 0
    pieces = np.zeros((len(centres), 2 * reach, channels), np.float32)
    for k in range(len(centres)):
        start = int(np.floor(centres[k])) - reach
        if origin <= start <= origin + len(residual) - 2 * reach:
            add_scaled(pieces[k], 0, residual, (start - origin) * channels, 2 * reach * channels, 1.0)
        while first < len(spikes) and spikes[first]["anchor"] < centres[k] + near[0]:
            first += 1
        for j in range(first, len(spikes)):
            if spikes[j]["anchor"] > centres[k] + near[1]:
                break
            add_wave(pieces[k], start * channels, spikes[j], waves, 1.0)
    return pieces


@kernel
def _join_spans(places: F64, start: float, end: float, longest: float) -> F64:
    """Disjoint spans from places in time order, each a row of its centre and how far it reaches to either side."""
    spans, count = np.zeros((len(places), 2)), 0
    for k in range(len(places)):
        centre = places[k, 0]
        low, high = max(start, centre - places[k, 1]), min(end, centre + places[k, 2])
        if count and low < spans[count - 1, 1]:
            if high - spans[count - 1, 0] <= longest:
                spans[count - 1, 1] = max(spans[count - 1, 1], high)
                continue
            if centre < spans[count - 1, 1] - places[k, 1] / 2:
                continue
            low = spans[count - 1, 1] = max(spans[count - 1, 0] + 1, centre - places[k, 1] / 2)
        if start <= centre < end and high > low:
            spans[count, 0], spans[count, 1], count = low, high, count + 1
    return spans[:count]


class Explanation:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.whole, self.residual = Tape(layout.channels), Tape(layout.channels)  # whitened
        self.spikes: Records = np.zeros(0, SPIKE)  # in the order of their anchors
        self.waves = np.zeros((64, layout.wave_size), np.float32)
        self._slots = 1  # rows of `waves` in use; the first stays empty

    def between(self, start: float, end: float) -> Records:
        first, last = np.searchsorted(self.spikes["anchor"], (start, end))
        return self.spikes[first:last]

    def write(self, start: int, whitened: F32) -> None:
        """Set the signal from `start` on. It may run past what is held."""
        held = max(0, min(len(whitened), self.whole.end - start))
        rows = slice(start - self.whole.start, start - self.whole.start + held)
        self.residual.samples[rows] += whitened[:held] - self.whole.samples[rows]
        self.whole.samples[rows] = whitened[:held]
        for tape in (self.whole, self.residual):
            tape.append(whitened[held:])

    def _make_room(self, count: int) -> None:
        if self._slots + count > len(self.waves):
            waves = np.empty((2 * (len(self.spikes) + count) + 64, self.waves.shape[1]), np.float32)
            self._slots = 1 + len(self.spikes)
            waves[0], waves[1 : self._slots] = 0, self.waves[self.spikes["slot"]]
            self.waves, self.spikes["slot"] = waves, np.arange(1, self._slots)

    def _subtract(self, spikes: Records, sign: float = 1.0) -> None:
        _add_waves(self.residual.samples, self.residual.start * self._layout.channels, spikes, self.waves, -sign)

    def add(self, spikes: Records, waves: F32) -> None:
        self._make_room(len(spikes))
        spikes = join_records(spikes)
        spikes["slot"] = np.arange(self._slots, self._slots + len(spikes))
        self.waves[self._slots : self._slots + len(spikes)] = waves
        self._slots += len(spikes)
        self._subtract(spikes)
        self.spikes = sort_records(join_records(self.spikes, spikes), "anchor")

    def remove(self, which: Mask) -> Records:
        gone = self.spikes.compress(which)
        self._subtract(gone, -1.0)
        self.spikes = self.spikes.compress(~which)
        return gone

    def forget_before(self, position: int) -> None:
        for tape in (self.whole, self.residual):
            tape.forget_before((position - self._layout.margin) // LANES * LANES)
        self.spikes = self.between(position - self._layout.length, np.inf)

    def restored(self, spikes: Records) -> F32:
        """The residual with these discharges put back."""
        signal = self.residual.samples.copy()
        _add_waves(signal, self.residual.start * self._layout.channels, spikes, self.waves, 1.0)
        return signal

    def windows(self, centres: F64, spikes: Records, near: tuple[float, float] = (-0.01, 0.01)) -> F32:
        """The residual around sorted centres, with those of `spikes` put back that lie `near` each."""
        layout, centres = self._layout, np.ascontiguousarray(centres)
        reach, residual = layout.half + 2 * LANES, self.residual
        pieces = _pieces(residual.samples, residual.start, centres, reach, spikes, self.waves, np.array(near, float))
        starts = np.arange(len(centres)) * 2 * reach + reach - layout.half + centres % 1
        return cut_windows(pieces.reshape(-1, layout.channels), starts, layout.length)

    def spans(self, places: F64, start: float, end: float) -> F64:
        """Spans that cover places, each a row of a centre and how far its potential reaches before and after it."""
        layout = self._layout
        places = places[np.argsort(places[:, 0], kind="stable")]
        places[:, 1:] = np.clip(places[:, 1:] + layout.core, 2 * layout.core, layout.half)
        return _join_spans(places, float(start), float(end), float(layout.length))

    def classify(self, units: Sequence[Unit], spans: F64, budget: int, without: Form | None = None) -> tuple[F64, int]:
        """Classify spans again. Returns each one's change of score, and the operations spent.

        `without` asks what the score would be if a form did not exist, and changes nothing.
        """
        layout, gains = self._layout, np.zeros(len(spans))
        if not len(spans):
            return gains, 0
        model = build_model(units, layout, without)
        work = make_workspace(model, model.before + model.after + 2 * layout.length + 8 * layout.cell)
        rows = 0 if without else len(spans) * ROWS_A_SPAN + 4 * layout.length
        self._make_room(0 if without else len(spans) * MAX_SPIKES)
        out, replaced = np.zeros(rows, SPIKE), np.zeros(len(self.spikes), bool)
        residual = self.residual
        count = classify_spans(
            model, work, trains_of(units), residual.samples, self.whole.samples, residual.start, spans, budget,
            self.spikes, self.waves, self._slots, out, replaced, gains,
        )  # fmt: skip
        self._slots += int(np.count_nonzero(out["form"][:count] != NO_UNIT))
        self.spikes = sort_records(join_records(self.spikes.compress(~replaced), out[:count]), "anchor")
        return gains, int(work.segment[0]["work"])


def places_of(spikes: Records) -> F64:
    return np.column_stack([spikes["anchor"], spikes["before"], spikes["after"]])
