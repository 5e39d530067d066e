"""What to simulate."""

from dataclasses import dataclass, replace
from typing import Literal

from ...dsp.events import OtherKind

Spontaneous = Literal[OtherKind, "end_plate", "needle_movement"]


@dataclass(frozen=True, slots=True)
class Scene:
    electrode: Literal["needle", "surface"] = "needle"
    seed: int = 1
    rate_hz: float = 24_000
    counts_per_mv: float = 5_000
    bits: int = 16
    units: int = 4
    distant_units: int = 6  # unlabelled background
    rates_hz: tuple[float, float] = (7, 13)
    interval_cov: float = 0.14
    beat_hz: float = 0  # the units fire in bursts at this frequency, all together, as in a tremor, clonus or tapping
    burst_s: float = 0.06  # the longest of those bursts; within one, a unit fires at its own rate
    noise_uv: float = 4
    hum_uv: float = 10
    hum_hz: float = 50
    drift: float = 0  # needle: mm that it wanders; surface: share by which amplitudes change
    drift_period_s: float = 60
    # Needle
    near_fibres: tuple[int, int] = (2, 3)
    far_fibres: tuple[int, int] = (4, 7)
    far_mm: tuple[float, float] = (0.9, 2.2)
    far_spread_ms: float = 0.5  # SD of their arrivals
    separation_ms: tuple[float, float] = (0.9, 2.2)  # between successive near fibres
    jitter_us: float = 25  # MCD of a pair
    jitter_step: tuple[float, float] | None = None  # from this time on, this MCD
    blocking: float = 0  # chance that a unit's last fibre fails
    jiggle: float = 0  # SD of each fibre's size from one discharge to the next, as a share
    giant: float = 1  # times that the first unit is larger than the others
    polyphasic: int = 0  # near fibres of the first unit, if not as the others'
    nudges_s: tuple[float, ...] = ()  # the needle steps to the far end of its drift, or back
    recruit_every_s: float = 0  # units start one after another
    jumps_s: tuple[float, ...] = ()  # the needle moves to a new site
    pauses_s: tuple[tuple[float, float], ...] = ()  # the muscle rests
    efforts_s: tuple[tuple[float, float], ...] = ()  # a strong contraction brings in a crowd of further units
    spontaneous: tuple[Spontaneous, ...] = ()  # further trains, labelled after the units
    # Surface
    leads: int = 2  # up to 4
    sporadic_units: int = 0  # of `units`; they fire at random
    sporadic_rates_hz: tuple[float, float] = (0.5, 1.5)
    doublets: float = 0
    on_off_s: float = 0  # mean length of a unit's active and silent periods; 0 for always active
    spasms_per_hour: float = 0
    artifacts_per_hour: float = 0  # cable movement
    phone_per_hour: float = 0  # bursts of 217 Hz pulses
    gaps_per_hour: float = 0
    efforts_per_hour: float = 0  # of 6 to 40 s, besides `efforts_s`. On the skin the crowd is of small units
    pops_per_hour: float = 0  # an electrode's offset jumps, and dies away
    slips_per_hour: float = 0  # an electrode moves, with spikes
    leads_off_s: tuple[tuple[int, float, float], ...] = ()  # a channel, from 0, and when it is full of clipped hum
    # Either
    ramp: tuple[float, float, float, float] | None = None  # of force: peak in %MVC; seconds of rise, hold and rest
    heart_uv: float = 0  # peak to peak
    heart_hz: float = 1.2
    # Stimulation, from 1 s on. A fibre's own MCD is `jitter_us`
    stimulus_hz: float = 0
    train_stimuli: int = 0  # before each pause of 5 s; 0 for no pauses
    latencies_ms: tuple[float, ...] = (5.0, 7.5)  # of the fibres that answer
    axon_reflex_ms: float = 0  # by which the last of them is sometimes late
    m_wave_uv: float = 0  # a compound response takes their place
    decrement: float = 0  # the share of it that is lost by the fifth stimulus

    @property
    def channels(self) -> int:
        return self.leads if self.electrode == "surface" else 1


NEEDLE = Scene()
# Many fibres arrive almost together, as in health: simple potentials of about 10 ms. The first unit has two spikes.
HEALTHY = Scene(
    units=3,
    distant_units=4,
    near_fibres=(1, 1),
    polyphasic=2,
    separation_ms=(0.7, 1.0),
    far_fibres=(30, 50),
    far_mm=(0.7, 3),
    far_spread_ms=0.7,
)
SURFACE = Scene(
    electrode="surface",
    rate_hz=3_200,
    counts_per_mv=682,
    bits=12,
    units=8,
    distant_units=0,
    sporadic_units=3,
    rates_hz=(4.5, 7),
    interval_cov=0.18,
    noise_uv=3,
    doublets=0.02,
)
DAY = replace(
    SURFACE,
    units=16,
    sporadic_units=8,
    sporadic_rates_hz=(0.08, 1.5),
    drift=0.2,
    drift_period_s=12 * 3600,
    on_off_s=3600,
    spasms_per_hour=6,
    artifacts_per_hour=2,
    phone_per_hour=2,
    gaps_per_hour=1,
)
TROUBLED = replace(
    DAY, efforts_per_hour=12, pops_per_hour=30, slips_per_hour=6, heart_uv=150, leads_off_s=((1, 1300, 1480),)
)
STIMULATED = Scene(units=0, distant_units=2, stimulus_hz=10.0013, jitter_us=20)
REPETITIVE = replace(SURFACE, units=0, sporadic_units=0, stimulus_hz=3, train_stimuli=10, m_wave_uv=4000, decrement=0.2)
SCENES = {
    "stimulated": STIMULATED,
    "repetitive": REPETITIVE,
    "needle": NEEDLE,
    "healthy": HEALTHY,
    "surface": SURFACE,
    "day": DAY,
    "troubled": TROUBLED,
}
