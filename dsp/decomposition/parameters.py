"""Every number of the decomposer. The defaults are a needle's, and surface EMG differs only in some of their values.

Odds are natural logarithms. A *level* is the variance of the whitened background, and energies are in units of it.
"""

from dataclasses import dataclass
from typing import NamedTuple

from ..settings import Electrode


class Manner(NamedTuple):
    """One way of firing. Most of its numbers are probabilities."""

    idi_cov: float  # coefficient of variation
    missed: float  # that a discharge goes undetected
    at_random: float  # that an IDI ignores the rhythm
    burst_ends: float  # that a pause follows,
    pause: float  # of about so many IDIs
    prior: float


@dataclass(frozen=True, slots=True)
class Parameters:
    # The working signal
    rate_hz: float = 10_000
    highpass_hz: float = 250
    half_window_ms: float = 8  # a template reaches this far to either side of its largest peak
    core_ms: float = 1.2  # half the width of one spike

    # Background
    noise_order: int = 8  # of the autoregression
    noise_piece_s: float = 1  # each such piece gives one spectrum, from its quieter frames
    noise_memory_s: float = 16  # the filter is made for the mean of those
    quiet_share: float = 0.4  # of a piece's frames
    noise_floor: float = 0.01  # of the signal's power; or whitening would stress the top of the band, where shapes vary
    aliased_floor: float = 0.05  # the same for a slow source, which folds sharp spikes differently at each discharge
    incoherent_share: float = 0.01  # of each channel's background, what no other channel is trusted to foretell
    retune: float = 0.3  # the SD of the change in the log spectrum that calls for a new filter
    most_colouring: float = 1.25  # of a stretch under a later filter, for it to be searched again
    level_s: float = 1  # the level is the residual's running median over this time
    least_level: float = 0.25  # over that of the quietest piece
    effort_level: float = 2.5  # times a level: more than a steady background wavers
    noise_freedom: float = 8  # of Student's t; few, where distant units make the background spiky
    slack: float = 0.02  # the share of a MUAP's energy that no template is trusted to explain

    # Waveform
    kept_muaps: int = 160  # that a template is made from
    recent_muaps: int = 128  # of those, the latest. The rest are spread over the time before
    plain_power: float = 4  # the support holds all of a template that has this power, and its tails to a tenth of it
    size_sd: float = 0.06  # of a MUAP on each channel
    spike_size_sd: float = 0.15  # and of each of its spikes
    spike_jitter_us: float = 50
    prior_muaps: float = 10  # with so many of a unit's own, those two variances are halved
    spike_power: float = 40  # from which a spike may jitter and block on its own
    spike_dip: float = 0.45  # of the lower of two spikes' power, the most that lies between them
    spike_present: float = 0.4  # of its usual size, what it must have to count as fired
    spike_stiffness: float = 0.02  # of its energy, what it must gain to lie one SD from its place
    steady_jitter_us: float = 25  # up to these two, one wave and its modes describe a MUAP as well
    steady_blocking: float = 0.04
    blocking: float = 0.06  # its prior. That and the prior of the jitter count as two discharges
    strain_freedom: float = 8  # of Student's t for the modes' weights: now and then a MUAP changes by far more

    # Firing
    manners: tuple[Manner, ...] = (
        Manner(0.09, 0.015, 0.015, 0, 1, 0.35),  # steady
        Manner(0.19, 0.03, 0.015, 0, 1, 0.35),  # loose
        Manner(0.14, 0.35, 0.015, 0, 1, 0.1),  # with many missed discharges
        *(Manner(0.25, 0.015, 0.015, 0.5, pause, 0.01) for pause in (4, 7)),  # in bursts
        Manner(1, 0, 1, 0, 1, 0.17),  # sporadic
    )
    silence_probability: float = 0.02  # at each discharge, that the unit falls silent
    usual_idi_s: float = 0.105  # the prior of a rhythm's mean IDI is log-normal about this
    usual_idi_sd: float = 0.45
    slow_idi_s: float = 0.2  # the longest usual IDI of a voluntary unit
    switch_probability: float = 0.004  # at each discharge, of any other manner and rate
    wander_probability: float = 0.07  # and of the next rate up or down
    refractory_ms: float = 3
    doublet_ms: float = 20
    doublet_probability: float = 0.0005
    least_firing_odds: float = -5.5  # of one discharge's time, as its neighbours may be wrong
    most_firing_odds: float = 4
    odd_firing_odds: float = -2.5  # below this a discharge is out of rhythm
    support_odds: float = 1  # and above this it has firing support. A train with no rhythm stays near 0
    longest_miss: float = 4.5  # IDIs; a longer interval is a pause
    remembered: int = 400  # discharges of each unit

    # Search
    active_sds: float = 3.5  # by which two cells stand above the background, to start a segment
    segment_ms: float = 8  # longer activity is cut at its quietest point
    guard_ms: float = 4  # and is solved this far past the cut
    wait_ms: float = 25  # live, both are cut short so as to decide within this time of an onset
    least_share: float = 0.3  # of a template's energy, what a place must match for it to be tried
    sweeps: int = 3  # of coordinate descent
    beam: int = 4
    clean_misfit: float = 1.6  # times the usual misfit, up to which the greedy fit may stand
    plain_energy: float = 300  # two MUAPs this large are not mistaken for other pairs
    live_hypotheses: int = 128  # for a segment of the first look
    first_hypotheses: int = 16  # for one of new signal in an update, which is searched again if it is in doubt
    hypotheses: int = 256  # for one that is searched again
    hypotheses_a_second: int = 30_000  # of signal, for all that is searched again

    # Assignment. The four of the outlier's chance were fitted on labelled needle records
    outlier_tail: float = 3.4  # the power of the shape's odds with which outliers become rare
    outlier_scale: float = 8  # odds, beyond which that holds
    outlier_misfit: float = 0.77  # of the most that is expected; a larger misfit discounts the shape's odds
    outlier_firing_weight: float = 0.7
    outlier_sds: float = 13  # by which an unexplained peak stands above the background, to be reported
    outlier_share: float = 0.3  # of the energy there; less is the remainder of a fit
    least_certainty: float = 0.1  # below it a MUAP is subtracted, but stays unassigned
    fitting_certainty: float = 0.3  # a discharge that fits as usual has this much,
    fitting_strain: float = 10  # and no more than this, in squared SDs of its modes
    beyond_doubt: float = 12  # odds

    # Which units there are
    least_muaps: int = 4  # of a cluster; fewer are alike by chance too often
    seed_sds: float = 6  # by which an unexplained peak stands above the background, to seed a cluster
    seed_share: float = 0.1  # of the energy there
    seeds: int = 12  # at each update
    seed_view_ms: float = 3.2  # to either side, by which peaks are first compared
    cluster_reach: float = 2.5  # times the squared distance of its closest members
    selection_odds: float = 2  # of each discharge's odds, what comes of picking the best of many places
    same_shape: float = 0.13  # two shapes this far apart, as a share of their energy, are as likely one unit's as two's
    likeness_weight: float = 6  # odds for each factor of e by which they are closer
    least_likeness: float = -35  # less alike, they are not scored as one
    size_weight: float = 0.03  # of the squared log ratio of their energies. Size is how a unit changes most
    clash_ms: float = 30  # two discharges of one unit are seldom closer,
    clash_share: float = 0.3  # and at most for this share, unless it fires fast
    clash_odds: float = 4
    split_odds: float = 4  # the best of several divisions gains this much by chance
    link_odds: float = 13  # against chance, of a peak in a cross-correlogram; an update tries thousands
    satellite_ms: float = 30  # the latest that one comes
    near_satellites: bool = True  # one may lie within the window, as single fibres do
    lone_energy: float = 1000  # of a single MUAP that may be a unit's, as a fasciculation is
    lone_odds: float = 60  # its prior, where nothing else is as large

    # Updates of the model
    first_update_s: float = 0.5
    update_s: float = 1
    update_delay_s: float = 0.35  # from its snapshot to its effect
    refresh_s: float = 4  # the longest that a firing unit keeps its template
    news_share: float = 0.6  # of a unit's discharges, the new ones for which a move is tried again
    history_s: float = 16  # older assignments are final

    # Tracking
    steady_share: float = 0.7  # of a train, what must keep a rhythm for a faint unit to get a number
    steady_margin: float = 3  # and the odds of its usual discharge
    hiding_share: float = 0.35  # of a template's loudest cells, what the signal must hold to hide it
    errors: tuple[float, ...] = (2.75, 1.2, 0.6, 0.2, 0, 1.1)  # that each of the `QualityMetrics` stands for
    clear_doublet: float = 25  # odds; two discharges this clear are a doublet, and not two units
    random_at_rest: bool = False  # a unit may keep no rhythm, but for in an effort
    same_unit: float = 0.08  # the share by which a unit may differ from itself in an earlier trial, for each channel,
    most_change: float = 0.15  # and in all. The more channels there are, the less alike two units are by chance
    clearly_nearer: float = 2  # every other earlier unit must differ so many times more
    moves: bool = True  # the electrode may jump to another site


PARAMETERS: dict[Electrode, Parameters] = {
    "needle": Parameters(),
    "surface": Parameters(
        rate_hz=2_000,
        highpass_hz=20,
        half_window_ms=16,
        core_ms=6,
        noise_piece_s=4,
        first_hypotheses=64,
        noise_floor=1e-5,
        level_s=0.4,
        least_level=0.6,
        noise_freedom=30,
        slack=0.001,
        plain_power=0,
        spike_power=float("inf"),
        spike_size_sd=0,
        spike_jitter_us=0,
        refractory_ms=4,
        doublet_ms=22,
        doublet_probability=0.02,
        segment_ms=20,
        guard_ms=10,
        wait_ms=54,
        seed_view_ms=12,
        same_shape=0.03,
        least_likeness=-5,
        near_satellites=False,
        lone_energy=float("inf"),
        first_update_s=2,
        update_s=30,
        update_delay_s=1,
        refresh_s=120,
        history_s=240,
        errors=(1.3, 5, 0.4, 0.4, 2, 0.5),
        clear_doublet=0,
        random_at_rest=True,
        same_unit=0.03,
        moves=False,
    ),
}
