"""How figures and units are shown to people."""

import math
from typing import Any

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


def colour_of(unit: int) -> str:
    return COLOURS[(unit - 1) % len(COLOURS)]


def figure(value: Any, places: int = 0) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "–"
    if isinstance(value, str):
        return value
    return f"{value:.2g}" if not places and 0 < abs(value) < 1 else f"{value:.{places}f}"


def counted(count: int, thing: str) -> str:
    return f"{count} {thing}{'s' * (count != 1)}"


def clock(seconds: float) -> str:
    if seconds < 100:
        return f"{round(seconds, 2):g} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02d}:{rest:02d}"
