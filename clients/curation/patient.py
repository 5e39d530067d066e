"""Who was examined. It is kept in patient.json alone, so that nothing else in a capture names anybody."""

import dataclasses
from pathlib import Path
from typing import Any

from ...daemon.config import number
from ...errors import UserError
from .documents import checked_texts, load_document, save_document

FILE = "patient.json"
VERSION = 1
_LONGEST = {"id": 80, "sex": 20, "notes": 2000}


@dataclasses.dataclass(frozen=True, slots=True)
class Patient:
    id: str
    age: float | None = None
    sex: str = ""
    notes: str = ""


def checked_patient(values: dict[str, Any]) -> Patient:
    texts = checked_texts(values, _LONGEST, "patient")
    if not texts["id"].strip():
        raise UserError("An exam needs an id.")
    try:
        age = None if values.get("age") in (None, "") else number(0, 120)(values["age"])
    except ValueError as error:
        raise UserError(f"The age {error}.") from None
    return Patient(texts["id"].strip(), age, texts["sex"], texts["notes"])


def load_patient(folder: Path) -> Patient | None:
    stored = load_document(folder / FILE, VERSION)
    return checked_patient(stored) if stored else None


def save_patient(folder: Path, patient: Patient) -> None:
    save_document(folder / FILE, VERSION, dataclasses.asdict(patient))
