"""journal.jsonl: what cannot be made again from the signal, kept apart from the results so that it outlives them.

It is only ever appended to, an entry a line, so damage costs only the lines that it touches.
"""

import dataclasses
import json
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from ...dsp.events import Notice
from ...errors import UserError
from ..codec import build
from .folder import JOURNAL, append_lines
from .meta import Calibration, Meta

VERSION = 1


@dataclass(frozen=True, slots=True)
class Run:
    """A start of the daemon."""

    number: int  # from 1
    meta: Meta  # as for a new capture
    analysis: str  # a digest of the method and its settings


@dataclass(frozen=True, slots=True)
class NewUnit:
    unit: int


@dataclass(frozen=True, slots=True)
class Seam:
    """From here the results are no longer those of one engine that had the whole signal."""

    time_s: float


@dataclass(frozen=True, slots=True)
class Damage:
    """The results were found to be damaged or, with no text, have been set aside."""

    text: str


@dataclass(frozen=True, slots=True)
class Calibrated:
    values: Calibration


Entry = Run | NewUnit | Seam | Damage | Calibrated | Notice
_KINDS = {kind.__name__: kind for kind in (Run, NewUnit, Seam, Damage, Calibrated, Notice)}


@dataclass(slots=True)
class History:
    """What a journal says."""

    runs: list[Run] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)  # the examiner's, the source's and the daemon's
    calibrations: list[Calibration] = field(default_factory=list)
    last_unit: int = 0
    unbroken: bool = True  # it has no seam
    damage: str = ""

    def take(self, entry: Entry) -> None:
        match entry:
            case Run():
                self.runs.append(entry)
            case Notice():
                self.notices.append(entry)
            case Calibrated(values):
                self.calibrations.append(values)
            case NewUnit(unit):
                self.last_unit = max(self.last_unit, unit)
            case Seam():
                self.unbroken = False
            case Damage(text):
                self.damage = text


def append_entries(folder: Path, entries: Iterable[Entry]) -> None:
    lines = [json.dumps({"version": VERSION, type(entry).__name__: dataclasses.asdict(entry)}) for entry in entries]
    if lines:
        append_lines(folder / JOURNAL, lines)


def read_history(folder: Path) -> History:
    history, path = History(), folder / JOURNAL
    for line in path.read_bytes().splitlines() if path.exists() else ():
        try:
            stored = json.loads(line)
            if stored.pop("version") > VERSION:
                raise UserError(f"{path} was written by a later myostream. Upgrade to read it.")
            ((kind, values),) = stored.items()
            history.take(build(_KINDS[kind], values))
        except (ValueError, KeyError, TypeError, AttributeError):
            history.unbroken = False  # the line may have been a seam, or a command
    return history
