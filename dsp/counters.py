"""The numbers that an engine hands on to the next, so that none is given twice."""

from typing import Any

_COUNTERS = {"next_unit": 1, "next_potential": 0, "site": 1}  # and their first values


def counters_of(state: dict[str, Any]) -> dict[str, int]:
    """What a checkpoint's state must hand on even if its units are lost."""
    return {name: state[name] if type(state.get(name)) is int else first for name, first in _COUNTERS.items()}
