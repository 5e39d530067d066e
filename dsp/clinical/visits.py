"""What the examiner has said of each stretch of an exam: which muscle it is of, and what was asked of the patient."""

import bisect
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...errors import UserError
from ..arrays import F64
from ..events import ASKED, COMMAND_TEXTS, Notice, Order
from ..text import printable
from .anatomy import muscle_key, name_and_side

_MAX_NAME = 60

MuscleKey = tuple[str, str]  # the same for all the names of one muscle, and its side


class Visit(NamedTuple):
    """From this time on, the needle is in this muscle."""

    time_s: float
    muscle: str
    side: str

    @classmethod
    def named(cls, time_s: float, text: str, side: str) -> "Visit":
        """The name may hold the side."""
        return cls(time_s, *name_and_side(printable(text), side))

    @property
    def key(self) -> MuscleKey:
        return muscle_key(self.muscle), self.side


def muscle_name(text: str) -> str:
    name = " ".join(printable(text).split())
    if not 0 < len(name) <= _MAX_NAME:
        raise UserError(f"A muscle needs a name of up to {_MAX_NAME} characters.")
    return name


def visits(muscle: str | None, side: str | None, notices: Sequence[Notice]) -> list[Visit]:
    """Of a capture that began in this muscle."""
    later = (Visit.named(notice.time_s, notice.text, notice.side) for notice in notices if notice.kind == "muscle")
    return [Visit.named(0.0, muscle or "", side or ""), *later]


def visit_at(stops: Sequence[Visit], time_s: float) -> Visit:
    return stops[max(0, bisect.bisect_right(stops, time_s, key=lambda visit: visit.time_s) - 1)]


def after_correction(stops: Sequence[Visit], corrected: Visit, end_s: float, is_open: bool) -> list[Visit]:
    """With one stretch given to another muscle. An open one lasts until the next muscle is named."""
    before = [visit for visit in stops if visit.time_s < corrected.time_s]
    resumed = [] if is_open else [visit_at(stops, end_s)._replace(time_s=end_s)]
    return [*before, corrected, *resumed, *(visit for visit in stops if visit.time_s > end_s)]


def command_marker(time_s: float, command: Order) -> Notice:
    return Notice("marker", time_s, text=COMMAND_TEXTS[command], command=command)


def is_asking(notice: Notice) -> bool:
    return notice.command in (*ASKED, "unstated")


class Asked:
    """Quiet signal alone is no rest, as the needle may be in the air. It counts only where it was asked for."""

    def __init__(self, notices: Sequence[Notice]) -> None:
        markers = [notice for notice in notices if is_asking(notice)]
        self._times_s = np.array([notice.time_s for notice in markers])
        self._efforts = np.array(["unstated", *(notice.command for notice in markers)])

    def at(self, time_s: float) -> Order:
        """One of ASKED, or "unstated"."""
        return self._efforts[self._times_s.searchsorted(time_s, "right")].item()

    def at_each(self, times_s: F64) -> np.ndarray:
        return self._efforts[self._times_s.searchsorted(times_s, "right")]
