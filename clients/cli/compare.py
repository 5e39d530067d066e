"""Score a result against a reference.

Each is an output folder, an EMGLAB .eaf file, or a CSV file with time_s and unit. Units pair one to
one. After one constant offset a discharge within 1 ms is a hit, and accuracy is hits over hits,
missed and false together.
"""

import argparse
from pathlib import Path

from ...errors import UserError
from ..api.scoring import match_trains
from ..api.trains import read_trains


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", type=Path, metavar="RESULT")
    parser.add_argument("reference", type=Path, metavar="REFERENCE")


def run(args: argparse.Namespace) -> None:
    found, reference = read_trains(args.result), read_trains(args.reference)
    if not reference:
        raise UserError(f"{args.reference} holds no discharges to compare with.")
    matches = match_trains(reference, found)
    print("reference  found    hits  missed   false  accuracy")
    for m in matches:
        print(f"{m.reference!s:>9} {m.found or '-'!s:>6} {m.hits:7d} {m.missed:7d} {m.false:7d} {m.accuracy:9.1%}")
    unpaired = len(found) - sum(m.found is not None for m in matches)
    print(
        f"mean accuracy {sum(m.accuracy for m in matches) / len(matches):.1%}; {unpaired} found units have no partner"
    )
