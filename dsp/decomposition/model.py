"""The units as flat arrays, the form in which the kernels read them.

The working signal is whitened and its channels are interleaved. An *element* is one value of it,
and a *cell* is one vector of LANES elements. Lags are counted in 1/PHASES of a sample.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import F32, F64, Records

PHASES = 4
LAG_SD = 0.5  # samples; the scale of the basis vector that shifts a template
MAX_MODES = 9  # lag, size and up to seven changes of shape
ROWS = MAX_MODES + 1  # row 0 is the template itself
NO_UNIT = -1

TEMPLATE = np.dtype(
    [
        ("owner", "i8"),  # the row of the unit's whole shape; further rows are its blocked forms
        ("offset", "f8"),  # samples from the anchor to the discharge time
        ("first", "i8"),  # the support's first element, from the anchor
        ("size", "i8"),  # elements in the support
        ("modes", "i8"),
        ("before", "f8"),  # samples from the start of the loud part to the anchor
        ("after", "f8"),
        ("energy", "f8"),
        ("power", "f8"),  # mean square of the template, weighted by its profile
        ("misfit", "f8"),  # the same of the residual that it usually leaves
        ("interval", "f8"),  # mean, in samples
        ("spread", "f8"),  # SD of the intervals, in samples
        ("irregular", "f8"),  # share of discharges that ignore the rhythm
        ("rate", "f8"),  # discharges a sample, while active
    ],
    align=True,
)

SPIKE = np.dtype(
    [
        ("position", "f8"),  # the discharge time, in samples
        ("lag", "i8"),  # of the anchor, rounded to the phase that was subtracted
        ("template", "i8"),
        ("owner", "i8"),
        ("key", "i8"),  # the unit's lasting name
        ("decided", "i8"),  # samples that had to arrive before the verdict
        ("certainty", "f8"),
        ("posterior", "f8"),
        ("margin", "f8"),  # log odds over the best explanation without this discharge
        ("misfit", "f8"),
        ("cost", "f8"),  # what the discharge paid in prior odds and deformation
        ("rhythm", "f8"),  # log odds that the firing pattern gave, over a random train
        ("energy", "f4"),  # of the template, or of an unexplained peak
        ("before", "f4"),  # samples from the start of its loud part
        ("after", "f4"),  # and to the end
        ("company", "i8"),  # other discharges that overlap its spike
        ("shadowed", "i8"),  # 1 if a larger discharge overlaps it
        ("crowding", "f8"),  # samples to the nearest known discharge of its unit
        ("irregular", "f4"),  # of its unit
        ("weights", "f4", MAX_MODES),
    ],
    align=True,
)


class Model(NamedTuple):
    templates: Records
    basis: F32  # (templates, PHASES, ROWS, width), each row from the start of its support
    gram: F64  # (templates, MAX_MODES, MAX_MODES)
    profile: F32  # (templates, width): where the template's energy lies; sums to 1
    channels: int
    before: int  # samples that any support reaches before its anchor
    after: int
    link: int  # cells of quiet that may lie inside one potential
    segment: int  # cells
    guard: int  # cells
    core: int
    refractory: int
    tail_weight: float
