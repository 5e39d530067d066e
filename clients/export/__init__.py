"""A capture in other programs' formats, with the examiner's edits applied.

Each module has `write(capture, path)` or, if its format has a sample for every moment, `write(stretch, path)`.
"""

import importlib
import os
import shutil
from pathlib import Path

from ...errors import UserError
from ..curation.capture import Capture
from .samples import Stretch, stretches

FORMATS = {"edf": ".edf", "wav": ".wav", "wfdb": ".hea", "eaf": ".eaf", "nwb": ".nwb", "openhdemg": ".json"}
FORMATS |= dict.fromkeys(("csv", "spikeinterface", "bids"), "")  # these are folders


def _files(capture: Capture, kind: str, path: Path) -> dict[Path, Capture | Stretch]:
    """A stretch that does not start the capture has its first sample's number in its name, as a segment does."""
    if kind not in ("edf", "wav", "wfdb"):
        return {path: capture}
    path = path.with_suffix(".hea") if kind == "wfdb" else path
    return {path.with_stem(f"{path.stem}-from{s.start}") if s.start else path: s for s in stretches(capture)}


def export(capture: Capture, kind: str, path: Path) -> list[Path]:
    """Returns what it wrote."""
    files = _files(capture, kind, path)
    beside = (".dat", ".mu") if kind == "wfdb" else ()
    outputs = [output for file in files for output in (file, *map(file.with_suffix, beside))]
    for output in outputs:
        if output.exists():
            raise UserError(f"{output} exists already. Choose another --out.")
    if not path.parent.is_dir():
        raise UserError(f"The folder {path.parent} does not exist.")
    previous = os.umask(0o077)  # as private as the capture
    # Each file appears whole, so one that was interrupted does not stand in the way of the next try.
    draft = path.with_name(f".{path.name}.draft")
    try:
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir()
        for file, part in files.items():
            importlib.import_module(f".{kind}", __name__).write(part, draft / file.name)
        for output in reversed(outputs):
            (draft / output.name).rename(output)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
        os.umask(previous)
    return list(files)
