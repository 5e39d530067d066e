"""A capture in other programs' formats, with the examiner's edits applied. Each module has `write(capture, path)`."""

import importlib
import os
import shutil
from pathlib import Path

from ...drivers.source import UserError
from ..review.capture import Capture

FORMATS = {"edf": ".edf", "wav": ".wav", "wfdb": ".hea", "eaf": ".eaf", "nwb": ".nwb", "csv": ""}


def export(capture: Capture, kind: str, path: Path) -> None:
    outputs = [path.with_suffix(suffix) for suffix in (".hea", ".dat", ".mu")] if kind == "wfdb" else [path]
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
        importlib.import_module(f".{kind}", __name__).write(capture, draft / outputs[0].name)
        for output in reversed(outputs):
            (draft / output.name).rename(output)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
        os.umask(previous)
