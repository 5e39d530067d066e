"""The examiner's edits: a list in edits.json, apart from the automatic result. Undo takes the last one off."""

import json
import math
from pathlib import Path
from typing import Any

from ...daemon.capture.folder import replace_file
from ...drivers.source import UserError

FILE = "edits.json"
VERSION = 1
_MAX_TEXT = 200
_FIELDS: dict[str, dict[str, type]] = {
    "merge": {"unit": int, "into": int, "shift_s": float},
    "rename": {"unit": int, "name": str},
    "reject": {"unit": int},
    "reassign": {"id": int, "unit": int},  # unit 0 is unassigned
    "markers": {"unit": int, "onset_ms": float, "end_ms": float},
    "period": {"name": str, "start_s": float, "end_s": float},
    "pair": {"unit": int, "pair": int, "keep": bool},
    "muscle": {"name": str},
    "m_wave": {"mv": float},
}

Edit = dict[str, Any]


def checked(edit: Any) -> Edit:
    """The edit with just its own fields, each of the right type."""
    if not isinstance(edit, dict) or not isinstance(edit.get("kind"), str) or edit["kind"] not in _FIELDS:
        raise UserError(f"An edit's kind is one of: {', '.join(_FIELDS)}.")
    for name, kind in _FIELDS[edit["kind"]].items():
        value = edit.get(name)
        fits = type(value) is kind or (kind is float and type(value) is int)
        if (
            not fits
            or (kind is str and len(str(value)) > _MAX_TEXT)
            or (kind is float and not math.isfinite(value or 0))
        ):
            raise UserError(f"A {edit['kind']} edit needs a valid {name}.")
    for low, high in (("onset_ms", "end_ms"), ("start_s", "end_s")):
        if low in _FIELDS[edit["kind"]] and edit[low] >= edit[high]:
            raise UserError("The start must come before the end.")
    if edit["kind"] == "m_wave" and edit["mv"] <= 0:
        raise UserError("The M-wave must be above 0 mV.")
    return {name: edit[name] for name in ("kind", *_FIELDS[edit["kind"]])}


def load_edits(folder: Path) -> list[Edit]:
    path = folder / FILE
    if not path.exists():
        return []
    try:
        stored = json.loads(path.read_bytes())
        if stored["version"] > VERSION:
            raise UserError(f"{path} was written by a later myostream. Upgrade to read it.")
        return [checked(edit) for edit in stored["edits"]]
    except (ValueError, KeyError, TypeError):
        raise UserError(f"{path} is damaged. Mend it, or move it away to see the automatic result.") from None


def save_edits(folder: Path, edits: list[Edit]) -> None:
    try:
        replace_file(folder / FILE, json.dumps({"version": VERSION, "edits": edits}, indent=1))
    except OSError as error:
        raise UserError(f"The edit cannot be saved in {folder}: {error.strerror}.") from None
