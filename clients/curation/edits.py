"""The examiner's edits: a list in edits.json, apart from the automatic result. Undo takes the last one off."""

import math
from pathlib import Path
from typing import Any

from ...daemon.network.protocol import SIDES
from ...dsp.clinical.muscles import RATINGS
from ...dsp.clinical.visits import ASKED
from ...dsp.text import printable
from ...errors import UserError
from .documents import damaged, load_document, save_document

FILE = "edits.json"
VERSION = 4  # earlier versions have no `times_s`, 1 and 2 fewer kinds, and 1 no `undone`
LONGEST_TRACE_S = 30.0
_MAX_TEXT = 200
# `times_s` are those of the potentials that an edit names. If they are found again after a kill, they get new ids.
_FIELDS: dict[str, dict[str, type]] = {
    "merge": {"unit": int, "into": int, "shift_s": float},
    "rename": {"unit": int, "name": str},
    "reject": {"unit": int},
    "reassign": {"id": int, "unit": int, "times_s": list},  # unit 0 is unassigned
    "markers": {"unit": int, "onset_ms": float, "end_ms": float},
    "period": {"name": str, "start_s": float, "end_s": float},
    "pair": {"unit": int, "pair": int, "keep": bool},
    "muscle": {"name": str},  # of the capture's start
    "m_wave": {"mv": float},
    "add": {"unit": int, "time_s": float},
    "remove": {"id": int, "times_s": list},
    "split": {"unit": int, "into": int, "ids": list, "times_s": list},
    "sweep": {"unit": int, "pair": int, "time_s": float},
    "grade": {"time_s": float, "grade": int},
    "visit": {"name": str, "side": str, "start_s": float, "end_s": float, "open": bool},  # the muscle of a stretch
    "asked": {"effort": str, "start_s": float, "end_s": float, "open": bool},  # what was asked for in a stretch
    "count": {"unit": int, "counted": bool},  # in the muscle's study of potentials
    "rating": {"time_s": float, "name": str, "value": str},  # one of RATINGS; an empty value takes it back
    "spikes": {"unit": int, "first_ms": float, "second_ms": float},  # a fibre pair of the examiner's choosing
    "trace": {"name": str, "start_s": float, "end_s": float},  # for the report
}

Edit = dict[str, Any]


def _is_valid(name: str, kind: type, value: Any) -> bool:
    if kind is float:
        return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)
    if type(value) is not kind:
        return False
    if isinstance(value, str):
        return value in SIDES if name == "side" else len(value) <= _MAX_TEXT
    if isinstance(value, list):
        return all(_is_valid(name, int if name == "ids" else float, item) for item in value)
    return name != "grade" or value in range(5)


def checked(edit: Any) -> Edit:
    """The edit with just its own fields, each of the right type."""
    if not isinstance(edit, dict) or not isinstance(edit.get("kind"), str) or edit["kind"] not in _FIELDS:
        raise UserError(f"An edit's kind is one of: {', '.join(_FIELDS)}.")
    edit = {"times_s": []} | edit
    for name, kind in _FIELDS[edit["kind"]].items():
        if not _is_valid(name, kind, edit.get(name)):
            raise UserError(f"A {edit['kind']} edit needs a valid {name}.")
    for low, high in (("onset_ms", "end_ms"), ("start_s", "end_s"), ("first_ms", "second_ms")):
        if low in _FIELDS[edit["kind"]] and edit[low] >= edit[high]:
            raise UserError("The start must come before the end.")
    if edit["kind"] == "m_wave" and edit["mv"] <= 0:
        raise UserError("The M-wave must be above 0 mV.")
    if edit["kind"] == "asked" and edit["effort"] not in ("", *ASKED):
        raise UserError(f"What is asked for is one of: {', '.join(ASKED)}.")
    if edit["kind"] == "rating" and (edit["name"] not in RATINGS or edit["value"] not in ("", *RATINGS[edit["name"]])):
        raise UserError(f"The grades are: {'; '.join(name + ' ' + ', '.join(each) for name, each in RATINGS.items())}.")
    if edit["kind"] == "trace" and edit["end_s"] - edit["start_s"] > LONGEST_TRACE_S:
        raise UserError(f"A saved trace lasts at most {LONGEST_TRACE_S:g} s. Zoom in first.")
    own = {name: edit[name] for name in ("kind", *_FIELDS[edit["kind"]])}
    return {name: printable(value) if isinstance(value, str) else value for name, value in own.items()}


def load_edits(folder: Path) -> tuple[list[Edit], list[Edit]]:
    """Those in force, and those that can be redone."""
    stored = load_document(folder / FILE, VERSION) or {"edits": []}
    try:
        return [checked(edit) for edit in stored["edits"]], [checked(edit) for edit in stored.get("undone", [])]
    except (KeyError, TypeError):
        raise damaged(folder / FILE) from None


def save_edits(folder: Path, edits: list[Edit], undone: list[Edit]) -> None:
    save_document(folder / FILE, VERSION, {"edits": edits, "undone": undone})
