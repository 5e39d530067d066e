"""What the lines above a text file's numbers say of each column: its name, its unit, and claims about its rate."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from ..source import is_unreadable, millivolts
from .clock import TIME_NAME
from .dialect import Dialect
from .evidence import SECONDS, Claim, names_a_rate, names_an_interval

_WIDE_BRACKETS = str.maketrans("（）［］", "()[]")
NUMBER = r"\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?"
_SETTING = re.compile(
    rf"([^\W\d][\w ]{{0,60}}?) ?(?:[(\[] ?([\w/]+) ?[)\]])?[\s:=,;\"]+({NUMBER})(?=\s*([^\W\d]*))",
)
_INDEX_NAME = re.compile(r"(sample[ _]?(index|number|no\.?|#)?|samples|index|n|#|frame|row|unnamed: 0|)", re.I)
_COUNTER_NAME = re.compile(r"n?seq\w*|(sample|packet)?[ _]?count(er)?|packet[ _]?(index|number|no\.?|id)?", re.I)
_CHANNEL_LINE = re.compile(r"\W*(?:channel|chan|ch|column|col)\W{0,2}(\d+)\W{0,2}?[:=]\s*(.+)", re.I)
_NAMES_SETTING = re.compile(r"\W*((channel|signal|column)[ _]?(names?|labels?|titles?)|channels|labels|names)\W*", re.I)
_GROUPING = re.compile(r"(?<=\d)(?:['’\u00a0\u202f](?=\d{3}(?!\d))| (?=\d{3}(?:[.,]\d+)? ?Hz))")
_ROWS = 6  # above the numbers, in which the names are looked for


@dataclass(slots=True)
class Heading:
    name: str = ""
    unit: str = ""
    claims: list[Claim] = field(default_factory=list)
    spare: bool = False  # the file says that it is no signal

    @property
    def is_time(self) -> bool:
        return bool(TIME_NAME.search(self.name)) or self.unit.lower() in SECONDS

    @property
    def may_be_index(self) -> bool:
        return bool(_INDEX_NAME.fullmatch(self.name))

    @property
    def is_counter(self) -> bool:
        return bool(_COUNTER_NAME.fullmatch(self.name))

    @property
    def seconds(self) -> float | None:
        return SECONDS.get(self.unit.lower()) or SECONDS.get(self.name.lower())


def number_of(text: str) -> float:
    """Of a match of NUMBER."""
    return float(text.replace(",", "."))


def is_unit(word: str) -> bool:
    return millivolts(word) is not None or is_unreadable(word) or word.lower() in SECONDS


def heading_of(cell: str) -> Heading:
    cell = cell.replace("\u00a0", " ").strip().strip("'").strip()
    found = re.fullmatch(r"(.*?)\s*[(\[]\s*([^()\[\]]+?)\s*[)\]]", cell)
    if found and is_unit(found[2]):
        return Heading(found[1], found[2])
    found = re.fullmatch(r"(.+?)[\s_/,]+(?:in )?([^\s_,]{1,12})", cell)
    # Without brackets, the end of "EMG S" or "EMG min" is no unit.
    if found and (
        millivolts(found[2]) or is_unreadable(found[2]) or (is_unit(found[2]) and TIME_NAME.search(found[1]))
    ):
        return Heading(found[1], found[2])
    # In the middle, a unit needs brackets or a prefix: the V of "EMG V left" may be a muscle.
    for found in re.finditer(r"[(\[]\s*([^()\[\]]+?)\s*[)\]]|(?<=[\s_])([muµμ]V)(?=[\s_])", cell):
        if millivolts(unit := found[1] or found[2]) or (is_unit(unit) and TIME_NAME.search(cell[: found.start()])):
            return Heading(f"{cell[: found.start()].rstrip(' _')} {cell[found.end() :].lstrip(' _')}".strip(), unit)
    return Heading(cell)


def _claim(name: str, number: str, unit: str, dialect: Dialect) -> Claim | None:
    where, unit = f"its line `{name.strip()[-40:]}`", unit.lower() or name.lower().rpartition("_")[2]
    grouped = re.fullmatch(r"[1-9]\d{0,2},\d{3}", number) and not dialect.decimal_comma and unit != "khz"
    pointed = re.fullmatch(r"[1-9]\d?\.\d{3}", number) and dialect.decimal_comma and unit == "hz"
    value = float(number.replace(".", "") if pointed else number.replace(",", "" if grouped else "."))
    if (strength := names_a_rate(name)) is not None:
        return Claim(value * (1000 if unit == "khz" else 1), where, strength)
    seconds = SECONDS.get(unit, 1.0 if "delta" in name.lower() else None)
    if (strength := names_an_interval(name)) is not None and seconds and value:
        return Claim(round(1 / (value * seconds), 6), where, strength)
    return None


def _shared_claims(lines: list[str], dialect: Dialect) -> Iterator[Claim]:
    """Settings as `name: value` anywhere in a line, or as a row of names over a row of values."""
    for line, below in zip(lines, [*lines[1:], ""], strict=False):
        found = [(name, number, unit or after) for name, unit, number, after in _SETTING.findall(line[:2000])]
        if len(names := dialect.split(line)) == len(values := dialect.split(below)) > 2:
            found += [(n, v.strip(), "") for n, v in zip(names, values, strict=True) if re.fullmatch(NUMBER, v.strip())]
        yield from filter(None, (_claim(*setting, dialect) for setting in found))


def _names_and_units(rows: list[list[str]], dialect: Dialect, width: int) -> list[Heading]:
    headings = [Heading() for _ in range(width)]
    rows = rows[-_ROWS:]
    for at, row in reversed(list(enumerate(rows))):
        if dialect.separator is None and len(row) > width:  # "Time (s) EMG (mV)"
            row = re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?", " ".join(row))
        if len(row) < width or any(cell.strip().lower() not in ("", "comment") for cell in row[width:]):
            continue
        if any((dialect.number(cell) or 0) % 1 > 0 for cell in row):  # a damaged row of samples
            continue
        cells = [cell.strip().strip("'").strip("()[]- ") for cell in row[:width]]
        rates, said = [re.fullmatch(rf"({NUMBER}) ?(k?Hz)", cell) for cell in cells], list(filter(None, cells))
        # Beside known units, and under a row of names, a short word is a unit too.
        beneath = at > 0 and len(rows[at - 1]) >= width and any(map(millivolts, said))
        units = all(is_unit(cell) or (beneath and re.fullmatch(r"\D{1,4}|\S+[/:]\S+", cell)) for cell in said)
        units |= beneath and 2 * sum(map(is_unit, said)) >= len(said)
        if any(rates):
            for heading, rate in zip(headings, rates, strict=True):
                claim = rate and _claim("sampling rate", rate[1], rate[2], dialect)
                heading.claims += [claim._replace(where="its row of rates")] if claim else []
        elif said and units and not any(heading.unit for heading in headings):
            for heading, cell in zip(headings, cells, strict=True):
                heading.unit = cell
        elif len(said) >= max(1, width - 1) and not any(_shared_claims([" ".join(row)], dialect)):
            for heading, named in zip(headings, map(heading_of, row), strict=False):
                heading.name, heading.unit = named.name, named.unit or heading.unit
            break
    return headings


def _take_settings(headings: list[Heading], lines: list[str], rows: list[list[str]], dialect: Dialect) -> None:
    """A setting has one value for all, or one for each signal."""
    signals, shared = [heading for heading in headings if not heading.is_time], []
    for line, (name, *cells) in zip(lines, (row or [""] for row in rows), strict=True):
        cells = [cell.strip() for cell in cells if cell.strip()]
        each = signals if len(cells) == len(signals) else headings if len(cells) == len(headings) else []
        if len(each) > 1 and all(re.fullmatch(NUMBER, cell) for cell in cells):
            for heading, cell in zip(each, cells, strict=True):
                heading.claims += filter(None, [_claim(name, cell, "", dialect)])
        elif len(each) > 1 and re.search(r"(^|\W|_)units?(\W|_|$)", name, re.I):
            for heading, cell in zip(each, cells, strict=True):
                heading.unit = heading.unit or cell
        elif len(each) > 1 and _NAMES_SETTING.fullmatch(name) and not any(heading.name for heading in each):
            for heading, named in zip(each, map(heading_of, cells), strict=True):
                heading.name, heading.unit = named.name, heading.unit or named.unit
        else:
            shared.append(line)
    claims = list(_shared_claims(shared, dialect))
    claims = [claim for claim in claims if "emg" in claim.where.lower()] or claims
    units = re.findall(r"(?:\b|_)units?(?:_label)?[\s:=,;\"\]]+(\w+)", "\n".join(shared), re.I)
    volts, times = {u for u in units if millivolts(u)}, {u for u in units if u.lower() in SECONDS}
    for heading in headings:
        said = times if heading.is_time else volts
        heading.claims = heading.claims or claims
        if not heading.unit and len({millivolts(unit) or SECONDS[unit.lower()] for unit in said}) == 1:
            heading.unit = min(said)


def _take_channel_lines(headings: list[Heading], lines: list[str]) -> list[str]:
    """A line for each channel, as `Channel 2: 'VM', units: mV`. Returns the other lines."""
    found = {k: match for k, line in enumerate(lines) if (match := _CHANNEL_LINE.fullmatch(line.strip()))}
    described = list({match[1]: match[2] for match in reversed(found.values())}.values())[::-1]
    signals = [heading for heading in headings if not heading.is_time]
    if not described or len(described) != len(signals):
        return lines
    for heading, text in zip(signals, described, strict=True):
        quoted, unit = re.match(r"(['\"])(.*?)\1", text), re.search(r"units?\s*[:=]\s*([^\s,;]+)", text, re.I)
        named = heading_of(quoted[2] if quoted else re.split(r"[,;\t]", text)[0])
        heading.name = heading.name or named.name
        heading.unit = heading.unit or (unit[1].rstrip(".") if unit else named.unit)
    # What else they say, such as a rate, may be of all. Their units are each one's own.
    return [re.sub("(?i)units?", "", line) if k in found else line for k, line in enumerate(lines)]


def read_headings(lines: list[str], dialect: Dialect, width: int) -> list[Heading]:
    lines = [_GROUPING.sub("", line.lstrip("#% ").translate(_WIDE_BRACKETS)) for line in lines]
    rows = [dialect.split(line) for line in lines if not _CHANNEL_LINE.fullmatch(line.strip())]
    headings = _names_and_units(rows, dialect, width)
    lines = _take_channel_lines(headings, lines)
    _take_settings(headings, lines, [dialect.split(line) for line in lines], dialect)
    return headings
