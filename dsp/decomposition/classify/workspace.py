"""All that the search of a segment reads and writes, as one record: a kernel passes it on as one pointer."""

from typing import Any

import numba
import numpy as np

from ...arrays import F64, Record, Records
from ...kernels import inner_kernel, kernel
from ...lanes import LANES, Pointer, at, copy_run, splat, store
from ...linear import energies
from ..layout import Layout
from .model import MAX_MODES, MAX_PARTS, MAX_SHIFT, NO_UNIT, PHASES, RHYTHM, TEMPLATE, Model

MAX_WHOLES = 64
MAX_SPIKES = 7
MAX_WAVES = 12  # in one hypothesis; a discharge is one wave, or one for each of its parts that fired
MAX_HYPOTHESES = 64  # this bounds the work that a segment can cost
HINT = MAX_HYPOTHESES  # one more row holds an earlier verdict
BRANCHES = 5
SIZE = 1104  # elements: two channels of the longest segment that a layout makes, and room to read past it
UNKNOWNS = MAX_WAVES * MAX_MODES
BLOCKS = 512
_AT_REST = 2.5  # times the least level
_ROWS = MAX_WHOLES * (1 + MAX_PARTS)
_POOLED = 14_000  # the most that a template of two channels has

HYPOTHESIS = np.dtype(
    [
        ("count", "i8"),
        ("score", "f8"),
        ("expanded", "i8"),
        ("reduced", "i8"),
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
        ("row", "i8", MAX_WAVES),  # of the model
        ("at", "i8", MAX_WAVES),  # its lag
        ("of", "i8", MAX_WAVES),  # its discharge
        ("weights", "f4", UNKNOWNS),
    ],
    align=True,
)
WAVE = np.dtype(
    [
        ("start", "i8"),  # in the signal
        ("rows", "i8"),  # in the pool, of its modes
        ("modes", "i8"),
        ("coupled", "i8"),  # a bit for each later wave whose weights depend on its own
        ("crossed", "i8"),  # whether its own depend on an earlier wave's
        ("present", "i8"),
        ("noise", "f8"),  # the mean square of the residual under it
        ("narrowing", "f8"),  # the precision of its weights given the signal, over that without
    ],
    align=True,
)
WORK = np.dtype(
    [
        *((name, "i8") for name in ("channels", "core", "refractory", "doublet", "least_guard")),
        *((name, "f8") for name in ("doublet_cost", "tail_weight", "slack", "least_energy")),
        ("least_level", "f8"),  # that the background can have
        ("rows", "i8"),  # of the model
        ("units", "i8"),
        ("before", "i8"),  # samples that any support reaches before its anchor
        ("after", "i8"),
        ("link", "i8"),  # cells of quiet that may lie inside one potential
        ("segment", "i8"),  # cells
        ("guard", "i8"),  # cells
        ("serial", "i8"),  # of the segment. Positions count from its start
        ("time", "f8"),
        ("level", "f8"),  # the variance of the background there
        ("size", "i8"),  # elements held
        ("low", "i8"),  # the range of anchors, in samples
        ("high", "i8"),
        ("tried", "i8"),  # hypotheses
        ("spent", "i8"),  # operations since the model was loaded
        ("gains", "f8", BRANCHES + 1),
        ("proposals", "i8", (BRANCHES + 1, 2)),
        ("marks", "i8", MAX_HYPOTHESES),  # equal for hypotheses with the same templates
        ("waves", WAVE, MAX_WAVES),
        *((name, "f4", UNKNOWNS) for name in ("target", "solution", "pivots")),
        *((name, "f4", SIZE // LANES + 2 * LANES) for name in ("slacks", "cells")),
        ("sums", "f8", SIZE // LANES + 2 * LANES),
        *((name, "f4", SIZE) for name in ("signal", "products", "removed", "missing")),
        *((name, "f4", UNKNOWNS * UNKNOWNS) for name in ("gram", "factor")),
        ("block_keys", "i8", BLOCKS),  # the products of two waves' modes are kept, as the same pairs keep coming
        ("blocks", "f4", BLOCKS * MAX_MODES * MAX_MODES),
        ("hypotheses", HYPOTHESIS, MAX_HYPOTHESES + 1),
        ("residuals", "f4", (MAX_HYPOTHESES + 1) * SIZE),
        ("rhythms", RHYTHM, MAX_WHOLES),
        ("templates", TEMPLATE, _ROWS),
        ("centred", "i8", _ROWS),  # the segment for which the drift was last looked up
        ("centres", "i8", _ROWS),  # and where in the pool the weights that it had reached are
        ("pool", "f4", _ROWS * _POOLED),  # memory that is never written is never taken
    ],
    align=True,
)
WORK_TYPE: Any = numba.from_dtype(WORK)


@kernel
def _bind(works: Records, templates: Records, ties: F64, rhythms: F64) -> None:
    work, whole, pool = works[0], -1, 0
    cell = LANES // work["channels"]
    work["rows"], work["units"], work["spent"] = len(templates), len(rhythms), 0
    work["before"] = work["after"] = work["core"] // 2 + 2
    link, guard = 0, work["least_guard"]
    for u in range(len(templates)):
        work["templates"][u] = templates[u]
        t = work["templates"][u]
        part = t["jitter"] > 0
        whole += not part
        t["form"], t["key"], t["owner"] = NO_UNIT if part else ties[whole, 0], ties[whole, 1], ties[whole, 2]
        t["offset"], t["share"], t["pool"] = ties[whole, 3], ties[whole, 4], pool
        pool += t["pooled"]
        work["before"] = max(work["before"], part * MAX_SHIFT - t["first"] // work["channels"])
        work["after"] = max(work["after"], part * MAX_SHIFT + (t["first"] + t["size"]) // work["channels"])
        link, guard = max(link, t["link"]), max(guard, int(t["before"] + t["after"]))
    work["link"], work["guard"] = 1 + link // cell, 1 + guard // cell
    for u in range(len(rhythms)):
        r = work["rhythms"][u]
        r["interval"], r["spread"], r["irregular"] = rhythms[u, 0], rhythms[u, 1], rhythms[u, 2]
        r["previous"] = r["latest"] = -np.inf
        r["following"] = r["soonest"] = np.inf
    for k in range(BLOCKS):
        work["block_keys"][k] = -1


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
            "segment": max(2, layout.samples(preset.segment_ms / 1000) // layout.cell),
            "doublet_cost": preset.doublet_cost,
            "tail_weight": preset.tail_weight,
            "slack": preset.slack,
            "least_energy": preset.least_energy,
            "least_level": 1.0,
        }.items():
            self.fields[name] = value

    def hear(self, share: float) -> None:
        """With only this share of the leads on, the background has that share of its energy."""
        self.fields["least_energy"] = share * self._least_energy

    def load(self, model: Model) -> None:
        if max(len(model.ties), len(model.rhythms)) > MAX_WHOLES:
            raise ValueError(f"The classifier holds at most {MAX_WHOLES} templates.")
        if model.pools:
            np.concatenate(model.pools, out=self._pool[: sum(map(len, model.pools))])
        _bind(self.state, model.templates, model.ties, model.rhythms)


@inner_kernel
def begin_segment(work: Record, signal: Pointer, whole: Pointer, size: int, time: float, level: float) -> None:
    """Take `size` elements of `signal`. `whole` is the same stretch with nothing subtracted."""
    work["size"], work["tried"], work["time"], work["level"] = size, 0, time, level
    work["serial"] += 1
    copy_run(work["residuals"], HINT * SIZE, whole, 0, size)  # `energies` reads past the end
    for cell in range(0, size // LANES, LANES):
        store(work["slacks"], cell, splat(work["slack"]) * energies(at(work["residuals"], HINT * SIZE + cell * LANES)))
    copy_run(work["signal"], 0, signal, 0, size)


@inner_kernel
def effort_share(work: Record) -> float:
    """How much of the segment's background is more than there can be at rest."""
    return max(0.0, 1 - _AT_REST * work["least_level"] / work["level"])


@inner_kernel
def locate(work: Record, row: int, lag: int) -> tuple[int, int]:
    """Where a wave starts in the signal, and where its rows start in the pool."""
    template = work["templates"][row]
    return lag // PHASES * work["channels"] + template["first"], template["pool"] + lag % PHASES * template["phase"]


@inner_kernel
def follow_to_now(work: Record, row: int) -> None:
    """Look up the weights that a template's drift has reached."""
    template = work["templates"][row]
    drift = template["pool"] + PHASES * template["phase"] + template["size"]
    times, now = at(work["pool"], drift + template["tracked"] * MAX_MODES), work["time"] - template["latest"]
    low, high = 0, template["tracked"] - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if times[middle] < now else (low, middle)
    work["centres"][row], work["centred"][row] = drift + low * MAX_MODES, work["serial"]
