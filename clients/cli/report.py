"""Write a capture's report, with its review edits, as a PDF or as one self-contained HTML file."""

import argparse
from pathlib import Path

from ...daemon.config import make_config
from ...daemon.storage.folder import replace_file
from ...errors import UserError
from ..curation.capture import open_capture
from ..report import GENERATOR, PDF_CREATOR, ReportOptions, as_pdf, render_report
from .options import add_config_flags


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="the output of `run` or `analyze`")
    parser.add_argument("--out", type=Path, metavar="FILE", help="a PDF if it ends in .pdf (default: DIR/report.html)")
    upward = parser.add_mutually_exclusive_group()
    text = "draw negative samples upward (default: so that a needle's sharp edges rise)"
    upward.add_argument("--negative-up", action="store_true", default=None, help=text)
    upward.add_argument("--positive-up", action="store_false", dest="negative_up", help="draw positive samples upward")
    parser.add_argument("--anonymous", action="store_true", help="leave out the patient, the source and free text")
    parser.add_argument("--full", action="store_true", help="add every unit's firing and every pair's discharges")
    add_config_flags(parser, "study")


def run(args: argparse.Namespace) -> None:
    config = make_config({name: getattr(args, name) for name in ("muscle", "side", "limits", "m_wave")})
    capture, path = open_capture(args.folder), args.out or args.folder / "report.html"
    given = {name: value for name in ("muscle", "side", "limits", "m_wave") if (value := getattr(config, name))}
    capture.meta["settings"] |= ({"limits": None} if config.muscle else {}) | given
    if path.exists():
        with path.open("rb") as file:
            start = file.read(1 << 26)
        if GENERATOR.encode() not in start[:500] and not (start.startswith(b"%PDF") and PDF_CREATOR in start):
            raise UserError(f"{path} exists and is not an earlier report. Choose another --out.")
    page = render_report(capture, ReportOptions(args.negative_up, args.anonymous, args.full))
    replace_file(path, as_pdf(page) if path.suffix.lower() == ".pdf" else page)
    print(f"Wrote {path}.")
