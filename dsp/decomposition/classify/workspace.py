"""All that the search of a segment reads and writes, as one record: a kernel passes it on as one pointer.

A *segment* is a short stretch of signal. A *hypothesis* explains it as

    signal = sum of waves + residual

A *wave* is one row of the model, a whole template or one of its parts, at some lag and deformed by its modes.
A discharge is one wave, or one for each of its parts that fired.
"""

from typing import Any

import numba
import numpy as np

from ...arrays import Record, Records
from ...kernels import inner_kernel, kernel, variable
from ...lanes import LANES, copy_run, splat, store
from ...linear import count_before, energies
from ...pointers import Pointer, at
from ..layout import PRESETS, Layout
from .model import MAX_MODES, MAX_PARTS, MAX_SHIFT, NO_UNIT, PHASES, RHYTHM, TEMPLATE, Model
from .pool import drift_at, largest_pool, shape_at, times_at

MAX_WHOLES = 64
MAX_SPIKES = 7  # discharges in one hypothesis
MAX_WAVES = 12
# The *effort* of a search: the hypotheses that it may try. This bounds the work that a segment can cost.
USUAL, THOROUGH = 64, 192  # the second is for a verdict that will not be made again
MAX_HYPOTHESES = THOROUGH
HINT = MAX_HYPOTHESES  # one more row holds an earlier verdict, or a set of discharges that is about to be tried
BRANCHES = 5  # discharges that are tried as the next of a hypothesis
BLOCKS = 509  # a prime, so that they spread evenly
SPARE_CELLS = 3  # between the furthest support and each end of a segment, for rounding and for lags that move
OTHER_BACKGROUND = 2.5  # times the variance: more than a steady background wavers
_SLOW_S = 0.2  # the longest usual interval of a voluntary unit
_READ_AHEAD = LANES * LANES  # elements; `energies` takes eight cells at once


def _longest_segment(layout: Layout) -> int:
    """In elements: the part to decide, a guard as long as any template, and a support to either side."""
    side = (layout.half + MAX_SHIFT) // layout.cell + SPARE_CELLS
    guard = 1 + layout.length // layout.cell
    return (side + layout.segment + guard + 1 + side) * LANES


_WIDEST = [Layout(electrode, np.inf, channels=2) for electrode in PRESETS]
_LONGEST = max(map(_longest_segment, _WIDEST))
_SIZE = _LONGEST + _READ_AHEAD
_CELLS = _SIZE // LANES + LANES
_ROWS = MAX_WHOLES * (1 + MAX_PARTS)
_POOLED = max(largest_pool(layout.length * layout.channels) for layout in _WIDEST)

HYPOTHESIS = np.dtype(
    [
        ("count", "i8"),  # of its discharges
        ("score", "f8"),
        ("expanded", "i8"),  # whether it has been tried with one discharge more
        ("reduced", "i8"),  # and with one less
        # Of each discharge:
        ("template", "i8", MAX_SPIKES),
        ("lag", "i8", MAX_SPIKES),
        ("proposed", "i8", MAX_SPIKES),  # the lag before refinement
        ("anchor", "f8", MAX_SPIKES),  # and after it, in samples
        ("misfit", "f8", MAX_SPIKES),
        ("cost", "f8", MAX_SPIKES),
        ("strain", "f8", MAX_SPIKES),  # the squared deformation in SDs, less twice what is usual
        ("rhythm", "f8", MAX_SPIKES),
        ("timing", "f8", MAX_SPIKES),
        ("waves", "i8"),
        # Of each wave:
        ("row", "i8", MAX_WAVES),
        ("wave_lag", "i8", MAX_WAVES),
        ("discharge", "i8", MAX_WAVES),
        ("weights", "f4", MAX_WAVES * MAX_MODES),
        ("residual", "f4", _SIZE),
    ],
    align=True,
)
# A wave of the hypothesis that is being fitted, with its rows of the equations in `deform.py`.
WAVE = np.dtype(
    [
        ("start", "i8"),  # in the signal
        ("modes_at", "i8"),  # in the pool
        ("modes", "i8"),
        ("present", "i8"),
        ("noise", "f8"),  # the mean square of the residual under it
        ("narrowing", "f8"),  # the precision of its weights given the signal, over that without
        ("coupled", "u1", MAX_WAVES),  # by wave, from itself on: whether their block of `reduced` can be other than 0
        ("target", "f4", MAX_MODES),
        ("ridge", "f4", MAX_MODES),
        ("right", "f4", MAX_MODES),  # the right-hand side, as elimination changes it
        ("pivot_right", "f4", MAX_MODES),  # and as it was when each mode's turn came
        ("inverse_pivot", "f4", MAX_MODES),
        ("solution", "f4", MAX_MODES),
        ("step", "f4", MAX_MODES),  # from the solution to the weights that the residual has
        ("gram", "f4", MAX_WAVES * MAX_MODES * MAX_MODES),  # a block for each later wave
        ("reduced", "f4", MAX_WAVES * MAX_MODES * MAX_MODES),  # the same as elimination changes it, and its own
    ],
    align=True,
)
# The products of two waves' modes. They are kept, as the same pairs keep coming.
BLOCK = np.dtype(
    [*((name, "i8") for name in ("model", "mine", "theirs", "apart")), ("products", "f4", MAX_MODES * MAX_MODES)],
    align=True,
)
PROPOSAL = np.dtype([("gain", "f8"), ("template", "i8"), ("lag", "i8")])
WORK = np.dtype(
    [
        # From the layout:
        *((name, "i8") for name in ("channels", "core", "refractory", "doublet", "slow", "least_guard")),
        *((name, "f8") for name in ("doublet_cost", "tail_weight", "slack", "least_energy")),
        ("least_level", "f8"),  # that the background can have
        ("segment", "i8"),  # cells
        ("effort", "i8"),
        # Of the model:
        ("model", "i8"),  # counts those that have been loaded
        ("rows", "i8"),
        ("units", "i8"),
        ("before", "i8"),  # samples that any support reaches before its anchor
        ("after", "i8"),
        ("link", "i8"),  # cells of quiet that may lie inside one potential
        ("guard", "i8"),  # cells
        ("spent", "i8"),  # operations since it was loaded
        # Of the segment. Positions count from its start:
        ("serial", "i8"),
        ("time", "f8"),
        ("level", "f8"),  # the variance of the background there
        ("size", "i8"),  # elements held
        ("low", "i8"),  # the range of anchors, in samples
        ("high", "i8"),
        ("signal", "f4", _SIZE),
        ("whole", "f4", _SIZE),  # the same with nothing subtracted
        ("slacks", "f4", _CELLS),
        ("tried", "i8"),  # hypotheses
        ("marks", "i8", MAX_HYPOTHESES),  # equal for hypotheses with the same templates
        ("hypotheses", HYPOTHESIS, MAX_HYPOTHESES + 1),
        # For `fit.py` and `deform.py`:
        ("noise_cells", "f4", _CELLS),
        ("part_products", "f4", 2 * LANES),
        ("waves", WAVE, MAX_WAVES),
        ("blocks", BLOCK, BLOCKS),
        # For `propose.py`:
        ("proposals", PROPOSAL, BRANCHES + 1),
        ("energies", "f4", _CELLS),  # of each cell of a residual
        ("energy_before", "f8", _CELLS),
        *((name, "f4", _SIZE) for name in ("products", "removed", "missing")),  # by anchor
        # For `pairs.py`:
        ("missing_rows", "i8", MAX_WHOLES),
        ("pair_products", "f4", (2, _SIZE)),  # by anchor
        # The model:
        ("rhythms", RHYTHM, MAX_WHOLES),
        ("templates", TEMPLATE, _ROWS),
        ("centred", "i8", _ROWS),  # the segment for which each one's drift was last looked up
        ("centres", "i8", _ROWS),  # and where in the pool the weights that it had reached are
        ("pool", "f4", _ROWS * _POOLED),  # memory that is never written is never taken
    ],
    align=True,
)
WORK_TYPE: Any = numba.from_dtype(WORK)


@kernel
def _bind(works: Records, templates: Records, ties: Records, paces: Records) -> None:
    """Take in a model whose pools have been copied end to end."""
    work, whole, pool = works[0], -1, 0
    channels = work["channels"]
    work["model"] += 1
    work["rows"], work["units"], work["spent"] = len(templates), len(paces), 0
    before = after = work["core"] // 2 + 2
    link, guard = 0, work["least_guard"]
    for row in range(len(templates)):
        work["templates"][row] = templates[row]
        template = work["templates"][row]
        is_part = template["jitter"] > 0
        whole += not is_part
        tie, shift = ties[whole], MAX_SHIFT if is_part else 0
        template["form"] = NO_UNIT if is_part else tie["form"]
        template["key"], template["owner"] = tie["key"], tie["owner"]
        template["offset"], template["share"] = tie["offset"], tie["share"]
        template["pool"] = pool
        pool += template["pooled"]
        before = max(before, shift - template["first"] // channels)
        after = max(after, shift + (template["first"] + template["size"]) // channels)
        link = max(link, template["link"])
        guard = max(guard, int(template["before"] + template["after"]))
    cell = LANES // channels
    work["before"], work["after"] = before, after
    work["link"], work["guard"] = 1 + link // cell, 1 + guard // cell
    for unit in range(len(paces)):
        rhythm, pace = work["rhythms"][unit], paces[unit]
        rhythm["interval"], rhythm["spread"], rhythm["irregular"] = pace["interval"], pace["spread"], pace["irregular"]
        rhythm["previous"] = rhythm["latest"] = -np.inf
        rhythm["following"] = rhythm["soonest"] = np.inf


class Workspace:
    """One thread's. `state` is what the kernels take."""

    def __init__(self, layout: Layout) -> None:
        memory = np.empty(WORK.itemsize, np.uint8)
        memory[: WORK.itemsize - WORK["pool"].itemsize] = 0
        self.state: Records = memory.view(WORK)
        preset, self.fields = layout.preset, self.state[0]
        self._pool, self._least_energy = self.fields["pool"], preset.least_energy
        for name, value in {
            "channels": layout.channels,
            "core": layout.core,
            "refractory": layout.samples(preset.refractory_ms / 1000),
            "doublet": layout.samples(preset.doublet_ms / 1000),
            "least_guard": layout.samples(preset.guard_ms / 1000),
            "segment": layout.segment,
            "slow": layout.samples(_SLOW_S),
            "doublet_cost": preset.doublet_cost,
            "tail_weight": preset.tail_weight,
            "slack": preset.slack,
            "least_energy": preset.least_energy,
            "least_level": 1.0,
            "effort": USUAL,
        }.items():
            self.fields[name] = value

    def hear(self, share: float) -> None:
        """With only this share of the leads on, the background has that share of its energy."""
        self.fields["least_energy"] = share * self._least_energy

    def load(self, model: Model) -> None:
        if max(len(model.ties), len(model.paces)) > MAX_WHOLES:
            raise ValueError(f"The classifier holds at most {MAX_WHOLES} templates.")
        if model.pools:  # this raises if they do not fit
            np.concatenate(model.pools, out=self._pool[: sum(map(len, model.pools))])
        _bind(self.state, model.templates, model.ties, model.paces)


@inner_kernel
def begin_segment(work: Record, signal: Pointer, whole: Pointer, size: int, time: float, level: float) -> None:
    """Take `size` elements of `signal`. `whole` is the same stretch with nothing subtracted."""
    assert size <= _LONGEST, "a segment is longer than the workspace"
    work["size"], work["tried"], work["time"], work["level"] = size, 0, time, level
    work["serial"] += 1
    copy_run(work["signal"], 0, signal, 0, size)
    copy_run(work["whole"], 0, whole, 0, size)
    for cell in range(0, size // LANES, LANES):
        store(work["slacks"], cell, splat(work["slack"]) * energies(at(work["whole"], cell * LANES)))


@inner_kernel
def effort_share(work: Record) -> float:
    """How much of the segment's background is more than there can be at rest."""
    return max(0.0, 1 - OTHER_BACKGROUND * work["least_level"] / work["level"])


@inner_kernel
def locate(work: Record, row: int, lag: int) -> tuple[int, int]:
    """Where a wave starts in the signal, and where its shape is in the pool. Its modes follow that."""
    template = work["templates"][row]
    return lag // PHASES * work["channels"] + template["first"], shape_at(template, lag % PHASES)


@inner_kernel
def follow_to_now(work: Record, row: int) -> None:
    """Look up the weights that a template's drift has reached."""
    template = work["templates"][row]
    times = at(work["pool"], times_at(template))
    point = count_before(times, variable(0), template["points"], work["time"] - template["latest"])
    work["centres"][row], work["centred"][row] = drift_at(template, point), work["serial"]
