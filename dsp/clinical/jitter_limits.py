"""The upper limits of jitter in a healthy muscle."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class JitterLimits:
    name: str  # of their source
    mean_mcd_us: float | None
    pair_mcd_us: float | None


PUBLISHED = "Stålberg et al. 2016, Muscle Nerve 53:351"
MUSCLES = {  # concentric needle, voluntary activation
    "orbicularis-oculi": JitterLimits(PUBLISHED, 31, 45),
    "frontalis": JitterLimits(PUBLISHED, 28, 38),
    "extensor-digitorum": JitterLimits(PUBLISHED, 30, 43),
}
STIMULATED = {  # timed from the stimulus, so of one end plate
    "orbicularis-oculi": JitterLimits(PUBLISHED, 27, 36),
    "frontalis": JitterLimits(PUBLISHED, 21, 28),
    "extensor-digitorum": JitterLimits(PUBLISHED, 24, 35),
}
