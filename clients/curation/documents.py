"""Small versioned JSON files of the examiner's own entries. The patient's details are in patient.json alone."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

import msgspec

from ...daemon.codec import Record, build
from ...daemon.storage.folder import replace_file
from ...dsp.clinical.limits import Reference
from ...dsp.text import printable_lines
from ...errors import UserError

Name = Annotated[str, msgspec.Meta(max_length=80)]
Prose = Annotated[str, msgspec.Meta(max_length=2000)]


def entered(kind: type[Record], values: Any) -> Record:
    """From a page's form. A field that was left empty takes its default."""
    try:
        return build(kind, {name: value for name, value in values.items() if value != "" or name == "id"})
    except msgspec.ValidationError as error:
        raise UserError(f"That entry is not valid: {error}.") from None


@dataclass
class Document:
    FILE: ClassVar[str]
    VERSION: ClassVar[int] = 1

    @classmethod
    def load(cls, folder: Path, upgrade: Callable[[Any], Any] = lambda stored: stored) -> Self | None:
        """`upgrade` converts the values of any earlier version."""
        if not (path := folder / cls.FILE).exists():
            return None
        try:
            stored = json.loads(path.read_bytes())
            if stored["version"] > cls.VERSION:
                raise UserError(f"{path} was written by a later myostream. Upgrade to read it.")
            return build(cls, upgrade(stored) if stored["version"] < cls.VERSION else stored)
        except (ValueError, KeyError, TypeError, RecursionError):
            raise UserError(f"{path} is damaged. Mend it, or move it away to go on without it.") from None

    def save(self, folder: Path) -> None:
        try:
            replace_file(
                folder / self.FILE, json.dumps({"version": self.VERSION} | msgspec.to_builtins(self), indent=1)
            )
        except OSError as error:
            raise UserError(f"{self.FILE} cannot be saved in {folder}: {error.strerror}.") from None


@dataclass
class Patient(Document):
    FILE = "patient.json"
    id: Name
    age: float | None = None
    sex: Name = ""
    notes: Prose = ""

    def __post_init__(self) -> None:
        self.id, self.sex, self.notes = (printable_lines(text).strip() for text in (self.id, self.sex, self.notes))
        if not self.id:
            raise UserError("An exam needs an id.")
        if self.age is not None and not 0 <= self.age <= 120:
            raise UserError("The age must be a number from 0 to 120.")


@dataclass
class Impression(Document):
    FILE = "impression.json"
    text: Prose = ""
    examiner: Name = ""

    def __post_init__(self) -> None:
        self.text, self.examiner = (printable_lines(text).strip() for text in (self.text, self.examiner))


@dataclass
class Laboratory(Document):
    """It is kept in the folder that holds the exams."""

    FILE = "limits.json"
    limits: list[Reference]


def references_in(folder: Path) -> list[Reference]:
    laboratory = Laboratory.load(folder)
    return laboratory.limits if laboratory else []
