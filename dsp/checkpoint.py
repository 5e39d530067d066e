"""The learned units as plain values and arrays, so that they outlive a restart or a long gap.

Version 5 holds the background's spectrum, and each unit's latest MUAPs and discharges. `_upgraded` reads the others.
"""

from typing import Any

import numpy as np

from ._kernels.records import DISCHARGE, MAX_UNITS
from .blas import one_thread
from .decomposition.learning.state import State
from .decomposition.model.muaps import Muaps
from .decomposition.model.unit import TALLY, Unit
from .decomposition.model.whitening import BINS, Whitener
from .decomposition.tracking.validity import whole_tally
from .state import EngineState, SavedHeart, SavedUnit
from .update import Updater

VERSION = 5
_MUAPS = 50
_KEPT = ("time", "margin", "posterior", "certainty", "missed", "fits", "in_rhythm", "in_effort", "in_artefact")


class BadCheckpoint(ValueError):
    """Its text says why, as a clause."""


def _save(unit: Unit, state: State) -> SavedUnit:
    muaps = unit.muaps.completed(state.background).take(np.arange(len(unit.muaps))[-_MUAPS:])
    discharges = {name: unit.discharges[name][-state.parameters.remembered :].copy() for name in _KEPT}
    discharges["time"] -= unit.train.max(initial=0)
    saved: SavedUnit = {
        "id": unit.id,
        "windows": muaps.windows,
        "levels": muaps.levels,
        "unseen": unit.muaps.never_seen,
        "match": unit.match,
    }
    return saved | {"discharges": discharges, "tally": whole_tally(unit, state), "apart_from": sorted(unit.apart_from)}


def save_units(updater: Updater) -> EngineState:
    saved: EngineState = {"version": VERSION, "electrode": updater.layout.electrode}
    state, cleaner = updater.decomposer.state, updater.cleaner
    if (spectrum := state.background.spectrum) is None:
        return saved
    if cleaner.heart and cleaner.heart.id and cleaner.heart.template is not None:
        saved["heart"] = {"id": cleaner.heart.id, "template": cleaner.heart.template.copy()}
    if cleaner.spasms and cleaner.spasms.levels is not None:
        saved["ordinary"] = cleaner.spasms.levels.copy()
    units = [_save(unit, state) for unit in state.units if unit.id]
    return saved | {"spectrum": np.array([spectrum.real, spectrum.imag]), "units": units}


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


def _upgraded(saved: Any, state: State) -> EngineState:
    """From versions 1, 2 and 4, in which each channel was whitened alone and a unit might have several templates.

    Version 1 has one set of `windows`, and 2 several `forms`. Version 4 adds levels and a tally.
    """
    layout, version = state.layout, saved.get("version", 1)
    log_power = _numbers(saved["log_power"], (BINS, layout.channels), "filters", 150)
    spectrum = np.exp(log_power)[:, :, None] * np.eye(layout.channels, dtype=complex)
    # Their filter was the minimum-phase one, from 16 tapered terms of the cepstrum, cut to 24 taps.
    cepstrum = np.fft.irfft(-log_power / 2, axis=0)[:16]
    cepstrum[1:] *= 2 * np.cos(np.pi * np.arange(1, 16) / 32)[:, None]
    taps = np.fft.irfft(np.exp(np.fft.rfft(cepstrum, 128, axis=0)), axis=0)[:24]
    whitener, units = Whitener(spectrum, np.ones(layout.channels, bool), layout), []
    for unit in saved["units"]:
        if version == 1:
            sure, form = 1 - unit["doubt"], unit
            discharges = {"time": unit["train"], "margin": unit["margin"], "posterior": sure, "certainty": sure}
        else:
            form, old = max(unit["forms"], key=lambda form: np.sum(form["held"])), unit["discharges"]
            discharges = old | {"time": old["position"], "missed": old.get("lost", 0)}
        windows = _numbers(form["windows"], (None, layout.length, layout.channels), "templates", 1e9)
        # Its discharges were timed so far after the middle of those windows.
        delay = np.exp(2j * np.pi * np.fft.rfftfreq(2 * layout.length) * form.get("offset", 0))[:, None]
        bins = np.fft.rfft(windows, 2 * layout.length, axis=1) * delay / np.fft.rfft(taps, 2 * layout.length, axis=0)
        bins *= np.einsum("fcc->fc", np.fft.rfft(whitener.taps, 2 * layout.length, axis=0))
        new = {"id": unit["id"], "windows": np.fft.irfft(bins, axis=1)[:, : layout.length], "unseen": 0}
        new |= {"levels": form.get("levels", np.ones(len(windows))), "apart_from": unit.get("apart_from", ())}
        new |= {"discharges": {"fits": True, "in_rhythm": True, "in_artefact": unit.get("foreign", False)} | discharges}
        units.append(new | ({"tally": unit["tally"]} if "tally" in unit else {}))
    return saved | {"spectrum": [np.real(spectrum), np.imag(spectrum)], "units": units}


def _number(saved: SavedUnit | SavedHeart, next_unit: int, taken: set[int | None]) -> int:
    if type(saved["id"]) is not int or not 0 < saved["id"] < next_unit or saved["id"] in taken:
        raise BadCheckpoint("their numbers are damaged")
    return saved["id"]


def _restore(state: State, saved: SavedUnit, number: int) -> None:
    layout, long_ago, count = state.layout, -10 * state.layout.rate_hz, len(saved["discharges"]["time"])
    windows = _numbers(saved["windows"], (None, layout.length, layout.channels), "templates", 1e9)[-_MUAPS:]
    levels = _numbers(saved["levels"][-_MUAPS:], (len(windows),), "levels").clip(1e-9)
    times = long_ago * np.arange(len(windows), 0, -1)  # far apart, or they would look like two units firing
    unseen = np.full(len(windows), int(saved["unseen"]) % (2**layout.channels - 1))
    unit = state.add(Muaps(times, windows.astype(np.float32), np.ones(len(windows)), levels, unseen))
    unit.id, unit.final = number, np.zeros(count, DISCHARGE)
    for name in _KEPT:
        unit.final[name] = _numbers(
            np.broadcast_to(saved["discharges"].get(name, 0), count), (count,), "discharges", np.inf
        )
    if (np.diff(unit.final["time"]) < 0).any() or (unit.final["time"] > 0).any():
        raise BadCheckpoint("their discharges are damaged")
    unit.final["time"] += long_ago
    unit.match = float(saved.get("match") or 0) or None
    unit.apart_from = {int(number) for number in saved["apart_from"]}
    unit.evidence = unit.template.cost + float(unit.final["margin"].clip(0).sum())
    if "tally" in saved:
        unit.tally, unit.judged_until = _numbers(saved["tally"], (TALLY,), "tallies"), long_ago / 2


def _restore_all(updater: Updater, saved: EngineState, ended: set[int]) -> None:
    layout, state, heart = updater.layout, updater.decomposer.state, updater.cleaner.heart
    if saved.get("version", 1) > VERSION:
        raise BadCheckpoint("a later version of myostream saved them")
    if "units" not in saved:
        return
    if saved["electrode"] != layout.electrode:
        raise BadCheckpoint(f"they are of {saved['electrode']} signal")
    saved = saved if saved.get("version") == VERSION else _upgraded(saved, state)
    real, imaginary = _numbers(saved["spectrum"], (2, BINS, layout.channels, layout.channels), "filters", 1e60)
    if np.linalg.eigvalsh(real + 1j * imaginary).min() <= 0:
        raise BadCheckpoint("their filters are damaged")
    state.background.tune(real + 1j * imaginary)
    for unit in saved["units"]:
        number = _number(unit, updater.decomposer.next_unit, {unit.id for unit in state.units})
        if number not in ended and len(state.units) < MAX_UNITS:
            _restore(state, unit, number)
    if heart and "heart" in saved:
        heart.id = _number(saved["heart"], updater.decomposer.next_unit, {unit.id for unit in state.units})
        heart.template = _numbers(saved["heart"]["template"], (heart.length, layout.channels), "templates")
    if updater.cleaner.spasms and "ordinary" in saved:
        updater.cleaner.spasms.inherit(_numbers(saved["ordinary"], (2,), "levels", 150))
    state.recount()


@one_thread
def restore_units(updater: Updater, saved: EngineState, ended: set[int]) -> None:
    """All but those that have `ended` since they were saved. After a `BadCheckpoint` the updater is of no use."""
    try:
        _restore_all(updater, saved, ended)
    except BadCheckpoint:
        raise
    except (KeyError, TypeError, ValueError, AttributeError, IndexError):
        raise BadCheckpoint("their checkpoint is damaged") from None
