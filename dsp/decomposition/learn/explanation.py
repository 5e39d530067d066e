"""The open stretch of signal, as fitted discharges plus a residual. It is changed a span at a time."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import F32, F64, I64, Mask, Records, Tape, join_records, sort_records
from ...conditioning.resample import FRACTIONS, HALF_TAPS, INTERPOLATOR
from ...kernels import kernel
from ...lanes import LANES, clear, copy_run
from ...linear import add_rows
from ...pointers import at
from ..classify.model import NO_UNIT, SPIKE
from ..classify.search import load_search
from ..classify.spans import ROWS_A_SPAN, Stretch, classify_spans
from ..classify.verdict import add_wave
from ..classify.workspace import MAX_SPIKES, USUAL, Workspace
from ..layout import Layout
from .background import ALL_ON, Background
from .template import Template
from .unit import Bank, Form, Unit, build_model, trains_of


@kernel
def _add_waves(signal: F32, origin: int, spikes: Records, waves: F32, sign: float) -> None:
    for k in range(len(spikes)):
        add_wave(at(signal, 0), origin, signal.size, spikes[k], waves, sign)


@kernel
def _windows(
    signal: F32, origin: int, centres: F64, half: int, spikes: Records, waves: F32, low: float, high: float, table: F32
) -> F32:
    """The signal around each centre, with those `spikes` put back whose anchors lie from `low` to `high` after it."""
    channels, reach, first = signal.shape[1], half + 2 * LANES, 0
    size, taps = 2 * half * channels, table.shape[1]
    out, piece = np.zeros((len(centres), 2 * half, channels), np.float32), np.empty(2 * reach * channels, np.float32)
    for k in range(len(centres)):
        whole = math.floor(centres[k])
        start, phase = whole - reach, int((centres[k] - whole) * FRACTIONS + 0.5)
        if origin <= start <= origin + len(signal) - 2 * reach:
            copy_run(piece, 0, signal, (start - origin) * channels, len(piece))
        else:
            clear(piece, 0, len(piece))
        while first < len(spikes) and spikes[first]["anchor"] < centres[k] + low:
            first += 1
        for j in range(first, len(spikes)):
            if spikes[j]["anchor"] > centres[k] + high:
                break
            add_wave(at(piece, 0), start * channels, len(piece), spikes[j], waves, 1.0)
        source = at(piece, (reach - half - HALF_TAPS + 1) * channels)
        add_rows(at(out, k * size), source, channels, at(table, phase * taps), taps, size)
    return out


@kernel
def _join_spans(places: F64, start: float, end: float, core: int, half: int) -> F64:
    """Disjoint spans from places in time order, each a row of its centre and how far it reaches to either side."""
    spans, count, longest = np.zeros((len(places), 2)), 0, 2 * half
    for k in range(len(places)):
        centre, before = places[k, 0], min(max(places[k, 1] + core, 2 * core), half)
        low, high = max(start, centre - before), min(end, centre + min(max(places[k, 2] + core, 2 * core), half))
        if count and low < spans[count - 1, 1]:
            if high - spans[count - 1, 0] <= longest:
                spans[count - 1, 1] = max(spans[count - 1, 1], high)
                continue
            if centre < spans[count - 1, 1] - before / 2:
                continue
            low = spans[count - 1, 1] = max(spans[count - 1, 0] + 1, centre - before / 2)
        if start <= centre < end and high > low:
            spans[count, 0], spans[count, 1], count = low, high, count + 1
    return spans[:count]


@kernel
def _merged(old: Records, replaced: Mask, new: Records) -> Records:
    """The old verdicts that stay and the new ones, in the order of their anchors. Each is nearly in that order."""
    count = len(new)
    for gone in replaced:
        count += not gone
    merged, i, j = np.empty(count, old.dtype), 0, 0
    for k in range(count):
        while i < len(old) and replaced[i]:
            i += 1
        if j == len(new) or (i < len(old) and old[i]["anchor"] <= new[j]["anchor"]):
            spike, i = old[i], i + 1
        else:
            spike, j = new[j], j + 1
        place = k
        while place > 0 and merged[place - 1]["anchor"] > spike["anchor"]:
            merged[place], place = merged[place - 1], place - 1
        merged[place] = spike
    return merged


class Outcome(NamedTuple):
    gains: F64  # each span's change of score
    spent: int  # operations
    keys: set[int]  # of the units whose verdicts were made again


class _Held(NamedTuple):
    spikes: Records
    waves: F32
    slots: int


class Explanation:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.whole, self.residual = Tape(layout.channels), Tape(layout.channels)  # whitened
        self.background = Background(layout)
        self.work = Workspace(layout)
        self.spikes = np.zeros(0, SPIKE)
        self.waves = np.zeros((1, layout.wave_size), np.float32)
        self._slots = 1  # rows of `waves` in use; the first stays empty
        self._held: _Held | None = None
        self._held_residual = Tape(layout.channels)

    @property
    def spikes(self) -> Records:
        """In the order of their anchors. Set it anew after changing one."""
        return self._spikes

    @spikes.setter
    def spikes(self, spikes: Records) -> None:
        self._spikes, self._anchors = spikes, spikes["anchor"].copy()

    def between(self, start: float, end: float) -> Records:
        return self._spikes[self._anchors.searchsorted(start) : self._anchors.searchsorted(end)]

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
            held, self._slots = self.waves.take(self.spikes["slot"], axis=0), 1 + len(self.spikes)
            needed = 2 * self._slots + count
            if len(self.waves) < needed or (self._held and self._held.waves is self.waves):
                self.waves = np.zeros((2 * needed, self.waves.shape[1]), np.float32)
            self.waves[1 : self._slots], self.spikes["slot"] = held, np.arange(1, self._slots)

    def hold(self) -> None:
        """Remember the verdicts as they are, until `release`."""
        self._held = _Held(join_records(self.spikes), self.waves, self._slots)
        self._held_residual.forget_before(self._held_residual.end)
        self._held_residual.append(self.residual.samples)

    def release(self, restore: bool) -> None:
        assert self._held is not None
        if restore:
            self.spikes, self.waves, self._slots = self._held
            self.residual.samples[:] = self._held_residual.samples
        self._held = None

    def _subtract(self, spikes: Records, sign: float = 1.0) -> None:
        _add_waves(self.residual.samples, self.residual.start * self._layout.channels, spikes, self.waves, -sign)

    def add(self, spikes: Records, waves: F32) -> None:
        self._make_room(len(spikes))
        spikes = join_records(spikes)
        spikes["slot"] = np.arange(self._slots, self._slots + len(spikes))
        self.waves[self._slots : self._slots + len(spikes)] = waves
        self._slots += len(spikes)
        self._subtract(spikes)
        self.spikes = _merged(self.spikes, np.zeros(len(self.spikes), bool), sort_records(spikes, "anchor"))

    def remove(self, which: Mask) -> Records:
        gone = self.spikes.compress(which)
        self._subtract(gone, -1.0)
        self.spikes = self.spikes.compress(~which)
        return gone

    def relabel(
        self, which: np.ndarray, key: int | I64, form: int | I64, offset: float | F64, delay: float = 0.0
    ) -> None:
        """Give some verdicts to another form, whose anchor comes `delay` later. Their fitted waves stay."""
        spikes = self.spikes
        spikes["anchor"][which] += delay
        spikes["position"][which] = spikes["anchor"][which] + offset
        spikes["key"][which], spikes["form"][which] = key, form
        if delay:
            self.spikes = sort_records(spikes, "anchor")

    def forget_before(self, position: int) -> None:
        for tape in (self.whole, self.residual):
            tape.forget_before((position - self._layout.margin) // LANES * LANES)
        self.spikes = self.between(position - self._layout.length, np.inf)

    def levels(self) -> tuple[F64, int]:
        """The background's variance in each frame of what is held, and the samples in a frame."""
        frame = self.background.frame
        return self.background.at(np.arange(self.residual.start, self.residual.end, frame) + frame // 2), frame

    def restored(self, spikes: Records) -> F32:
        """The residual with these discharges put back."""
        signal = self.residual.samples.copy()
        _add_waves(signal, self.residual.start * self._layout.channels, spikes, self.waves, 1.0)
        return signal

    def windows(
        self, centres: F64, spikes: Records, near: tuple[float, float] = (0, 0), signal: F32 | None = None
    ) -> F32:
        """The residual, or a `restored` one, around sorted centres, with those of `spikes` put back that lie `near`."""
        signal, centres = self.residual.samples if signal is None else signal, np.ascontiguousarray(centres)
        origin, half, low, high = self.residual.start, self._layout.half, float(near[0]), float(near[1])
        return _windows(signal, origin, centres, half, spikes, self.waves, low, high, INTERPOLATOR)

    def bank(self, anchors: F64, spikes: Records, near: tuple[float, float]) -> Bank:
        """The same windows, all of one weight."""
        return Bank(anchors, self.windows(anchors, spikes, near), np.ones(len(anchors)), self.background.at(anchors))

    def spans(self, places: F64, start: float, end: float) -> F64:
        """Spans that cover places, each a row of a centre and how far its potential reaches before and after it."""
        places = places.take(places[:, 0].argsort(kind="stable"), axis=0)
        return _join_spans(places, float(start), float(end), self._layout.core, self._layout.half)

    def classify(
        self, units: Sequence[Unit], spans: F64, budget: int, without: Form | None = None, effort: int = USUAL
    ) -> Outcome:
        """Classify spans again. `without` asks what the score would be if a form did not exist, and changes nothing."""
        gains, spent, keys = np.zeros(len(spans)), 0, set[int]()
        self.work.fields["effort"] = effort
        leads_off = self.background.lead_off(spans[:, 0])
        for off in sorted(set(leads_off.tolist())):
            rows = leads_off == off
            self.work.hear(1.0 if off == ALL_ON else 1 / self._layout.channels)
            outcome = self._classify(units, spans[rows], budget - spent, without, off)
            self.work.hear(1.0)
            gains[rows], spent, keys = outcome.gains, spent + outcome.spent, keys | outcome.keys
        return Outcome(gains, spent, keys)

    def _classify(self, units: Sequence[Unit], spans: F64, budget: int, without: Form | None, off: int) -> Outcome:
        layout, gains, keys = self._layout, np.zeros(len(spans)), set[int]()
        load_search()
        self.work.load(build_model(units, layout, without, off))
        levels = self.background.at((spans[:, 0] + spans[:, 1]) / 2)
        rows = 0 if without else len(spans) * ROWS_A_SPAN + layout.margin
        self._make_room(0 if without else len(spans) * MAX_SPIKES)
        out, replaced = np.zeros(rows, SPIKE), np.zeros(len(self.spikes), bool)
        stretch = Stretch(self.residual.start, self.residual.samples, self.whole.samples, self.spikes, self.waves)
        trains, state = trains_of(units), self.work.state
        count = classify_spans(state, trains, stretch, spans, levels, budget, self._slots, out, replaced, gains)
        if not without:
            keys = {*self.spikes["key"][replaced].tolist(), *out["key"][:count].tolist()}
            self._slots += int(np.count_nonzero(out["form"][:count] != NO_UNIT))
            self.spikes = _merged(self.spikes, replaced, out[:count])
        return Outcome(gains, int(self.work.fields["spent"]), keys)


def places_of(spikes: Records) -> F64:
    places = np.empty((len(spikes), 3))
    places[:, 0], places[:, 1], places[:, 2] = spikes["anchor"], spikes["before"], spikes["after"]
    return places


def places_for(template: Template, anchors: F64) -> F64:
    """That a template would fill at some anchors."""
    places, half = np.empty((len(anchors), 3)), len(template.mean) // 2
    places[:, 0], places[:, 1], places[:, 2] = anchors, half - template.loud[0], template.loud[1] - half
    return places
