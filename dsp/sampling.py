"""The working signal: the form in which artefacts are sought and units are matched."""

from dataclasses import dataclass
from typing import NamedTuple


@dataclass
class Sampling:
    rate_hz: float
    channels: int
    highpass_hz: float  # of the first-order filter that it has passed

    def samples(self, seconds: float) -> int:
        return round(seconds * self.rate_hz)


class Outage(NamedTuple):
    """A lead that was off, in samples. Channels count from 0."""

    channel: int
    start: float
    end: float  # infinite while it lasts
