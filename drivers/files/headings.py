"""What the lines above a text file's numbers say: names, units and the rate."""

import re
from dataclasses import dataclass

from ..source import millivolts
from .dialect import Dialect

_SECONDS = {"s": 1.0, "sec": 1.0, "secs": 1.0, "second": 1.0, "seconds": 1.0, "ms": 1e-3, "msec": 1e-3}
_SECONDS |= {
    "millis": 1e-3,
    "milliseconds": 1e-3,
    "us": 1e-6,
    "µs": 1e-6,
    "μs": 1e-6,
    "micros": 1e-6,
    "microseconds": 1e-6,
}
_WIDE_BRACKETS = str.maketrans("（）［］", "()[]")
_NUMBER = r"(\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?)"
_RATE = re.compile(
    rf"(?:sampl\w*[ _]?(?:rate|freq\w*)|\bfs\b|\brate\b)(?:[ _(\[]*(k?hz)[)\]]?)?[\s:=,;\"]*{_NUMBER}\s*(k?hz)?", re.I
)
_INTERVAL = re.compile(rf"(?:interval|\bdt\b|sample period|delta_x)[\s:=,;\"]*{_NUMBER}\s*(\w+)", re.I)
_DELSYS = re.compile(rf"Label: (.*?) Sampling frequency: {_NUMBER}.*? Unit: (\S+)")
_TIME_NAME = re.compile(
    r"(^|\W|_)(time|timestamps?|zeit|temps|tiempo|elapsed)(\W|_|$)|^(t|x|s|ms|secs?|seconds|millis|micros)$", re.I
)
_INDEX_NAME = re.compile(r"(sample[ _]?(index|number|no\.?|#)?|samples|index|n|#|frame|row|unnamed: 0|)", re.I)


@dataclass(slots=True)
class Heading:
    name: str = ""
    unit: str = ""
    rate_hz: float | None = None

    @property
    def is_time(self) -> bool:
        return bool(_TIME_NAME.search(self.name)) or (not self.name and self.unit.lower() in _SECONDS)

    @property
    def may_be_index(self) -> bool:
        return bool(_INDEX_NAME.fullmatch(self.name))

    @property
    def seconds(self) -> float | None:
        return _SECONDS.get(self.unit.lower()) or _SECONDS.get(self.name.lower())


def _is_unit(word: str) -> bool:
    return millivolts(word) is not None or word.lower() in _SECONDS


def _heading(cell: str) -> Heading:
    cell = cell.strip().strip("'").strip()
    found = re.fullmatch(r"(.*?)\s*[(\[]\s*([^()\[\]]+?)\s*[)\]]", cell) or re.fullmatch(
        r"(.+?)[\s_/,]+(?:in )?(\S{1,12})", cell
    )
    return Heading(found[1], found[2]) if found and _is_unit(found[2]) else Heading(cell)


def _float(text: str) -> float:
    return float(text.replace(",", "."))


def _stated_rate(text: str) -> float | None:
    if found := _RATE.search(text):
        return _float(found[2]) * (1000 if (found[1] or found[3] or "").lower() == "khz" else 1) or None
    if (found := _INTERVAL.search(text)) and found[2].lower() in _SECONDS and _float(found[1]):
        return round(1 / (_float(found[1]) * _SECONDS[found[2].lower()]), 6)
    return None


def _labchart(rows: dict[str, list[str]], width: int) -> list[Heading]:
    """A channel's unit is that of its range, unless a conversion gave it another."""
    titles = rows["ChannelTitle="]
    ranges, names = (rows.get(key, []) + [""] * len(titles) for key in ("Range=", "UnitName="))
    headings = [
        Heading(
            title.strip(),
            (span.split() or [""])[-1] if name.strip() == "*" or "UnitName=" not in rows else name.strip(),
        )
        for title, span, name in zip(titles, ranges, names, strict=False)
    ]
    return [Heading("time", "s")] * (width > len(titles)) + headings


def read_headings(lines: list[str], dialect: Dialect, width: int) -> list[Heading]:
    rows = [dialect.split(line.lstrip("#% ").translate(_WIDE_BRACKETS)) for line in lines]
    headings = [Heading() for _ in range(width)]
    keyed = {row[0].strip(): row[1:] for row in rows if row}
    if "ChannelTitle=" in keyed:
        headings = (_labchart(keyed, width) + headings)[:width]
    else:
        for row in reversed(rows[-4:]):
            cells = [cell.strip().strip("'").strip("()[]- ") for cell in row]
            if dialect.separator is None and len(row) > width:  # "Time (s) EMG (mV)"
                row = re.findall(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]])?", " ".join(row))
            if len(row) < width or any(cell.strip() for cell in row[width:]):
                continue
            if any((dialect.number(cell) or 0) % 1 > 0 for cell in row):  # a damaged row of samples
                continue
            if any(cells) and all(_is_unit(cell) or not cell for cell in cells) and not any(h.unit for h in headings):
                headings = [Heading(unit=cell) for cell in cells[:width]]
            elif sum(bool(cell.strip()) for cell in row) >= max(1, width - 1) and not _stated_rate(" ".join(row)):
                named = map(_heading, row)
                headings = [Heading(new.name, new.unit or old.unit) for new, old in zip(named, headings, strict=False)]
                break
    text = "\n".join(lines)
    labels = {name.strip(): (_float(rate), unit) for name, rate, unit in _DELSYS.findall(text)}
    shared_hz, shared_unit = _stated_rate(text), re.search(r"\bunits?[\s:=,;\"]+(\w+)", text, re.I)
    for heading in headings:
        heading.rate_hz, unit = labels.get(
            heading.name, (shared_hz, shared_unit[1] if shared_unit and not labels else "")
        )
        if heading.name.startswith("EXG Channel") and "OpenBCI" in text:
            unit = "uV"
        heading.unit = heading.unit or (unit if not heading.is_time else "")
    return headings
