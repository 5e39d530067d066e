"""The files that the page offers. Their names hold the time alone, so that no download list shows a patient."""

import shutil
import tempfile
import time
from pathlib import Path

from ...errors import UserError
from ..curation.anonymous import Anonymous
from ..curation.capture import Capture
from ..export import FORMATS, export
from ..report import ReportOptions, render_pdf


def make_download(capture: Capture, kind: str, options: ReportOptions, folder: Path) -> Path:
    """The report or an export, in an empty folder. Several files become one archive."""
    name = f"{'report' if kind == 'pdf' else 'export'}-{time.strftime('%Y%m%d-%H%M%S')}"
    if kind == "pdf":
        (path := folder / f"{name}.pdf").write_bytes(render_pdf(capture, options))
        return path
    if kind not in FORMATS:
        raise UserError(f"An export is one of: {', '.join(FORMATS)}.")
    parts = Path(tempfile.mkdtemp(dir=folder))
    export(Anonymous(capture) if options.anonymous else capture, kind, parts / f"{name}{FORMATS[kind]}")
    first, *others = parts.iterdir()
    return first if first.is_file() and not others else Path(shutil.make_archive(str(folder / name), "zip", parts))
