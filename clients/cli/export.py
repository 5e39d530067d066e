"""Write a capture, with its review edits, for other programs.

edf             EDF+, with an annotation for each discharge and event
wav             the signal alone
wfdb            one record, with the discharges in NAME.mu
eaf             EMGLAB annotations
nwb             signal, units and templates (needs the nwb extra)
openhdemg       its JSON, with the valid trains and the force
spikeinterface  a folder that spikeinterface.load opens as a sorting
bids            a dataset, with the trains as its derivative
csv             a folder of the usual CSV files
"""

import argparse
from pathlib import Path

from rich.console import Console

from ...errors import UserError
from ..curation.anonymous import Anonymous
from ..curation.editing import open_capture
from ..export import FORMATS, export


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="the output of `run` or `analyze`")
    parser.add_argument("--format", choices=FORMATS, help="default: from the suffix of --out")
    parser.add_argument("--out", type=Path, metavar="FILE", help="default: DIR/export with the format's suffix")
    parser.add_argument("--anonymous", action="store_true", help="leave out the patient, the source and free text")


def run(args: argparse.Namespace) -> None:
    by_suffix = {suffix: kind for kind, suffix in FORMATS.items() if suffix}
    kind = args.format or (by_suffix.get(args.out.suffix.lower()) if args.out else None)
    if kind is None:
        raise UserError(f"Give --format ({', '.join(FORMATS)}), or an --out that ends in {', '.join(by_suffix)}.")
    path = args.out or args.folder / ("export" + (FORMATS[kind] or f"-{kind}" * (kind != "csv")))
    capture = open_capture(args.folder)
    with Console(stderr=True).status(f"Writing {kind}"):
        written = export(Anonymous(capture) if args.anonymous else capture, kind, path)
    if len(written) > 1:
        print("The capture is mostly gaps, so each stretch is a file. Its name gives the number of its first sample.")
    for file in written:
        print(f"Wrote {file}.")
