"""What the matching kernels read and write.

The signal is whitened and flat: an *element* is one channel of one sample. A *cell* is CELL samples. A *segment* is a
short stretch of signal, and a *hypothesis* is a set of discharges that would explain it. A *lag* is a time within the
segment, in 1/PHASES of a sample. A template is one *wave*, or one for each of its spikes if those jitter or block.
"""

import numpy as np

CELL = 8
PHASES = 4
MODES = 8  # of a wave: its lag, and its changes of shape
LAG_SD = 0.5  # samples; the scale of the mode that shifts a template
OUTLIER = -1  # in place of a unit's key
IMPOSSIBLE = -1e30

# The bounds on memory and work:
MAX_CHANNELS = 8
MAX_UNITS = 40
MAX_WINDOW = 160  # samples of a template
MAX_WAVES = 4  # of a template
MAX_SHIFT = 6  # samples that a spike may lie from its usual place
MAX_SEGMENT = 4 * MAX_WINDOW
MAX_OVERLAPPING = 7  # discharges of a hypothesis
MAX_HYPOTHESES = 256
BRANCHES = 8  # discharges that are tried as the next of a hypothesis
HINT = MAX_HYPOTHESES  # one more row holds the set of discharges that the search starts from

# A unit's IDI density is tabulated over the logarithm of the IDI, in units of its mean.
IDI_BINS, IDI_STEP, IDI_LOWEST = 512, 0.025, -5.0


def _fields(kind: str | type, names: str) -> list[tuple[str, str | type]]:
    return [(name, kind) for name in names.split()]


WAVE = np.dtype(
    [
        *_fields("i8", "first size"),  # its support, in elements. `first` counts from the discharge time
        *_fields("i8", "loud_first loud_size"),  # the part of that which holds nearly all the energy
        *_fields("f8", "energy power"),  # of that part: its sum of squares, and its mean square
        ("misfit", "f8"),  # the mean square that its discharges usually leave there, over the background's
        ("jitter", "f8"),  # the SD of its lag, in samples
        ("blocking", "f8"),  # the chance that it is absent
        ("modes", "i8"),
        ("norms", "f4", MODES),  # the energy of each. They are orthogonal, and each one's weight has an SD of 1
    ],
    align=True,
)
TEMPLATE = np.dtype(
    [
        *_fields("f8", "before after"),  # samples of its loud part to either side of the discharge time
        *_fields("f8", "energy power misfit"),  # of all its waves
        ("level", "f8"),  # the usual variance of the background in which it was learned
        ("count", "i8"),
        ("waves", WAVE, MAX_WAVES),
    ],
    align=True,
)
TRAIN = np.dtype(
    [
        ("key", "i8"),
        ("mean_idi", "f8"),
        *_fields("f8", "previous following"),  # the nearest discharges that keep its rhythm
        *_fields("f8", "latest soonest"),  # and the nearest of any kind
        *((name, "f4", IDI_BINS) for name in ("log_density", "log_tail")),
    ],
    align=True,
)
DISCHARGE = np.dtype(
    [
        ("time", "f8"),  # in samples
        ("key", "i8"),  # of its unit
        ("decided", "i8"),  # samples that had to arrive before it was assigned
        ("start", "i8"),  # the element at which its fitted MUAP starts
        *_fields("i4", "size slot"),  # that MUAP's elements, and the row that holds it
        ("certainty", "f4"),
        ("posterior", "f4"),  # the chance that it is this unit's
        ("margin", "f4"),  # log odds over the best hypothesis without it
        ("cost", "f4"),  # minus the log prior of its shape and time
        ("firing_odds", "f4"),  # log odds of its time, over a random train's
        ("size_ratio", "f4"),  # the RMS of its fitted MUAP, over its template's
        ("missed", "f4"),  # discharges that were probably missed just before it
        *_fields("f4", "energy before after"),  # of its template, or of an outlier
        ("overlaps", "i1"),  # other discharges on its main spike
        ("fits", "?"),  # as its unit's discharges usually do
        ("in_rhythm", "?"),  # the unit's next IDI is counted from it
        ("shadowed", "?"),  # a larger discharge overlaps it
        ("in_effort", "?"),  # the background was well above that at rest
        ("drowned", "?"),  # and above any in which its template was learned
        ("in_artefact", "?"),
    ],
    align=True,
)
FITTED = np.dtype(  # one wave of a hypothesis
    [
        *_fields("i8", "unit wave lag start"),  # the last is an element of the segment
        ("present", "?"),
        *_fields("f8", "noise misfit"),  # the mean square of the residual under it: as assumed, and as found
        ("weights", "f4", MODES),
    ],
    align=True,
)
HYPOTHESIS = np.dtype(
    [
        ("score", "f8"),  # its log posterior
        ("count", "i8"),
        ("mark", "i8"),  # equal for hypotheses of the same units
        *_fields("?", "expanded reduced"),  # it has been tried with one discharge more; with one less
        # Of each discharge. `proposed` is its lag before refinement, and `strain` its squared weights.
        *((name, "i8", MAX_OVERLAPPING) for name in ("unit", "lag", "proposed")),
        *((name, "f8", MAX_OVERLAPPING) for name in ("time", "misfit", "strain", "cost", "firing_odds")),
        ("waves", FITTED, (MAX_OVERLAPPING, MAX_WAVES)),
        ("residual", "f4", MAX_SEGMENT * MAX_CHANNELS),
    ],
    align=True,
)
PROPOSAL = np.dtype([("gain", "f8"), *_fields("i8", "unit lag")])
# Those that the kernels need. `decomposition/parameters.py` describes them.
PARAMETERS = np.dtype(
    _fields(
        "f8",
        """noise_freedom slack strain_freedom doublet_probability least_firing_odds most_firing_odds longest_miss
        effort_level active_sds outlier_sds outlier_share outlier_scale outlier_tail outlier_firing_weight
        outlier_misfit least_certainty fitting_certainty fitting_strain odd_firing_odds least_share
        support_odds spike_present spike_stiffness beam sweeps clean_misfit plain_energy""",
    )
)
WORK = np.dtype(
    [
        ("parameters", PARAMETERS),
        *_fields("i8", "channels core refractory doublet slow_idi"),  # the last four in samples
        # Of the model:
        ("units", "i8"),
        ("freedom", "f8"),  # the elements of two cells whose leads are on
        *_fields("f8", "least_level level_step"),  # of the background's variance: its floor, and a cell's step
        *_fields("i8", "left right"),  # cells to either side of a discharge time that a template may reach
        *_fields("i8", "link longest guard"),  # cells: of quiet within a MUAP; to decide at once; to look past those
        ("effort", "i8"),  # the hypotheses that a segment may have
        ("spent", "i8"),  # and all that have been fitted
        ("decided", "i8"),  # samples that the latest decision had to wait for
        # Of the segment:
        *_fields("i8", "origin cells"),
        *_fields("i8", "low high"),  # the range of discharge times, in its own samples
        ("level", "f8"),  # the background's variance
        ("tried", "i8"),
        ("signal", "f4", MAX_SEGMENT * MAX_CHANNELS),
        ("slacks", "f4", MAX_SEGMENT // CELL),
        ("energy_before", "f8", MAX_SEGMENT // CELL + 1),
        *((name, "f4", MAX_SEGMENT) for name in ("products", "other_products", "removed")),
        ("proposals", PROPOSAL, BRANCHES + 1),
        ("hypotheses", HYPOTHESIS, MAX_HYPOTHESES + 1),
        # A row for each unit, and one for a template that is on trial. A shape is the mean, then each mode.
        ("trains", TRAIN, MAX_UNITS),
        ("templates", TEMPLATE, MAX_UNITS + 1),
        ("shapes", "f4", (MAX_UNITS + 1, MAX_WAVES, PHASES, (1 + MODES) * MAX_WINDOW * MAX_CHANNELS)),
    ],
    align=True,
)
