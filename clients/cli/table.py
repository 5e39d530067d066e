"""Write one CSV file of several trials, with a row for each unit and trial.

It has the columns of units.csv, after `trial` and `origin`: the trial that first found the unit.
"""

import argparse
from pathlib import Path

from ..curation.study import write_study


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folders", nargs="+", type=Path, metavar="DIR", help="outputs of `run` or `analyze`")
    parser.add_argument("--out", type=Path, required=True, metavar="FILE")


def run(args: argparse.Namespace) -> None:
    write_study(args.folders, args.out)
    print(f"Wrote {args.out}.")
