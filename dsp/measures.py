"""Every measure of a unit, once. docs/measures.md gives their meanings.

To add one, name it here and set it in the function of `metrics/` that it belongs to. It then shows in messages, in the
Python API and, unless it is a list, in units.csv.
"""

from typing import Literal, TypedDict


class Measures(TypedDict, total=False):
    """A measure that cannot be given is None or absent."""

    name: str  # the examiner's
    amplitude_unit: str
    match: float | None  # with the unit of this number in an earlier trial

    # The MUAP: `shape_measures`, and the average that it is taken from
    amplitude: float
    duration_ms: float | None
    onset_ms: float
    end_ms: float
    phases: int
    turns: int
    area: float
    thickness_ms: float | None
    size_index: float | None
    duration_sd_ms: float | None
    duration_reason: str
    rise_time_us: float
    satellites: int
    near: bool
    first_phase: int
    averaged: int
    m_wave_pct: float | None

    # Its instability
    jiggle: float | None
    acceleration_jiggle: float | None
    fibre_count: int | None
    nf_jiggle_pct: float | None
    nf_jiggle_low_pct: float | None
    nf_jiggle_high_pct: float | None
    nf_segment_jitter_us: float | None
    nf_segment_jitter_low_us: float | None
    nf_segment_jitter_high_us: float | None

    # The macro potential: `macro_measures`
    macro_amplitude: float
    macro_area: float
    macro_duration_ms: float
    macro_negative_amplitude: float
    macro_negative_area: float
    macro_negative_duration_ms: float
    electrotonic_twitch: float | None

    # Firing: `firing_measures` and `train_measures`
    firing: Literal["tonic", "bursts", "sporadic"] | None
    rate_hz: float | None
    instantaneous_rate_hz: float | None
    interval_ms: float | None
    interval_sd_ms: float | None
    interval_cov: float | None
    rate_mcd_hz: float | None
    identification_pct: float | None
    interval_histogram: list[int]
    burst_hz: float | None
    tremor_hz: float | None
    median_rate_hz: float | None
    irregularity: float | None
    lasted_s: float

    # Against the force, as means over the ramps: `mean_thresholds`
    recruitment: float | None
    derecruitment: float | None
    recruitment_rate_hz: float | None
    derecruitment_rate_hz: float | None

    # Activity over a capture or a period: `activity_measures`
    discharges: int
    doublets: int
    on_s: float
    duty_pct: float | None
    epoch_duty_pct: float | None
    per_minute: float | None
    rate_histogram: list[int]


def number_of(measures: Measures, name: str) -> float | None:
    """For a name that is known only at run time."""
    value = measures.get(name)
    return value if isinstance(value, int | float) else None
