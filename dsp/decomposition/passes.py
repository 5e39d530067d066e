"""One pass of the classifier over a stored stretch of signal."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import F32, F64, Records, median
from ..conditioning.resample import cut_windows
from ..kernels import LANES
from .classify import MIN_CERTAINTY, classify, remember
from .fit import make_workspace
from .layout import Layout
from .ledger import join_records
from .model import NO_UNIT, SPIKE, Model
from .synthesis import add_spikes, restore_pieces
from .unit import BANK, Unit, build_model


@dataclass(frozen=True, slots=True)
class Pass:
    start: int
    end: int
    origin: int  # stream position of the residual's first sample
    residual: F32
    spikes: Records
    model: Model
    units: tuple[Unit, ...]

    def restored(self, spikes: Records) -> F32:
        """The residual with these discharges put back."""
        signal = self.residual.copy()
        add_spikes(self.model, signal, self.origin, spikes)
        return signal

    def windows(self, spikes: Records, layout: Layout, also: Records | None = None) -> F32:
        """These discharges, aligned, with every other one taken out unless it is in `also`."""
        extra = spikes[:0] if also is None else also
        pieces = restore_pieces(self.model, self.residual, self.origin, spikes, extra, layout.half + 2 * LANES)
        starts = np.arange(len(spikes)) * pieces.shape[1] + pieces.shape[1] // 2 - layout.half
        starts = starts + spikes["position"] % 1
        return cut_windows(pieces.reshape(-1, layout.channels), starts, layout.length)

    def windows_with(self, unit: Unit, part: Unit, layout: Layout) -> tuple[F64, F32]:
        """The times and windows of one unit, with another's potentials left in."""
        whole = self.spikes["template"] == self.spikes["owner"]
        mine = self.spikes[whole & (self.spikes["key"] == unit.key)][-BANK:]
        return mine["position"], self.windows(mine, layout, self.spikes[self.spikes["key"] == part.key])


def decompose_stretch(
    signal: F32,
    origin: int,
    start: int,
    end: int,
    units: Sequence[Unit],
    layout: Layout,
    earlier: Records,
    trust: bool = False,
) -> Pass:
    """Classify `signal`, which is consumed.

    The `earlier` verdicts tell where each unit fires next, and are the first guess at each segment.
    With `trust`, a guess that was beyond doubt and still fits is not searched again.
    """
    model = build_model(units, layout)
    work = make_workspace(model)
    keys = np.array([*(unit.key for unit in units), NO_UNIT])
    earlier = earlier.copy()
    earlier["template"] = np.where(
        (match := earlier["key"][:, None] == keys[:-1]).any(axis=1), match @ np.arange(len(units)), NO_UNIT
    )
    cursor = start - layout.half  # so that a potential astride the start is seen whole
    memory = remember(earlier, len(units), cursor, trust)
    out = np.zeros(1024, SPIKE)
    found, count = [], len(out)
    while count > len(out) // 2:
        cursor, count = classify(model, work, memory, signal, origin, cursor, end + layout.half, out)
        found.append(join_records(out[:count]))
    spikes = join_records(*found)
    order = np.argsort(spikes["position"], kind="stable")
    first, last = np.searchsorted(spikes["position"][order], (start, end))
    spikes = spikes.take(order[first:last])
    spikes["key"] = keys[spikes["owner"]]
    return Pass(start, end, origin, signal, spikes, model, tuple(units))


def _are_strays(spikes: Records, unit: Unit) -> bool:
    """A silent unit's template takes the odd discharge of a like unit. Learning those would turn it into that unit."""
    if not unit.established or not len(spikes):
        return False
    firing = len(spikes) > 2 and median(np.diff(spikes["position"])) < 2 * unit.typical
    return not firing and np.minimum(spikes["margin"], 50).mean() < 0.5 * unit.margin


def learn_shapes(result: Pass, layout: Layout) -> None:
    """Give each unit its discharges. A template is their certainty-weighted average."""
    row = len(result.units)
    for k, unit in enumerate(result.units):
        spikes = result.spikes.compress(result.spikes["owner"] == k)
        if _are_strays(spikes, unit):
            spikes = spikes[:0]
        unseen = spikes["position"] > unit.train.max(initial=-np.inf) + layout.core
        clear = (spikes["template"] != k) & (spikes["company"] == 0) & (spikes["certainty"] > 0.75)
        unit.since_block = 0 if clear.any() else unit.since_block + int(unseen.sum())
        for form in unit.forms:
            form.unused += int(unseen.sum())
            rare = spikes.compress((spikes["template"] == row) & unseen & (spikes["certainty"] > 0.5))
            if len(rare):
                form.add(result.windows(rare, layout))
            row += 1
        unit.forms = [form for form in unit.forms if form.unused < 2 * BANK]
        unit.tried |= len(spikes) > 0 or result.end - unit.born > layout.samples(layout.preset.review_s)
        if not len(spikes) and not (len(unit.train) and unit.train[-1] >= result.start):
            continue
        assigned = spikes["certainty"] >= MIN_CERTAINTY
        train = spikes["position"][assigned]
        if count := len(spikes):
            gain = min(1, 2 * count / len(unit.windows))
            unit.misfit += gain * (float(np.sort(spikes["misfit"])[int(0.4 * count)]) - unit.misfit)
            unit.margin += gain * (float(np.minimum(spikes["margin"], 50).sum()) / count - unit.margin)
            unit.shadowed += gain * (float(spikes["shadowed"].sum()) / count - unit.shadowed)
            unit.doubt += gain * (float((1 - spikes["posterior"][assigned]).sum()) / count - unit.doubt)
        spikes = spikes.compress(
            (spikes["template"] == k) & (spikes["certainty"] > 0.02) & (spikes["misfit"] < 6 * unit.misfit)
        )[-BANK:]
        weights = spikes["certainty"] / (1 + spikes["company"])
        unit.replace(result.start, result.end, train, spikes["position"], result.windows(spikes, layout), weights)
        if unit.fresh > len(unit.windows) / 4 and result.end >= unit.refit_due:
            unit.refit_due = result.end + min((result.end - unit.born) / 8, layout.samples(layout.preset.refresh_s))
            unit.refit()
