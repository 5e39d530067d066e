"""A capture in other programs' formats, with the examiner's edits applied. Each module has `write(capture, path)`."""

import importlib
import os
from pathlib import Path

from ...drivers.source import UserError
from ..review.capture import Capture

FORMATS = {"edf": ".edf", "wav": ".wav", "wfdb": ".hea", "eaf": ".eaf", "nwb": ".nwb", "csv": ""}


def export(capture: Capture, kind: str, path: Path) -> None:
    outputs = [path.with_suffix(suffix) for suffix in (".hea", ".dat", ".mu")] if kind == "wfdb" else [path]
    for output in outputs:
        if output.exists():
            raise UserError(f"{output} exists already. Choose another --out.")
    previous = os.umask(0o077)  # as private as the capture
    try:
        importlib.import_module(f".{kind}", __name__).write(capture, outputs[0])
    except BaseException:
        for output in outputs:
            if output.is_file():
                output.unlink()
        raise
    finally:
        os.umask(previous)
