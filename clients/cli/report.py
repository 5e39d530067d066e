"""Write a capture's report, with its review edits, as one self-contained HTML file that prints well."""

import argparse
from pathlib import Path

from ...daemon.capture.folder import replace_file
from ...daemon.config import make_config
from ...drivers.source import UserError
from ..report import GENERATOR, render_report
from ..review.capture import open_capture
from .options import add_config_flags


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="the output of `run` or `analyze`")
    parser.add_argument("--out", type=Path, metavar="FILE", help="default: DIR/report.html")
    add_config_flags(parser, "study")


def run(args: argparse.Namespace) -> None:
    config = make_config({name: getattr(args, name) for name in ("muscle", "limits", "m_wave")})
    capture, path = open_capture(args.folder), args.out or args.folder / "report.html"
    if config.muscle or config.limits:
        capture.meta["settings"] |= {"muscle": config.muscle, "limits": config.limits}
    if config.m_wave:
        capture.meta["settings"]["m_wave"] = config.m_wave
    if path.exists():
        with path.open("rb") as file:
            if GENERATOR.encode() not in file.read(500):
                raise UserError(f"{path} exists and is not an earlier report. Choose another --out.")
    replace_file(path, render_report(capture))
    print(f"Wrote {path}.")
