"""The two settings of the engine, in physical units, and their conversion to samples."""

from dataclasses import dataclass

from ..lanes import LANES
from ..settings import Electrode

_OVERSAMPLING = 1.25  # of a slow source, so that its whole band can be shifted between samples
_ALIASED_FLOOR = 0.05  # of the signal's power: a slow source folds sharp spikes, differently at each discharge
_LEAST_HALF, _LEAST_CORE = 3 * LANES, 6  # samples; the interpolator spreads even an impulse this far


@dataclass(frozen=True, slots=True)
class Preset:
    rate_hz: float  # of the working signal
    highpass_hz: float
    half_window_ms: float  # a template reaches this far to either side of its largest peak
    core_ms: float  # half the width of one spike
    segment_ms: float  # longer activity is cut at its quietest point
    guard_ms: float  # and is solved this far past the cut
    wait_ms: float  # the live pass cuts both short, to decide within this time of an onset
    refractory_ms: float  # the shortest doublet
    doublet_ms: float  # a shorter interval is a doublet, whatever the rhythm
    doublet_cost: float  # log odds against one
    fibres: bool  # single fibres show: as spikes that jitter and block, and as lone potentials
    shape_modes: int  # learned ways in which a unit's shape may vary, beyond lag and size
    tail_weight: float  # degrees of freedom of the noise; few, where distant units make it spiky
    noise_floor: float  # of the signal's power; or whitening would stress the top of the band, where shapes vary most
    slack: float  # the share of a potential's energy that no template is trusted to explain
    least_energy: float  # of two cells, over the background's variance: in an effort, leaving less earns nothing
    kinship: float  # two shapes this far apart, as a share of their energy, are as likely one unit's as two's
    first_review_s: float
    review_s: float
    review_delay_s: float  # from a review's snapshot to its effect
    refresh_s: float  # the longest that a firing unit keeps its template unchanged
    noise_s: float  # over which the noise is estimated
    unsteady: bool  # the background comes and goes with efforts, so its level is followed from moment to moment
    lull: float  # the share of the background's variance that may be left when it goes
    history_s: float  # verdicts older than this are final
    spasms: bool


PRESETS: dict[Electrode, Preset] = {
    "needle": Preset(
        rate_hz=10_000,
        highpass_hz=250,
        half_window_ms=8,
        core_ms=1.2,
        segment_ms=8,
        guard_ms=4,
        wait_ms=25,
        refractory_ms=3,
        doublet_ms=20,
        doublet_cost=8,
        fibres=True,
        shape_modes=7,
        tail_weight=8,
        noise_floor=0.01,
        slack=0.02,
        least_energy=0,
        kinship=0.13,
        first_review_s=0.5,
        review_s=1,
        review_delay_s=0.35,
        refresh_s=1.4,
        noise_s=4,
        unsteady=False,
        lull=1,
        history_s=16,
        spasms=False,
    ),
    "surface": Preset(
        rate_hz=2_000,
        highpass_hz=20,
        half_window_ms=16,
        core_ms=6,
        segment_ms=20,
        guard_ms=10,
        wait_ms=54,
        refractory_ms=4,
        doublet_ms=22,
        doublet_cost=2,
        fibres=False,
        shape_modes=0,
        tail_weight=30,
        noise_floor=1e-5,
        slack=0.001,
        least_energy=13,
        kinship=0.03,
        first_review_s=2,
        review_s=30,
        review_delay_s=1,
        refresh_s=120,
        noise_s=30,
        unsteady=True,
        lull=0.1,
        history_s=240,
        spasms=True,
    ),
}


class Layout:
    """A preset in samples of the working signal, for one source."""

    def __init__(self, electrode: Electrode, source_rate_hz: float, channels: int) -> None:
        self.electrode: Electrode = electrode
        self.preset = preset = PRESETS[electrode]
        self.channels = channels
        self.rate_hz = float(min(preset.rate_hz, _OVERSAMPLING * source_rate_hz))
        self.noise_floor = _ALIASED_FLOOR if self.rate_hz < preset.rate_hz else preset.noise_floor
        self.half = max(_LEAST_HALF, self.aligned(preset.half_window_ms / 1000))
        self.length = 2 * self.half
        self.wave_size = (self.length + 2 * LANES) * channels  # elements of a fitted wave, whose parts may have moved
        self.core = max(_LEAST_CORE, self.samples(preset.core_ms / 1000))
        self.cell = LANES // channels  # samples in one vector of interleaved channels
        self.segment = max(2, self.samples(preset.segment_ms / 1000) // self.cell)  # cells
        # Samples at either end of a stretch that cannot be decided from it alone.
        self.margin = 2 * self.length + LANES * (self.samples(2 * preset.segment_ms / 1000) // LANES)

    def samples(self, seconds: float) -> int:
        return round(seconds * self.rate_hz)

    def aligned(self, seconds: float) -> int:
        """Samples, rounded to whole vectors."""
        return LANES * round(seconds * self.rate_hz / LANES)
