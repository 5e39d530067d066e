"""The learned units as plain values and arrays, so that they outlive a restart or a long gap.

Version 1, which has no `version` key, holds one set of `windows` for each unit. Version 2 holds its `forms`.
"""

from typing import Any

import numpy as np

from .blas import one_thread
from .conditioning.whiten import Whitener
from .decomposition.classify.model import SPIKE
from .decomposition.learn.unit import HISTORY, Bank, Unit
from .decomposition.reviewer import Reviewer

VERSION = 2
_WINDOWS = 50
_KEPT = ("position", "margin", "posterior", "certainty", "lost", "explained")  # of each discharge


def _save(unit: Unit) -> dict[str, Any]:
    spikes = unit.discharges[-HISTORY:]
    forms = [
        {"windows": form.bank.windows[-_WINDOWS:].copy(), "offset": form.offset, "held": spikes["form"] == form.key}
        for form in unit.forms
    ]
    discharges = {name: spikes[name].copy() for name in _KEPT}
    discharges["position"] -= unit.train.max(initial=0)
    return {"id": unit.id, "forms": forms, "discharges": discharges}


def save_units(reviewer: Reviewer) -> dict[str, Any]:
    state = {"version": VERSION, "electrode": reviewer.layout.electrode}
    if reviewer.noise.whitener is None:
        return state
    units = [_save(unit) for unit in reviewer.site.units if unit.id]
    return state | {"log_power": reviewer.noise.whitener.log_power, "units": units}


def _from_version_1(saved: dict[str, Any]) -> dict[str, Any]:
    sure = 1 - saved["doubt"]
    discharges = {"position": saved["train"], "margin": saved["margin"], "posterior": sure, "certainty": sure}
    form = {"windows": saved["windows"], "offset": 0.0, "held": np.ones(len(saved["train"]), bool)}
    return {"id": saved["id"], "forms": [form], "discharges": discharges | {"explained": True}}


@one_thread
def restore_units(reviewer: Reviewer, state: dict[str, Any]) -> None:
    if state.get("version", 1) > VERSION:
        raise ValueError("This checkpoint was made by a later version of myostream. Upgrade to resume from it.")
    if "units" not in state or state["electrode"] != reviewer.layout.electrode:
        return
    reviewer.noise.whitener = Whitener.fit(np.array(state["log_power"]))
    site, long_ago = reviewer.site, -10 * reviewer.layout.rate_hz
    for saved in state["units"] if "version" in state else map(_from_version_1, state["units"]):
        unit = site.new_unit()
        unit.id, unit.settled = saved["id"], np.zeros(len(saved["discharges"]["position"]), SPIKE)
        for name, values in saved["discharges"].items():
            unit.settled[name] = values
        unit.settled["anchor"] = unit.settled["position"] = unit.settled["position"] + long_ago
        for each in saved["forms"]:
            windows = np.array(each["windows"], np.float32)
            times = long_ago * np.arange(len(windows), 0, -1)  # far apart, or they would look like two units firing
            bank = Bank(times, windows, np.ones(len(windows)))
            unit.forms.append(form := site.new_form(bank, bank.template(reviewer.layout)))
            unit.settled["form"][each["held"]] = form.key
            form.offset = each["offset"]
            form.credit = site.score.template_cost(form.template) + float(unit.settled["margin"][each["held"]].sum())
    site.recount()
