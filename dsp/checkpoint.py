"""The learned units as plain values and arrays, so that they outlive a restart or a long gap.

Version 1, which has no `version` key, holds one set of `windows` for each unit. Version 2 holds its `forms`.
Version 3 adds each window's background, each unit's tally for validity and the units that it is apart from,
the heart, and the ordinary levels that a spasm stands out from. Version 4 has one sign fewer in the tally.
"""

from typing import Any

import numpy as np

from .blas import one_thread
from .conditioning.whiten import BINS, Whitener
from .decomposition.classify.model import SPIKE
from .decomposition.layout import Layout
from .decomposition.learn.moves.death import MAX_FORMS
from .decomposition.learn.site import Site
from .decomposition.learn.unit import HISTORY, TALLY, Bank, Unit
from .decomposition.reviewer import Reviewer
from .decomposition.trains.validity import whole_tally

VERSION = 4
_WINDOWS = 50
_KEPT = ("position", "margin", "posterior", "certainty", "lost", "explained", "in_effort")  # of each discharge


class BadCheckpoint(ValueError):
    """Its text says why, as a clause."""


def _save(unit: Unit, layout: Layout) -> dict[str, Any]:
    spikes = unit.discharges[-HISTORY:]
    forms = [
        {
            "windows": form.bank.windows[-_WINDOWS:].copy(),
            "levels": form.bank.levels[-_WINDOWS:].copy(),
            "offset": form.offset,
            "paced": form.paced,
            "held": spikes["form"] == form.key,
        }
        for form in unit.forms
    ]
    discharges = {name: spikes[name].copy() for name in _KEPT}
    discharges["position"] -= unit.train.max(initial=0)
    about = {"tally": whole_tally(unit, layout), "foreign": bool(unit.foreign), "apart_from": sorted(unit.apart_from)}
    return {"id": unit.id, "forms": forms, "discharges": discharges} | about


def save_units(reviewer: Reviewer) -> dict[str, Any]:
    state: dict[str, Any] = {"version": VERSION, "electrode": reviewer.layout.electrode}
    if reviewer.noise.whitener is None:
        return state
    units = [_save(unit, reviewer.layout) for unit in reviewer.site.units if unit.id]
    if (heart := reviewer.cleaner.heart) and heart.id and heart.template is not None:
        state["heart"] = {"id": heart.id, "template": heart.template.copy()}
    if (spasms := reviewer.cleaner.spasms) and spasms.levels is not None:
        state["ordinary"] = spasms.levels.copy()
    return state | {"log_power": reviewer.noise.whitener.log_power, "units": units}


def _from_version_1(saved: dict[str, Any]) -> dict[str, Any]:
    sure = 1 - saved["doubt"]
    discharges = {"position": saved["train"], "margin": saved["margin"], "posterior": sure, "certainty": sure}
    form = {"windows": saved["windows"], "offset": 0.0, "held": np.ones(len(saved["train"]), bool)}
    return {"id": saved["id"], "forms": [form], "discharges": discharges | {"explained": True}}


def _from_version_3(saved: dict[str, Any]) -> dict[str, Any]:
    count, doubt, _faint, *others = saved["tally"]
    return saved | {"tally": [count, doubt, *others]}


def _numbers(values: Any, shape: tuple[int | None, ...], what: str, limit: float = 1e15) -> np.ndarray:
    """A copy, checked, since kernels trust what they are given. None in `shape` is any length but zero."""
    array = np.array(values, float)
    if array.ndim != len(shape) or any(
        n != m if m is not None else not n for n, m in zip(array.shape, shape, strict=True)
    ):
        raise BadCheckpoint(f"their {what} were saved for other channels or settings, such as --macro")
    if not (np.abs(array) < limit).all():
        raise BadCheckpoint(f"their {what} are damaged")
    return array


def _number(saved: dict[str, Any], next_unit: int, taken: set[int | None]) -> int:
    if type(saved["id"]) is not int or not 0 < saved["id"] < next_unit or saved["id"] in taken:
        raise BadCheckpoint("their numbers are damaged")
    return saved["id"]


def _restore(site: Site, saved: dict[str, Any], number: int) -> None:
    layout, long_ago = site.layout, -10 * site.layout.rate_hz
    unit, count = site.new_unit(), len(saved["discharges"]["position"])
    unit.id, unit.settled, site.units = number, np.zeros(count, SPIKE), [*site.units, unit]
    for name in _KEPT:
        unit.settled[name] = _numbers(np.broadcast_to(saved["discharges"].get(name, 0), count), (count,), "discharges")
    if (np.diff(unit.settled["position"]) < 0).any() or (unit.settled["position"] > 0).any() or not saved["forms"]:
        raise BadCheckpoint("their discharges are damaged")
    unit.settled["anchor"] = unit.settled["position"] = unit.settled["position"] + long_ago
    unit.settled["timing"] = site.terms.firing(unit.settled["position"].copy()) / count  # the margins include it
    unit.apart_from = {int(number) for number in saved.get("apart_from", ())}
    if "tally" in saved:
        unit.tally, unit.judged_until = _numbers(saved["tally"], (TALLY,), "tallies"), long_ago / 2
    for each in saved["forms"]:
        windows = _numbers(each["windows"], (None, layout.length, layout.channels), "templates", 1e9)[-_WINDOWS:]
        levels = _numbers(each.get("levels", np.ones(len(windows))), (len(windows),), "levels").clip(1e-9)
        held = _numbers(each["held"], (count,), "discharges").astype(bool)
        times = long_ago * np.arange(len(windows), 0, -1)  # far apart, or they would look like two units firing
        bank = Bank(times, windows.astype(np.float32), np.ones(len(windows)), levels)
        unit.forms.append(form := site.new_form(bank, bank.template(layout)))
        unit.settled["form"][held] = form.key
        form.looks, form.foreign = (_WINDOWS, _WINDOWS * saved.get("foreign", False)), saved.get("foreign", False)
        form.paced = bool(each.get("paced"))
        form.offset = float(_numbers(each["offset"], (), "templates", 4 * layout.length))
        form.credit = site.terms.template_cost(form.template) + float(unit.settled["margin"][held].sum())


def _restore_all(reviewer: Reviewer, state: dict[str, Any], ended: set[int]) -> None:
    layout, site, heart = reviewer.layout, reviewer.site, reviewer.cleaner.heart
    if state.get("version", 1) > VERSION:
        raise BadCheckpoint("a later version of myostream saved them")
    if "units" not in state:
        return
    if state["electrode"] != layout.electrode:
        raise BadCheckpoint(f"they are of {state['electrode']} signal")
    reviewer.noise.whitener = Whitener.fit(_numbers(state["log_power"], (BINS, layout.channels), "filters", 150))
    upgrade = {1: _from_version_1, 3: _from_version_3}.get(state.get("version", 1), dict)
    for saved in map(upgrade, state["units"]):
        number = _number(saved, reviewer.next_unit, {unit.id for unit in site.units})
        if number not in ended:
            _restore(site, saved, number)
        if len(site.forms()) > MAX_FORMS + 4:
            raise BadCheckpoint("they are more than the classifier holds")
    if heart and "heart" in state:
        heart.id = _number(state["heart"], reviewer.next_unit, {unit.id for unit in site.units})
        heart.template = _numbers(state["heart"]["template"], (heart.length, layout.channels), "templates")
    if reviewer.cleaner.spasms and "ordinary" in state:
        reviewer.cleaner.spasms.inherit(_numbers(state["ordinary"], (2,), "levels", 150))
    site.recount()


@one_thread
def restore_units(reviewer: Reviewer, state: dict[str, Any], ended: set[int]) -> None:
    """All but those that have `ended` since they were saved. After a `BadCheckpoint` the reviewer is of no use."""
    try:
        _restore_all(reviewer, state, ended)
    except BadCheckpoint:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, IndexError):
        raise BadCheckpoint("their checkpoint is damaged") from None
