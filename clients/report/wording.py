"""Settings, edits and repeated events, in a reader's words."""

from collections.abc import Sequence
from typing import Any

from ...dsp.clinical.visits import ASKED, NOTHING_ASKED
from ...dsp.events import Notice
from ..curation.edits import Edit
from ..labels import clock
from .first_page import GRADED

_SETTINGS = {
    "rate": "Rate given as {:g} Hz",
    "channels": "Channels {}",
    "unit": "Values taken to be in {}",
    "gain": "Gain {} counts in a mV",
    "raw": "Read as headerless {}",
    "electrode": "Electrode given as {}",
    "spasms": "Leaving out spasms is {}",
    "macro": "The second channel is a macro electrode",
    "stimulus": "Stimuli found by: {}",
    "jitter_window": "Rolling jitter over {} discharges",
    "limits": "Jitter limits {} µs",
    "m_wave": "M-wave {:g} mV",
    "baud": "{} baud",
}
_EDITS = {
    "merge": "Unit {unit} merged into unit {into}",
    "rename": "Unit {unit} named {name}",
    "reject": "Unit {unit} rejected",
    "reassign": "A potential given to {owner}",
    "markers": "Unit {unit}'s markers moved to {onset_ms:.1f} and {end_ms:.1f} ms",
    "period": "The period {name} marked from {start} to {end}",
    "pair": "Unit {unit}'s pair {pair} {kept}",
    "muscle": "The first muscle named {name}",
    "m_wave": "M-wave entered as {mv:g} mV",
    "add": "A discharge of unit {unit} added at {time}",
    "remove": "A potential removed",
    "split": "Unit {into} split from unit {unit}",
    "sweep": "A sweep of unit {unit}'s pair {pair} left out, at {time}",
    "grade": "Activity at rest graded {grade}{plus}, at {time}",
    "visit": "From {start} to {end}: {name} {side}",
    "asked": "From {start} to {end}: {asked}",
    "count": "Unit {unit} {put} the study",
    "rating": "{rated} graded {value}, at {time}",
    "spikes": "Unit {unit}'s spikes chosen at {first_ms:.1f} and {second_ms:.1f} ms",
    "trace": "A trace saved from {start} to {end}",
}
_FOLDED = 3  # events that are alike


def settings_text(settings: dict[str, Any]) -> str:
    said = [
        _SETTINGS[name].format(", ".join(map(str, value)) if isinstance(value, list | tuple) else value)
        for name, value in settings.items()
        if name in _SETTINGS and value
    ]
    return ". ".join([*said, *["Jitter was not estimated"] * (settings.get("jitter") is False)]) or "the defaults"


def edit_text(edit: Edit) -> str:
    words = {name.removesuffix("_s"): clock(edit[name]) for name in ("time_s", "start_s", "end_s") if name in edit}
    words |= {
        "owner": f"unit {edit['unit']}" if edit.get("unit") else "no unit",
        "kept": "kept" if edit.get("keep") else "rejected",
        "plus": "+" * bool(edit.get("grade")),
        "asked": ASKED.get(edit.get("effort", ""), NOTHING_ASKED),
        "put": "put in" if edit.get("counted") else "taken out of",
        "rated": GRADED.get(edit.get("name", ""), ""),
        "value": edit.get("value") or "no more",
    }
    return _EDITS[edit["kind"]].format_map(edit | words)


def folded(notices: Sequence[Notice]) -> list[list[Notice]]:
    """In time order, each alone, or with the others of its kind and text where they are many."""
    groups: dict[tuple[str, str], list[Notice]] = {}
    for notice in notices:
        groups.setdefault((notice.kind, notice.text), []).append(notice)
    rows = []
    for (kind, _), group in groups.items():
        rows += [group] if len(group) >= _FOLDED and kind != "marker" else [[notice] for notice in group]
    return sorted(rows, key=lambda row: row[0].time_s)
