"""Write a capture's report, with its review edits, as a PDF or as one self-contained HTML file."""

import argparse
from pathlib import Path

from ...daemon.codec import build
from ...daemon.config import make_config
from ...daemon.storage.folder import replace_file
from ...daemon.storage.meta import StoredSettings
from ...errors import UserError
from ..curation.editing import open_capture
from ..report import ReportOptions, is_a_report, render_pdf, render_report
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
    settings = capture.meta["settings"]
    settings.update(build(StoredSettings, ({"limits": None} if config.muscle else {}) | given))
    if path.exists() and not is_a_report(path):
        raise UserError(f"{path} exists and is not an earlier report. Choose another --out.")
    render = render_pdf if path.suffix.lower() == ".pdf" else render_report
    replace_file(path, render(capture, ReportOptions(args.negative_up, args.anonymous, args.full)))
    print(f"Wrote {path}.")
