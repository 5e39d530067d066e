"""EDF+, with an annotation for each discharge and event.

It is written here, a record at a time: pyedflib holds one annotation for each annotation signal
and record, and edfio holds the whole signal in memory.
"""

import logging
import math
import unicodedata
from collections.abc import Iterator
from datetime import datetime
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context
from fractions import Fraction
from pathlib import Path

import numpy as np

from ...drivers.files.edf import SIGNAL_FIELD_WIDTHS
from ...drivers.source import Counts, SourceInfo
from ...dsp.events import Notice
from .samples import Stretch

log = logging.getLogger(__name__)

_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")


def _field(value: object, width: int) -> bytes:
    return str(value).encode("ascii")[:width].ljust(width)


def _label(name: str, number: int) -> str:
    """A header is ASCII. A name that cannot be written so is given in an annotation."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    return plain if plain.isascii() and plain.isprintable() else f"EMG {number}"


def labels_of(info: SourceInfo) -> list[str]:
    """As the header holds them. Where that makes two alike, they are numbered."""
    labels = [_label(channel.name, k)[: SIGNAL_FIELD_WIDTHS[0]].strip() for k, channel in enumerate(info.channels, 1)]
    return [
        f"{label[:11]} {k}".strip() if labels.count(label) > 1 or not label else label
        for k, label in enumerate(labels, 1)
    ]


def _in_eight_characters(value: float, rounding: str) -> str:
    for digits in range(8, 0, -1):
        number = Context(digits, rounding).create_decimal(repr(value)).normalize()
        sign, figures, exponent = number.as_tuple()
        for text in (f"{number:f}", f"{'-' * sign}{''.join(map(str, figures))}e{exponent}"):
            if len(text) <= 8:
                return text
    raise ValueError(value)


def _limits(low: float, high: float) -> tuple[str, str]:
    """The nearest that the header can state, if they leave every count as it is. Else the next that lie outside."""
    near = _in_eight_characters(low, ROUND_HALF_EVEN), _in_eight_characters(high, ROUND_HALF_EVEN)
    if max(abs(float(near[0]) - low), abs(float(near[1]) - high)) < 0.4 * abs(high - low) / 65535:
        return near
    down, up = (ROUND_FLOOR, ROUND_CEILING) if low < high else (ROUND_CEILING, ROUND_FLOOR)
    return _in_eight_characters(low, down), _in_eight_characters(high, up)


def _annotations(stretch: Stretch, record_s: int, records: int) -> Iterator[bytes]:
    all_firings = stretch.firings()
    edges = np.searchsorted(all_firings["time_s"], np.arange(records + 1) * record_s)
    events: dict[int, str] = {}
    titles = {
        number: f"MU {number}" + " not valid" * (not unit.valid) for number, unit in stretch.capture.units.items()
    }
    names = [c.name for c in stretch.capture.info.channels if _label(c.name, 0) == "EMG 0"]
    for n in (*(Notice("marker", 0.0, text=f"channel {name}") for name in names), *stretch.notices()):
        text = " ".join("".join(c if c.isprintable() else " " for c in f"{n.kind} {n.text}").split())
        length = f"\x15{n.end_s - n.time_s:.4f}" if n.end_s else ""
        k = min(records - 1, int(n.time_s // record_s))
        events[k] = events.get(k, "") + f"+{n.time_s:.4f}{length}\x14{text}\x14\0"
    for k in range(records):
        firings = all_firings[edges[k] : edges[k + 1]].tolist()
        discharges = "".join(f"+{time_s:.5f}\x14{titles[unit]}\x14\0" for _, time_s, unit, _ in firings if unit)
        yield f"+{k * record_s}\x14\x14\0{events.get(k, '')}{discharges}".encode()


def _records(stretch: Stretch, samples: int) -> Iterator[Counts]:
    zeros = np.array([[channel.zero for channel in stretch.capture.info.channels]], np.int32)
    held = zeros[:0]
    for counts in stretch.filled():
        held = np.concatenate([held, counts])
        while len(held) >= samples:
            yield held[:samples]
            held = held[samples:]
    while True:
        yield np.concatenate([held, zeros.repeat(samples - len(held), axis=0)])
        held = held[:0]


def write(stretch: Stretch, path: Path) -> None:
    info = stretch.capture.info
    rate = Fraction(info.rate_hz).limit_denominator(20)
    record_s, samples = rate.denominator, rate.numerator
    records = max(1, math.ceil(stretch.duration_s / record_s - 1e-9))
    divisor = stretch.largest_counts() // 2**15 + 1
    if divisor.max() > 1:
        log.warning("EDF holds 16 bits, so the counts are divided by up to %d. WFDB keeps them all.", divisor.max())
    room = (max(map(len, _annotations(stretch, record_s, records))) + 1) // 2
    zeros, gains = info.scaling
    units = ["" if unit == "counts" else unit.encode("ascii", "replace").decode() for unit in info.units]
    limits = [_limits(*ends) for ends in ((np.array([[-32768], [32767]]) * divisor - zeros) / gains).T.tolist()]
    low, high = np.array(limits, float).T
    signals: list[tuple[object, ...]] = [
        (label, "", unit, *ends, -32768, 32767, "", samples, "")
        for label, unit, ends in zip(labels_of(info), units, limits, strict=True)
    ]
    signals.append(("EDF Annotations", "", "", -1, 1, -32768, 32767, "", room, ""))
    known = stretch.began
    began = (known.astimezone() if known.tzinfo else known) if known else datetime(1985, 1, 1)  # EDF's time is local
    date = f"{began:%d}-{_MONTHS[began.month - 1]}-{began:%Y}" if known else "X"
    head = [(0, 8), ("X X X X", 80), (f"Startdate {date} X X myostream", 80)]
    head += [(f"{began:%d.%m.%y}", 8), (f"{began:%H.%M.%S}", 8), (256 * (len(signals) + 1), 8), ("EDF+C", 44)]
    head += [(records, 8), (record_s, 8), (len(signals), 4)]
    head += [(signal[k], width) for k, width in enumerate(SIGNAL_FIELD_WIDTHS) for signal in signals]
    with path.open("xb") as file:
        file.write(b"".join(_field(value, width) for value, width in head))
        for notes, counts in zip(_annotations(stretch, record_s, records), _records(stretch, samples), strict=False):
            stored = np.round(((counts - zeros) / gains - low) / (high - low) * 65535 - 32768)
            file.write(np.clip(stored, -32768, 32767).astype("<i2").T.tobytes() + notes.ljust(2 * room, b"\0"))
