"""What an engine hands on to the next: its units, and its counters, so that no number is given twice."""

from collections.abc import Mapping
from typing import Any, TypedDict


class SavedUnit(TypedDict, total=False):
    """Its arrays are checked when they are restored."""

    id: int | None
    windows: Any  # its latest MUAPs, whitened
    levels: Any
    unseen: int
    discharges: Mapping[str, Any]  # a column for each field
    tally: Any
    apart_from: list[int]
    match: float | None


class SavedHeart(TypedDict):
    id: int
    template: Any


class EngineState(TypedDict, total=False):
    version: int
    electrode: str
    next_unit: int
    next_potential: int
    next_train: int
    site: int
    spectrum: Any  # of the background: its real and its imaginary part
    units: list[SavedUnit]
    heart: SavedHeart
    ordinary: Any  # the levels that a spasm stands above
    groups: dict[str, "EngineState"]  # where there are several engines, the state of each
    told: Any  # the daemon's `Told`, which outlives any one engine. It is never stored


def counters_of(state: EngineState) -> EngineState:
    """What a state must hand on even if its units are lost."""

    def counter(name: str, first: int) -> int:
        value = state.get(name)
        return value if type(value) is int else first

    return {
        "next_unit": counter("next_unit", 1),
        "next_potential": counter("next_potential", 0),
        "site": counter("site", 1),
    }


def without_units(state: EngineState) -> EngineState:
    state = state.copy()
    state.pop("units", None)
    state.pop("groups", None)
    return state
