"""Corrections of what a stretch of an exam is: its muscle, and what was asked of the patient."""

from typing import Any

from ...dsp.clinical.visits import Asked, asking, is_asking, visits
from ...dsp.events import Notice
from .edits import Edit


def _in_order(notices: list[Notice]) -> list[Notice]:
    return sorted(notices, key=lambda notice: notice.time_s)


def with_muscle(meta: dict[str, Any], notices: list[Notice], edit: Edit) -> list[Notice]:
    start_s, end_s = edit["start_s"], edit["end_s"]
    after = [visit for visit in visits(meta, notices) if visit.time_s <= end_s][-1]
    kept = [n for n in notices if n.kind != "muscle" or not start_s <= n.time_s <= end_s]
    kept.append(Notice("muscle", start_s, text=edit["name"], side=edit["side"]))
    if not edit["open"]:  # the last site goes on until another muscle is named
        kept.append(Notice("muscle", end_s, text=after.muscle, side=after.side))
    return _in_order(kept)


def with_effort(notices: list[Notice], edit: Edit) -> list[Notice]:
    start_s, end_s = edit["start_s"], edit["end_s"]
    kept = [n for n in notices if not (is_asking(n) and start_s <= n.time_s <= end_s)]
    kept.append(asking(start_s, edit["effort"]))
    if not edit["open"]:
        kept.append(asking(end_s, Asked(notices).at(end_s)))
    return _in_order(kept)
