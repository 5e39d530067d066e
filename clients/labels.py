"""How figures and units are shown to people."""

import math
from decimal import ROUND_HALF_UP, Decimal, localcontext
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # `watch` should not wait for the compiler
    from ..dsp.clinical.muscles import Muscle

# Okabe and Ito's and Tol's colour-blind-safe sets. A unit's number always goes with its colour.
COLOURS = (
    "#56B4E9",
    "#E69F00",
    "#009E73",
    "#CC79A7",
    "#D5C400",
    "#D55E00",
    "#3F8FD2",
    "#44BB99",
    "#EE8866",
    "#AAAA00",
    "#B39DDB",
    "#FFAABB",
)
_PLACES = {
    **dict.fromkeys(("duration_ms", "simple_duration_ms", "rate_hz", "mcd_us", "duty_pct"), 1),
    **dict.fromkeys(("size_index", "thickness_ms", "interval_cov", "jiggle", "acceleration_jiggle"), 2),
}


def colour_of(unit: int) -> str:
    return COLOURS[(unit - 1) % len(COLOURS)]


def figure(value: float | str | None, places: int = 0) -> str:
    """Rounded as the page rounds it: a half goes away from zero, and a number under 1 keeps two digits."""
    if isinstance(value, str):
        return value
    if value is None or not math.isfinite(value):
        return "–"
    if not places and 0 < abs(value) < 1:
        with localcontext(prec=2, rounding=ROUND_HALF_UP):
            places = 1 - (+Decimal(float(value))).adjusted()
    return f"{Decimal(float(value)).quantize(Decimal(10) ** -places, ROUND_HALF_UP):f}"


def shown(name: str, value: float | None) -> str:
    """A measure, with its usual decimal places."""
    return figure(value, _PLACES.get(name, 0))


def title_of(muscle: "Muscle") -> str:
    name = muscle.muscle.replace("-", " ") or "unnamed muscle"
    return ", ".join(part for part in (name[0].upper() + name[1:], muscle.side) if part)


def counted(count: int, thing: str) -> str:
    return f"{count} {thing}{'s' * (count != 1)}"


def clock(seconds: float) -> str:
    if seconds < 100:
        return f"{round(seconds, 2):g} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02d}:{rest:02d}"
