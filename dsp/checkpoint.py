"""The learned units as plain values and arrays, so that they outlive a restart or a long gap."""

from typing import Any

import numpy as np

from .conditioning.whiten import Whitener
from .decomposition.reviewer import Reviewer

_WINDOWS = 50


def save_units(reviewer: Reviewer) -> dict[str, Any]:
    if reviewer.whitener is None:
        return {"electrode": reviewer.layout.electrode}
    units = [
        {
            "id": unit.id,
            "windows": unit.windows[-_WINDOWS:].copy(),
            "train": unit.train - unit.train.max(initial=0),
            "misfit": unit.misfit,
            "margin": unit.margin,
            "doubt": unit.doubt,
            "established": unit.established,
        }
        for unit in reviewer.learner.units
        if unit.id
    ]
    return {"electrode": reviewer.layout.electrode, "log_power": reviewer.whitener.log_power, "units": units}


def restore_units(reviewer: Reviewer, state: dict[str, Any]) -> None:
    if "units" not in state or state["electrode"] != reviewer.layout.electrode:
        return
    reviewer.whitener = Whitener.fit(np.array(state["log_power"]))
    long_ago = -10 * reviewer.layout.rate_hz
    for saved in state["units"]:
        windows = np.array(saved["windows"], np.float32)
        times = long_ago * np.arange(len(windows), 0, -1)  # far apart, or they would look like two units firing
        unit = reviewer.learner.create(times, windows, long_ago)
        unit.id, unit.misfit, unit.margin, unit.doubt = (saved[name] for name in ("id", "misfit", "margin", "doubt"))
        unit.train, unit.tried = saved["train"] + long_ago, True
        unit.established = saved["established"]
        unit.time()
        reviewer.learner.units.append(unit)
