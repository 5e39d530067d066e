"""The examiner's own words and name. Like the patient's details, they are kept in a file of their own."""

import dataclasses
from pathlib import Path
from typing import Any

from .documents import checked_texts, load_document, save_document

FILE = "impression.json"
VERSION = 1
_LONGEST = {"text": 2000, "examiner": 80}


@dataclasses.dataclass(frozen=True, slots=True)
class Impression:
    text: str = ""
    examiner: str = ""


def checked_impression(values: dict[str, Any]) -> Impression:
    texts = checked_texts(values, _LONGEST, "impression")
    return Impression(texts["text"].strip(), texts["examiner"].strip())


def load_impression(folder: Path) -> Impression:
    return checked_impression(load_document(folder / FILE, VERSION))


def save_impression(folder: Path, impression: Impression) -> None:
    save_document(folder / FILE, VERSION, dataclasses.asdict(impression))
