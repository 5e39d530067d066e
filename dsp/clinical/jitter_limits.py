"""The upper limits of jitter in a healthy muscle."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Limits:
    name: str
    mean_mcd_us: float
    pair_mcd_us: float


PUBLISHED = "Stålberg et al. 2016, Muscle Nerve 53:351"  # concentric needle, voluntary activation
MUSCLES = {
    "orbicularis-oculi": Limits("Orbicularis oculi", 31, 45),
    "frontalis": Limits("Frontalis", 28, 38),
    "extensor-digitorum": Limits("Extensor digitorum", 30, 43),
}
STIMULATED = {  # from the same paper: timed from the stimulus, so of one end plate
    "orbicularis-oculi": Limits("Orbicularis oculi", 27, 36),
    "frontalis": Limits("Frontalis", 21, 28),
    "extensor-digitorum": Limits("Extensor digitorum", 24, 35),
}
