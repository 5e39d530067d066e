"""What the examiner has said of each stretch of an exam: which muscle it is of, and what was asked of the patient."""

import bisect
from collections.abc import Sequence
from typing import Any, NamedTuple

from ...errors import UserError
from ..events import Notice
from ..text import printable
from .anatomy import name_and_side

# The markers that say what is asked from then on. Quiet signal alone is no rest: the needle may be in the air.
ASKED = {"rest": "muscle at rest", "slight": "slight effort", "strong": "strong effort"}
NOTHING_ASKED = "effort not stated"
_EFFORTS = {text: effort for effort, text in ASKED.items()} | {NOTHING_ASKED: ""}
_MAX_NAME = 60


class Visit(NamedTuple):
    time_s: float
    muscle: str
    side: str


def muscle_name(text: str) -> str:
    name = " ".join(printable(text).split())
    if not 0 < len(name) <= _MAX_NAME:
        raise UserError(f"A muscle needs a name of up to {_MAX_NAME} characters.")
    return name


def visits(meta: dict[str, Any], notices: Sequence[Notice]) -> list[Visit]:
    settings = meta["settings"]
    first = Visit(0.0, *name_and_side(printable(settings.get("muscle") or ""), settings.get("side") or ""))
    return [first, *(Visit(n.time_s, *name_and_side(n.text, n.side)) for n in notices if n.kind == "muscle")]


def asking(time_s: float, effort: str) -> Notice:
    return Notice("marker", time_s, text=ASKED.get(effort, NOTHING_ASKED))


def is_asking(notice: Notice) -> bool:
    return notice.kind == "marker" and notice.text in _EFFORTS


class Asked:
    def __init__(self, notices: Sequence[Notice]) -> None:
        self._markers = [notice for notice in notices if is_asking(notice)]

    def at(self, time_s: float) -> str:
        """A key of ASKED, or nothing."""
        count = bisect.bisect_right(self._markers, time_s, key=lambda notice: notice.time_s)
        return _EFFORTS[self._markers[count - 1].text] if count else ""
