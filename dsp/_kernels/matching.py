"""The three uses of the search: on new signal, on short spans again, and on single windows.

`residual` and `whole` start at the sample `origin`, a multiple of CELL. Fitted MUAPs are subtracted from the first.
"""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import F32, F64, I64, Mask, Record, Records
from .assignment import above_noise, add_muap, assign, note_outliers, pair_energy
from .compiling import inner_kernel, kernel, variable
from .likelihood import begin_segment, fit_shapes, noise_cost
from .records import CELL, HINT, MAX_OVERLAPPING, MAX_SEGMENT, MAX_UNITS, OUTLIER, PHASES
from .search import search

ROWS_A_SEGMENT = MAX_OVERLAPPING + MAX_SEGMENT // CELL // 2  # its discharges and its outliers, at most


class Trains(NamedTuple):
    """Every unit's discharges, unit after unit."""

    starts: I64
    times: F64
    in_rhythm: Mask
    mean_idis: F64


@inner_kernel
def _solve(work: Record, residual: F32, whole: F32, origin: int, low: int, high: int) -> int:
    """Search for the discharges from the sample `low` to `high`. The hint's lags count from the stream's start."""
    size = CELL * work.channels
    first, last = (low - origin) // CELL - work.left, (high - origin - 1) // CELL + 1 + work.right
    begin_segment(work, residual[first * size : last * size], whole[first * size : last * size], origin + first * CELL)
    work.low, work.high, hint = low - work.origin, high - work.origin, work.hypotheses[HINT]
    for i in range(hint.count):
        hint.lag[i] -= work.origin * PHASES
    return search(work)


@inner_kernel
def _follow_level(work: Record, energy: float) -> None:
    """A step up or down for each cell, so that the level settles on the median. A gap says nothing."""
    if energy > 0:
        step = work.level_step if energy > work.level * (work.freedom - 2) else 1 / work.level_step
        work.level = max(work.level * step, work.least_level)


@inner_kernel
def _find_segment(work: Record, residual: F32, start: int, available: int, active: float) -> tuple[int, int, int]:
    """From an active cell: the end of the part to decide, of the part to solve, and of the look."""
    last = cell = start
    while cell - last <= work.link and cell - start < work.longest + work.guard:
        cell += 1
        if cell >= available:
            return last, last, cell + 1
        if pair_energy(residual, cell, work.channels) > active:
            last = cell
    if cell - last > work.link:
        return last + 1, last + 1, cell + 1
    cut = start + work.longest
    for k in range(start + (work.longest + 1) // 2, start + work.longest):
        if pair_energy(residual, k, work.channels) < pair_energy(residual, cut, work.channels):
            cut = k
    return cut, max(cut, last), cell + 1


@kernel
def match_stream(
    works: Records, residual: F32, whole: F32, origin: int, cursor: int, stop: int, out: Records, muaps: F32
) -> tuple[int, int, int]:
    """Decide the segments that start from `cursor` to `stop`, each from the discharges before it.

    It ends early if `out` is full, or if the next decision needs samples that have not come. Returns the new cursor,
    the rows written, and how many samples must have come before it can go on.
    """
    work, count = works[0], variable(0)
    available, cell = len(residual) // (CELL * work.channels), max((cursor - origin) // CELL, work.left + 1)
    needed = cell + 1
    while needed <= available and origin + cell * CELL < stop and count + ROWS_A_SEGMENT <= len(out):
        energy = pair_energy(residual, cell, work.channels)
        active = work.level * above_noise(work.freedom, work.parameters.active_sds)
        if energy <= active:
            _follow_level(work, energy)
            cell, needed = cell + 1, cell + 2
            continue
        decide, solve, looked = _find_segment(work, residual, cell, available, active)
        needed = max(looked, solve + 1 + work.right)
        if needed > available:
            break
        low, high, first = origin + (cell - 1) * CELL, origin + (solve + 1) * CELL, count
        work.hypotheses[HINT].count = 0
        chosen = work.hypotheses[_solve(work, residual, whole, origin, low, high)]
        for i in range(chosen.count):
            onset = work.origin + chosen.lag[i] / PHASES - work.templates[chosen.unit[i]].before
            if solve == decide or onset < origin + (decide - 1) * CELL:  # else the next segment sees more of it
                assign(work, chosen, i, out[count], muaps)
                add_muap(residual, origin * work.channels, out[count], muaps, -1.0)
                train = work.trains[chosen.unit[i]]
                train.latest = max(train.latest, out[count].time)
                if out[count].in_rhythm:
                    train.previous = max(train.previous, out[count].time)
                count += 1
        edges = float(low), float(origin + (decide - 1) * CELL + CELL * (solve == decide))
        count = note_outliers(work, residual, whole, origin, edges[0], edges[1], out, first, count)
        work.decided = max(work.decided, origin + needed * CELL)
        for k in range(first, count):
            out[k].decided = work.decided
        for k in range(cell, decide):
            _follow_level(work, pair_energy(residual, k, work.channels))
        cell, needed = decide, decide + 1
    # Even a MUAP that starts just now has to be seen to its end.
    return origin + cell * CELL, count, origin + max(needed, cell + 2 + work.right) * CELL


@inner_kernel
def _count_before(times: F64, low: int, high: int, time: float) -> int:
    while low < high:
        halfway = (low + high) // 2
        low, high = (halfway + 1, high) if times[halfway] < time else (low, halfway)
    return low


@inner_kernel
def _set_neighbours(work: Record, trains: Trains, low: float, high: float) -> None:
    """Give the search each unit's discharges to either side of a span."""
    for unit in range(work.units):
        train, first, last = work.trains[unit], trains.starts[unit], trains.starts[unit + 1]
        left = _count_before(trains.times, first, last, low) - 1
        right = _count_before(trains.times, left + 1, last, high)
        if last > first:
            train.mean_idi = trains.mean_idis[min(right, last - 1)]
        train.latest = trains.times[left] if left >= first else -math.inf
        train.soonest = trains.times[right] if right < last else math.inf
        while left >= first and not trains.in_rhythm[left]:
            left -= 1
        while right < last and not trains.in_rhythm[right]:
            right += 1
        train.previous = trains.times[left] if left >= first else -math.inf
        train.following = trains.times[right] if right < last else math.inf


@kernel
def match_spans(
    works: Records,
    residual: F32,
    whole: F32,
    origin: int,
    spans: F64,
    trains: Trains,
    old: Records,
    replaced: Mask,
    out: Records,
    muaps: F32,
    budget: int,
) -> tuple[int, int]:
    """Decide some spans again, from the discharges on both sides. Each is a row: its start, its end and its level.

    The `old` discharges in a span are put back, and are the search's hint. It ends early if `out` is full or the
    budget is spent. Returns the spans that are done, and the rows written.
    """
    work, count, row = works[0], variable(0), 0
    hint, first_element = work.hypotheses[HINT], origin * work.channels
    for done in range(len(spans)):
        if work.spent > budget or count + ROWS_A_SEGMENT > len(out):
            return done, count
        low, high, work.level = spans[done, 0], spans[done, 1], spans[done, 2]
        hint.count, first = 0, count
        while row < len(old) and old[row].time < high:
            if old[row].time >= low:
                replaced[row] = True
                add_muap(residual, first_element, old[row], muaps, 1.0)
                for unit in range(work.units if old[row].key != OUTLIER else 0):
                    if work.trains[unit].key == old[row].key and hint.count < MAX_OVERLAPPING:
                        hint.unit[hint.count], hint.lag[hint.count] = unit, math.floor(old[row].time * PHASES + 0.5)
                        hint.count += 1
            row += 1
        _set_neighbours(work, trains, low, high)
        chosen = work.hypotheses[_solve(work, residual, whole, origin, int(low) - 1, int(high) + 2)]
        for i in range(chosen.count):
            assign(work, chosen, i, out[count], muaps)
            add_muap(residual, first_element, out[count], muaps, -1.0)
            count += 1
        count = note_outliers(work, residual, whole, origin, low, high, out, first, count)
    return len(spans), count


@kernel
def score_windows(works: Records, windows: F32, wholes: F32, levels: F64, on_trial: bool) -> F64:
    """The log likelihood of each flat window as it is or, if that is more, as a discharge of the template on trial."""
    work, scores = works[0], np.empty(len(windows))
    guess, middle = work.hypotheses[0], windows.shape[1] // work.channels // 2
    work.low, work.high = middle - CELL // 2, middle + CELL // 2
    for i in range(len(windows)):
        work.level = levels[i]
        begin_segment(work, windows[i], wholes[i], variable(0))
        scores[i] = -noise_cost(work, work.signal)
        if on_trial:
            guess.count, guess.unit[0], guess.lag[0] = 1, MAX_UNITS, middle * PHASES
            scores[i] = max(scores[i], fit_shapes(work, guess))
    return scores
