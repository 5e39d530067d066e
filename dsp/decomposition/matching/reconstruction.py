"""The open stretch of whitened signal, as fitted MUAPs and a residual. It is changed a span at a time.

A *place* is where a MUAP may be: a row of its time, and the earliest and the latest time that are to be tried for it.
"""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from ..._kernels.matching import ROWS_A_SEGMENT, Trains, match_spans, match_stream
from ..._kernels.records import CELL, DISCHARGE
from ..._kernels.windows import add_muaps, cut_with_muaps, join_spans
from ...arrays import F32, F64, Mask, Records, Tape, join_records, sort_records
from ...preprocessing.resample import INTERPOLATOR
from ..layout import Layout
from ..model.background import FRAME, Background, Reader
from ..model.muaps import Muaps
from ..model.unit import Unit
from ..model.whitening import Whitener
from .matcher import Matcher, model_of

_ROWS = 4096  # that one call of a kernel may write


def _trains_of(units: Sequence[Unit]) -> Trains:
    return Trains(
        np.array([0, *itertools.accumulate(len(unit.train) for unit in units)]),
        np.concatenate([np.zeros(0), *(unit.train for unit in units)]),
        np.concatenate([np.zeros(0, bool), *(unit.discharges["in_rhythm"] for unit in units)]),
        np.concatenate([np.zeros(0), *(unit.firing.mean_idis for unit in units)]),
    )


class Reconstruction:
    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self.background, self.matcher = Background(layout), Matcher(layout)
        self.whole, self.residual = Tape(layout.channels), Tape(layout.channels)
        self.in_artefact: Callable[[F64], Mask] = lambda times: np.zeros(len(times), bool)
        self._muaps = np.zeros((0, layout.muap_size), np.float32)
        self._set(np.zeros(0, DISCHARGE))

    def _set(self, discharges: Records) -> None:
        self.discharges, self._times = discharges, discharges["time"].copy()  # in time order

    def between(self, start: float, end: float) -> Records:
        return self.discharges[self._times.searchsorted(start) : self._times.searchsorted(end)]

    def forget_before(self, position: int) -> None:
        for tape in (self.whole, self.residual):
            tape.forget_before((position - self._layout.margin) // CELL * CELL)
        self._set(self.between(position - self._layout.half, np.inf))

    def write(self, read: Reader, start: int, end: int) -> None:
        """Set the signal from `start` to `end`, with a margin of silence beyond."""
        signal = self.background.whitened(read, start, max(end + self._layout.margin, self.whole.end))
        held = self.whole.end - start
        self.residual.samples[start - self.whole.start :] += signal[:held] - self.whole.view(start, self.whole.end)
        self.whole.samples[start - self.whole.start :] = signal[:held]
        for tape in (self.whole, self.residual):
            tape.append(signal[held:])

    def rewhiten(self, old: Callable[[int], Whitener], read: Reader, end: int) -> None:
        """For a new filter. The assignments stay, and their fitted MUAPs change as the signal does."""
        layout, discharges = self._layout, self.discharges
        size, off = layout.length * layout.channels, self.background.leads_off(self._times)
        for leads in set(off.tolist()):
            rows = np.flatnonzero((off == leads) & (discharges["size"] > 0))
            muaps = self._muaps[discharges["slot"][rows], :size]
            muaps[np.arange(size) >= discharges["size"][rows, None]] = 0
            self._muaps[discharges["slot"][rows], :size] = self.background.whitener(leads).whiten(
                old(leads).colour(muaps)
            )
            discharges["size"][rows] = np.minimum(size, discharges["size"][rows] + CELL * layout.channels)
        self.residual.samples[:] = self.whole.samples
        self.write(read, self.whole.start, end)
        add_muaps(self.residual.samples.ravel(), self.residual.start * layout.channels, discharges, self._muaps, -1.0)

    def remove(self, which: Mask) -> Records:
        gone = self.discharges.compress(which)
        add_muaps(self.residual.samples.ravel(), self.residual.start * self._layout.channels, gone, self._muaps, 1.0)
        self._set(self.discharges.compress(~which))
        return gone

    def relabel(self, which: Mask, key: int, shift: float = 0.0) -> None:
        """Give some discharges to another unit. Their fitted MUAPs stay."""
        self.discharges["key"][which] = key
        self.discharges["time"][which] += shift
        if shift:
            self._set(sort_records(self.discharges, "time"))

    def _rows_for(self, most: int) -> Records:
        """For a kernel to write to, each with a free slot for its MUAP. A discharge keeps its slot for life."""
        out = np.zeros(min(_ROWS, most) + ROWS_A_SEGMENT, DISCHARGE)
        if len(self._muaps) < (needed := len(self.discharges) + len(out)):
            held, self._muaps = self._muaps, np.zeros((2 * needed, self._muaps.shape[1]), np.float32)
            self._muaps[self.discharges["slot"]] = held[self.discharges["slot"]]
        free = np.ones(len(self._muaps), bool)
        free[self.discharges["slot"]] = False
        out["slot"] = np.flatnonzero(free)[: len(out)]
        return out

    def _insert(self, new: Records, replaced: Mask) -> None:
        """In an artefact any template fits somewhere, so a doubtful discharge there needs the support of its firing."""
        new["in_artefact"] = self.in_artefact(new["time"].copy())
        unsupported = new["in_artefact"] & (new["firing_odds"] <= 0) & is_doubtful(new, self._layout)
        new["certainty"][unsupported] = new["posterior"][unsupported] = 0
        same = min(self._times.searchsorted(new["time"].min(initial=np.inf)), np.append(replaced, True).argmax())
        changed = sort_records(join_records(self.discharges[same:].compress(~replaced[same:]), new), "time")
        self._set(join_records(self.discharges[:same], changed))

    def _signals(self) -> tuple[F32, F32, int]:
        return self.residual.samples.ravel(), self.whole.samples.ravel(), self.residual.start

    def match_new(self, units: Sequence[Unit], cursor: int, end: int) -> int:
        """Find the discharges in signal that has none yet. Returns how far that is done, which is at least to `end`."""
        self.matcher.work["effort"] = self._layout.parameters.first_hypotheses
        for start, stop, _ in self.background.stretches(cursor, end):
            self.matcher.load(model_of(units, start, self.background, self._layout))
            while cursor < stop:
                out = self._rows_for((stop - cursor) // self._layout.core)
                cursor, count, _ = match_stream(self.matcher.works, *self._signals(), cursor, stop, out, self._muaps)
                self._insert(out[:count], np.zeros(len(self.discharges), bool))
        return cursor

    def match_again(
        self, units: Sequence[Unit], places: F64, start: int, end: int, budget: int
    ) -> tuple[int, set[int]]:
        """Decide some places again. Returns the hypotheses spent, and the keys of the units that were touched."""
        background, work, spent, keys = self.background, self.matcher.work, 0, set[int]()
        start = max(start, self.residual.start + self._layout.length)
        spans = join_spans(places[places[:, 0].argsort(kind="stable")], float(start), float(end), self._layout.length)
        spans = np.column_stack([spans, background.level_at(spans.mean(axis=1))])
        work["effort"], trains = self._layout.parameters.hypotheses, _trains_of(units)
        for low, high, _ in background.stretches(start, end):
            left = spans[(spans[:, 0] >= low) & (spans[:, 0] < high)]
            while len(left) and spent <= budget:
                self.matcher.load(model_of(units, low, background, self._layout))
                out, replaced = self._rows_for(2 * len(left)), np.zeros(len(self.discharges), bool)
                ends = self.discharges, replaced, out, self._muaps, budget - spent
                done, count = match_spans(self.matcher.works, *self._signals(), left, trains, *ends)
                keys |= {*self.discharges["key"][replaced].tolist(), *out["key"][:count].tolist()}
                self._insert(out[:count], replaced)
                left, spent = left[done:], spent + int(work["spent"])
        return spent, keys

    def levels(self) -> F64:
        """Of each FRAME of the signal that is held."""
        return self.background.level_at(np.arange(self.residual.start, self.residual.end, FRAME) + FRAME // 2)

    def restored(self, discharges: Records, start: int = 0) -> F32:
        """The residual, flat, with these discharges put back. Before `start` it is left as zeros."""
        signal, first = np.zeros(self.residual.samples.shape, np.float32), max(0, start - self.residual.start)
        signal[first:] = self.residual.samples[first:]
        add_muaps(signal.ravel(), self.residual.start * self._layout.channels, discharges, self._muaps, 1.0)
        return signal.ravel()

    def windows(self, times: F64, discharges: Records, near: tuple[float, float] = (0, 0)) -> F32:
        """The residual around sorted times, with those of some discharges put back that lie `near` each."""
        out = np.zeros((len(times), self._layout.length, self._layout.channels), np.float32)
        signal, _, origin = self._signals()
        low, high = map(float, near)
        cut_with_muaps(out, signal, origin, times.copy(), discharges, self._muaps, low, high, INTERPOLATOR)
        return out

    def muaps(self, times: F64, windows: F32, weights: F64 | None = None) -> Muaps:
        """Such windows, as a unit keeps them."""
        background = self.background
        unseen = background.leads_off(times)
        for off in set(unseen.tolist()) - {0}:
            windows = windows.copy()
            windows[unseen == off] = background.whitener().whiten(
                background.whitener(off).colour(windows[unseen == off])
            )
        weights = np.ones(len(times)) if weights is None else weights
        return Muaps(times.copy(), windows, weights, background.level_at(times), unseen)


def is_assigned(discharges: Records, layout: Layout) -> Mask:
    """Those that count as their unit's. The others are only subtracted."""
    return discharges["certainty"] >= layout.parameters.least_certainty


def is_doubtful(discharges: Records, layout: Layout) -> Mask:
    return ~discharges["fits"] | (discharges["margin"] < layout.parameters.beyond_doubt)


def is_unsupported(discharges: Records, layout: Layout) -> Mask:
    """Doubtful, or without firing support: a MUAP can fit a like unit plainly, but does not keep that unit's rhythm."""
    return is_doubtful(discharges, layout) | (discharges["firing_odds"] <= layout.parameters.support_odds)


def places_at(times: F64, before: F64 | float, after: F64 | float, layout: Layout) -> F64:
    """Of MUAPs whose loud parts reach so far."""
    reaches = (np.clip(reach + layout.core, 2 * layout.core, layout.half) for reach in (before, after))
    return np.column_stack([times, times - next(reaches), times + next(reaches)])


def places_of(discharges: Records, layout: Layout) -> F64:
    return places_at(discharges["time"], discharges["before"], discharges["after"], layout)
