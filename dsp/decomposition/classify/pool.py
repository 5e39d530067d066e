"""Where a template's numbers lie in its pool, in this order:

| What | Rows | Each holds |
|---|---|---|
| For each phase: its shape | 1 | The support, then a cell of zeros |
| and its modes | In fours, as they are read | The same |
| Profile | 1 | The support: where its energy lies. It sums to 1 |
| Drift | A row a point, and one for what follows | The weight of each mode |
| Times | 1 | Of each point, counted from the last |
"""

from ...arrays import Record
from ...kernels import inner_kernel
from ...lanes import LANES
from ...linear import ROWS_AT_ONCE, padded
from .model import MAX_MODES, MAX_POINTS, PHASES


@inner_kernel
def shape_at(template: Record, phase: int) -> int:
    return template["pool"] + phase * template["phase"]


@inner_kernel
def profile_at(template: Record) -> int:
    return template["pool"] + PHASES * template["phase"]


@inner_kernel
def drift_at(template: Record, point: int) -> int:
    return profile_at(template) + template["size"] + point * MAX_MODES


@inner_kernel
def times_at(template: Record) -> int:
    return drift_at(template, template["points"] + 1)


@inner_kernel
def lay_out(template: Record, modes: int, points: int) -> None:
    """Make room for a template whose `size` is known, in a pool of its own."""
    rows = 1 + (modes + ROWS_AT_ONCE - 1) // ROWS_AT_ONCE * ROWS_AT_ONCE
    template["modes"], template["points"] = modes, points
    template["stride"] = template["size"] + LANES
    template["phase"] = rows * template["stride"]
    template["pooled"] = padded(times_at(template) + points)


def largest_pool(size: int) -> int:
    """Of a template with so many elements in its support."""
    return PHASES * (1 + MAX_MODES) * (size + LANES) + size + (MAX_POINTS + 1) * MAX_MODES + MAX_POINTS + LANES
