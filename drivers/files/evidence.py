"""What a file says of its sampling rate. It is believed where it agrees, and a conflict is named."""

import re
from collections.abc import Iterable
from typing import NamedTuple

SECONDS = dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0)
SECONDS |= dict.fromkeys(("ms", "msec", "millis", "millisecond", "milliseconds"), 1e-3)
SECONDS |= dict.fromkeys(("us", "µs", "μs", "usec", "micros", "microsecond", "microseconds"), 1e-6)
SECONDS |= dict.fromkeys(("min", "minute", "minutes"), 60.0) | dict.fromkeys(("h", "hour", "hours"), 3600.0)
SECONDS |= dict.fromkeys(("ｵs", "탎", "祍", "盜"), 1e-6)  # µs, taken for another code page
SECONDS |= {"ns": 1e-9}

# A weaker claim counts only where there is no stronger one.
GUESSED, IMPLIED, STATED = range(3)
_AGREE = 0.01  # a rounded time column, or a device's real rate, is this near the nominal one
_NEUTRAL = {"emg", "data", "signal", "channel", "acquisition", "recording", "analog", "adc", "daq", "in", "the"}


class Claim(NamedTuple):
    rate_hz: float
    where: str
    strength: int = STATED


class Rate(NamedTuple):
    hz: float | None = None
    where: str = "its header"
    doubt: str = ""  # why there is none, though the file says something


def _strength(name: str, anywhere: str, alone: str) -> int | None:
    """`anywhere` settles it whatever comes before. `alone` could be of anything, such as a stimulus or a port."""
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name).lower())
    words = [word for word in words if word not in ("hz", "khz", *SECONDS)]
    if re.search(rf"(^| )({anywhere})$", " ".join(words)):
        return STATED
    return IMPLIED if re.fullmatch(alone, " ".join(word for word in words if word not in _NEUTRAL)) else None


def names_a_rate(name: str) -> int | None:
    return _strength(name, r"sampl\w* ?(rate|freq\w*)|samples per|fs|srate|sfreq|fsamp|abtastrate", r"rate|freq\w*|sr")


def names_an_interval(name: str) -> int | None:
    return _strength(name, r"sampl\w* ?(interval|period)|delta x", "interval|dt|isi")


def agree(a_hz: float, b_hz: float) -> bool:
    return abs(a_hz / b_hz - 1) <= _AGREE


def settle(claims: Iterable[Claim]) -> Rate:
    """Of claims that agree, the first is taken."""
    claims = [claim for claim in claims if 0 < claim.rate_hz < float("inf")]
    if not claims:
        return Rate()
    strongest = max(claim.strength for claim in claims)
    first, *others = (claim for claim in claims if claim.strength == strongest)
    if rival := next((other for other in others if not agree(other.rate_hz, first.rate_hz)), None):
        return Rate(doubt=f"{first.where} gives {first.rate_hz:g} Hz, but {rival.where} gives {rival.rate_hz:g} Hz")
    backing = next((c for c in claims if agree(c.rate_hz, first.rate_hz) and c.strength > GUESSED), first)
    return Rate(backing.rate_hz, backing.where)
