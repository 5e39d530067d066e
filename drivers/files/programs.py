"""Acquisition programs whose text exports describe their columns in a way of their own."""

import json
import re

from .dialect import Dialect
from .evidence import SECONDS, Claim
from .headings import NUMBER, Heading, heading_of, number_of, read_headings

_DELSYS = re.compile(rf"Label: (.*?) Sampling frequency: ({NUMBER}).*? Unit: (\S+)")
_BIOPAC = re.compile(rf"^({NUMBER}) (\w+)/sample\s+(\d+) channels?\s*\n", re.M)


def _delsys(headings: list[Heading], text: str) -> None:
    if labels := {name.strip(): (number_of(rate), unit) for name, rate, unit in _DELSYS.findall(text)}:
        for heading in headings:
            rate_hz, unit = labels.get(heading.name, (0, heading.unit))
            heading.claims, heading.unit = [Claim(rate_hz, "its line `Label`")], unit


def _biopac(headings: list[Heading], text: str) -> None:
    """Each channel has a line for its name and one for its unit."""
    if (found := _BIOPAC.search(text)) and found[2] in SECONDS and number_of(found[1]):
        claim = Claim(round(1 / (number_of(found[1]) * SECONDS[found[2]]), 6), f"its line `{found[2]}/sample`")
        below = [line.strip() for line in text[found.end() :].splitlines()]
        for heading, name, unit in zip(headings[-int(found[3]) :], below[::2], below[1::2], strict=False):
            heading.name, heading.unit, heading.claims = name, unit, [claim]


def _opensignals(headings: list[Heading], text: str) -> None:
    if found := re.search(r"OpenSignals.*\n[# ]*(.*)", text):
        try:
            devices = json.loads(found[1]).values()
            columns = [
                (name, dict(zip(device["label"], device["sensor"], strict=False)).get(name))
                for device in devices
                for name in device["column"]
            ]
        except (ValueError, KeyError, TypeError, AttributeError):
            return
        for heading, (name, sensor) in zip(headings, columns, strict=False):
            heading.name, heading.spare = f"{name} {sensor or ''}".strip(), sensor is None


def rows_of_header(above: list[str], rows: list[str], dialect: Dialect) -> int:
    """How many rows of numbers are not samples. Biopac's first gives each channel's length."""
    counts = all(cell.strip().isdecimal() or not cell.strip() for cell in dialect.split(rows[0]))
    return int(counts and len(rows) > 1 and bool(_BIOPAC.search("".join(above))))


def describe_columns(lines: list[str], dialect: Dialect, width: int) -> list[Heading]:
    headings, text = read_headings(lines, dialect, width), "".join(lines)
    _delsys(headings, text)
    _biopac(headings, text)
    _opensignals(headings, text)
    vicon = re.search(rf"^\W*Devices\W+({NUMBER})\W*\n", text, re.M)
    for heading in headings:
        heading.claims = [Claim(number_of(vicon[1]), "the line under `Devices`")] if vicon else heading.claims
        if heading.name.startswith("EXG Channel") and "OpenBCI" in text:
            heading.unit = "uV"
    return headings


def is_one_column(above: list[str], rows: list[str]) -> bool:
    """`1100,5` could be two whole numbers, but not under the heading of one voltage.

    Nor can `32,868` and `33,012`, where the first would hardly move: those are counts in thousands, or fractions.
    """
    rows = [row.strip() for row in rows[:500]]
    named = bool(above) and "," not in above[-1] and bool(heading_of(above[-1]).unit)
    grouped = all(re.fullmatch(r"-?[1-9]\d?,\d{3}", row) for row in rows) and "," not in "".join(above[-1:])
    return grouped or (named and all(re.fullmatch(r"-?\d+(,\d+)?", row) for row in rows))
