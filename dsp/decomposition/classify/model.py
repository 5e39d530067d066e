"""The units as flat arrays, the form in which the kernels read them.

The working signal is whitened and its channels are interleaved. An *element* is one value of it,
and a *cell* is one vector of LANES elements. Lags are counted in 1/PHASES of a sample. A template's
*anchor* is the middle of its window.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import F32, Records
from ...lanes import LANES

PHASES = 4
LAG_SD = 0.5  # samples; the scale of the basis vector that shifts a template
MAX_MODES = LANES  # the lag, and up to seven changes of shape, so that a wave's weights are one vector
MAX_SHIFT = 7  # samples that a part may lie from its usual place
MAX_PARTS = 4
MAX_POINTS = 160  # discharges that a template is made from, and so the points of its drift
NO_UNIT = -1
REMEMBERED = 32  # times at which a rhythm's odds are kept, as the hypotheses of a segment keep asking for the same

# A template's numbers are in its *pool*: see `pool.py`.
TEMPLATE = np.dtype(
    [
        ("form", "i8"),  # its lasting name
        ("key", "i8"),  # and its unit's
        ("owner", "i8"),  # the row of its unit's rhythm
        ("offset", "f8"),  # samples from the anchor to the discharge time
        ("share", "f8"),  # log of the share of its unit's discharges that take this form
        ("pool", "i8"),  # where its numbers start
        ("pooled", "i8"),  # and how many they are
        ("stride", "i8"),  # how many of them a row has
        ("phase", "i8"),  # and a phase
        ("first", "i8"),  # the support's first element, from the anchor
        ("size", "i8"),  # elements in the support
        ("modes", "i8"),
        ("before", "f8"),  # samples from the start of the loud part to the anchor
        ("after", "f8"),
        ("link", "i8"),  # the longest quiet stretch inside the potential, in samples
        ("screen", "i8"),  # the loud part in whole cells: its first element in the support
        ("screen_size", "i8"),
        ("screen_energy", "f8"),
        ("energy", "f8"),
        ("power", "f8"),  # mean square of the template, weighted by its profile
        ("misfit", "f8"),  # the same of the residual that it usually leaves, over the background's
        ("points", "i8"),  # of its drift: one for each discharge
        ("latest", "f8"),  # the time from which theirs are counted
        ("parts", "i8"),  # how many of the rows that follow are its parts, each with a time of its own
        ("jitter", "f8"),  # of a part: the SD of its lag, in samples. Zero for a whole
        ("firing_cost", "f8"),  # of a part: what it costs more than a missing one
        ("missing_cost", "f8"),
        ("norms", "f4", MAX_MODES),  # the energy of each mode; they are orthogonal
        ("precision", "f4", MAX_MODES),  # of each mode's weight, given the drift
    ],
    align=True,
)

RHYTHM = np.dtype(
    [
        ("interval", "f8"),  # mean, in samples
        ("spread", "f8"),  # SD of the intervals, over their mean
        ("irregular", "f8"),  # share of discharges that ignore the rhythm
        ("previous", "f8"),  # the unit's last sure discharge
        ("following", "f8"),  # and its next, where that is known
        ("latest", "f8"),  # its last discharge, sure or not
        ("soonest", "f8"),  # and its next
        ("log_interval", "f8"),
        ("asked_in", "i8", REMEMBERED),  # the segment,
        ("asked_at", "i8", REMEMBERED),  # the time in it,
        ("odds", "f8", REMEMBERED),  # and the answer
    ],
    align=True,
)

SPIKE = np.dtype(
    [
        ("position", "f8"),  # the discharge time, in samples
        ("anchor", "f8"),
        ("key", "i8"),
        ("form", "i8"),
        ("decided", "i8"),  # samples that had to arrive before the verdict
        ("start", "i8"),  # the stream element at which the fitted wave starts
        ("size", "i4"),  # its elements
        ("slot", "i4"),  # and the row that holds it
        ("certainty", "f4"),
        ("posterior", "f4"),  # the chance that it is this unit's
        ("margin", "f4"),  # log odds over the best explanation without this discharge
        ("misfit", "f4"),  # the mean square that it leaves, over the background's
        ("cost", "f4"),  # what the discharge paid for its lag and deformation
        ("rhythm", "f4"),  # log odds that the firing pattern gave, over a random train
        ("timing", "f4"),  # the log density of its time
        ("size_ratio", "f4"),  # the RMS of its fitted wave, over its template's
        ("lost", "f4"),  # discharges that were probably missed just before it; set when its train is assessed
        ("energy", "f4"),  # of the template, or of an unexplained peak
        ("before", "f4"),  # samples from the start of its loud part
        ("after", "f4"),  # and to the end
        ("company", "i1"),  # other discharges that overlap its spike
        ("in_effort", "?"),  # the background was well above that at rest
        ("drowned", "?"),  # it was louder than any that the filter knows, and no rhythm vouches for the discharge
        ("shadowed", "?"),  # a larger discharge overlaps it
        ("explained", "?"),  # it fits as its unit's discharges usually do
    ],
    align=True,
)


TIE = np.dtype([(name, TEMPLATE[name]) for name in ("form", "key", "owner", "offset", "share")])
PACE = np.dtype([(name, RHYTHM[name]) for name in ("interval", "spread", "irregular")])


class Model(NamedTuple):
    templates: Records  # each whole is followed by its parts
    pools: list[F32]
    ties: Records  # of each whole, to its unit
    paces: Records  # of each unit
