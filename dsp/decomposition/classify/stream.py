"""Segmentation and classification of a whitened signal as it arrives."""

import numpy as np

from ...arrays import F32, F64, Record, Records
from ...kernels import inner_kernel, live_kernel, variable
from ...lanes import LANES
from ...pointers import at
from .model import PHASES
from .search import search
from .verdict import (
    ACTIVE_ENERGY,
    add_wave,
    cell_energy,
    is_sure,
    note_unexplained,
    write_verdict,
)
from .workspace import HINT, MAX_SPIKES, SPARE_CELLS, begin_segment

BACKGROUND = np.dtype(
    [
        ("level", "f8"),  # its variance
        ("least", "f8"),
        ("step", "f8"),  # the factor by which a cell can move that; 1 holds it
        ("energy", "f8"),  # of two cells of it, at a level of 1
    ]
)


@inner_kernel
def _follow(background: Record, energy: float) -> None:
    """A step up or down for each cell, so that the level settles on the median. A gap says nothing."""
    if energy > background["level"] * background["energy"]:
        background["level"] *= background["step"]
    elif energy > 0:
        background["level"] /= background["step"]
    background["level"] = max(background["level"], background["least"])


@inner_kernel
def _find_segment(work: Record, signal: F32, start: int, available: int, level: float) -> tuple[int, int, int]:
    """From an active cell: the end of the part to decide, of the part to solve, and of the look."""
    last = cell = start
    while cell - last <= work["link"] and cell - start < work["segment"] + work["guard"]:
        cell += 1
        if cell >= available:
            return last, last, cell + 1
        if cell_energy(signal, cell) > ACTIVE_ENERGY * level:
            last = cell
    if cell - last > work["link"]:
        return last + 1, last + 1, cell + 1
    cut = start + work["segment"]
    for k in range(start + (work["segment"] + 1) // 2, start + work["segment"]):
        if cell_energy(signal, k) < cell_energy(signal, cut):
            cut = k
    return cut, max(cut, last), cell + 1


@live_kernel
def classify(
    works: Records,
    recent: F64,
    backgrounds: Records,
    signal: F32,
    whole: F32,
    origin: int,
    cursor: int,
    out: Records,
    waves: F32,
) -> tuple[int, int, int]:
    """Decide segments from `cursor` on, subtracting each discharge from `signal` in place.

    `signal` starts at stream sample `origin`, as does `whole`, from which nothing is subtracted. `recent` holds
    each unit's last sure discharge and its last of any kind. `backgrounds` holds one BACKGROUND, which follows what
    is left. Work ends when `out` is full, or when the next decision needs samples that have not come. Returns the new
    cursor, the rows written, and how many samples must have come before it can go on.
    """
    work, background = works[0], backgrounds[0]
    per_cell = LANES // work["channels"]
    available = len(signal) // per_cell
    before, after = work["before"] // per_cell + SPARE_CELLS, work["after"] // per_cell + SPARE_CELLS
    cell, count, needed = max((cursor - origin) // per_cell, before), variable(0), 0
    while True:
        if cell >= available:
            needed = cell + 1 + after  # even a potential that starts just now
            break
        level, energy = background["level"], cell_energy(signal, cell)
        if energy <= ACTIVE_ENERGY * level:
            _follow(background, energy)
            cell += 1
            continue
        decide, solve, looked = _find_segment(work, signal, cell, available, level)
        needed = max(looked, solve + after)
        if needed > available or count + MAX_SPIKES + decide - cell > len(out):
            break
        left, first = cell - before, count
        offset = origin + left * per_cell
        size = (solve + after - left) * LANES
        begin_segment(work, at(signal, left * LANES), at(whole, left * LANES), size, float(offset), level)
        work["low"], work["high"] = (before - 1) * per_cell, (solve - left + 1) * per_cell
        for u in range(len(recent)):
            rhythm = work["rhythms"][u]
            rhythm["previous"], rhythm["latest"] = recent[u, 0] - offset, recent[u, 1] - offset
        work["hypotheses"][HINT]["count"] = 0
        best = search(work)
        chosen = work["hypotheses"][best]
        for i in range(chosen["count"]):
            spike, template = out[count], work["templates"][chosen["template"][i]]
            if solve > decide and chosen["lag"][i] / PHASES - template["before"] >= (decide - left - 1) * per_cell:
                continue  # it belongs to the next segment, which sees more of it
            write_verdict(work, best, i, offset, spike, waves, count)
            add_wave(at(signal, 0), origin * work["channels"], signal.size, spike, waves, -1.0)
            u = template["owner"]
            recent[u, 1] = max(recent[u, 1], spike["position"])
            if is_sure(spike):
                recent[u, 0] = max(recent[u, 0], spike["position"])
            count += 1
        count = note_unexplained(work, signal, whole, origin, cell, decide, out, first, count)
        for k in range(first, count):
            out[k]["decided"] = origin + needed * per_cell
        for k in range(cell, decide):
            _follow(background, cell_energy(signal, k))
        cell = decide
    return origin + cell * per_cell, count, origin + needed * per_cell
