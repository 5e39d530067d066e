"""EDF+, with an annotation for each discharge and event.

It is written here, a record at a time: pyedflib holds one annotation for each annotation signal
and record, and edfio holds the whole signal in memory.
"""

import logging
import math
from collections.abc import Iterator
from datetime import datetime
from fractions import Fraction
from pathlib import Path

import numpy as np

from ...drivers.files.edf import SIGNAL_FIELD_WIDTHS
from ...drivers.source import Counts
from ..review.capture import Capture
from .samples import filled, largest_count

log = logging.getLogger(__name__)

_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")


def _field(value: object, width: int) -> bytes:
    text = str(value)
    if isinstance(value, float):
        text = next(t for places in range(7, -1, -1) if len(t := f"{value:.{places}f}") <= width or not places)
    return text.encode("ascii", "replace")[:width].ljust(width)


def _annotations(capture: Capture, record_s: int, records: int) -> Iterator[bytes]:
    edges = np.searchsorted(capture.firings["time_s"], np.arange(records + 1) * record_s)
    events: dict[int, str] = {}
    for n in capture.notices:
        text = " ".join("".join(c if c.isprintable() else " " for c in f"{n.kind} {n.text}").split())
        length = f"\x15{n.end_s - n.time_s:.4f}" if n.end_s else ""
        k = min(records - 1, int(n.time_s // record_s))
        events[k] = events.get(k, "") + f"+{n.time_s:.4f}{length}\x14{text}\x14\0"
    for k in range(records):
        firings = capture.firings[edges[k] : edges[k + 1]].tolist()
        discharges = "".join(f"+{time_s:.5f}\x14MU {unit}\x14\0" for _, time_s, unit, _ in firings if unit)
        yield f"+{k * record_s}\x14\x14\0{events.get(k, '')}{discharges}".encode()


def _records(capture: Capture, samples: int) -> Iterator[Counts]:
    zeros = np.array([[channel.zero for channel in capture.info.channels]], np.int32)
    held = zeros[:0]
    for counts in filled(capture):
        held = np.concatenate([held, counts])
        while len(held) >= samples:
            yield held[:samples]
            held = held[samples:]
    while True:
        yield np.concatenate([held, zeros.repeat(samples - len(held), axis=0)])
        held = held[:0]


def write(capture: Capture, path: Path) -> None:
    info = capture.info
    rate = Fraction(info.rate_hz).limit_denominator(20)
    record_s, samples = rate.denominator, rate.numerator
    records = max(1, math.ceil(capture.meta["duration_s"] / record_s - 1e-9))
    divisor = largest_count(capture) // 2**15 + 1
    if divisor > 1:
        log.warning("EDF holds 16 bits, so the counts are divided by %d. WFDB keeps them all.", divisor)
    room = (max(map(len, _annotations(capture, record_s, records))) + 1) // 2
    scale = 1000 if info.calibrated else 1
    signals = [
        (
            c.name,
            "",
            "uV" if info.calibrated else "",
            *((d * divisor - c.zero) / c.gain * scale for d in (-32768, 32767)),
            -32768,
            32767,
            "",
            samples,
            "",
        )
        for c in info.channels
    ]
    signals.append(("EDF Annotations", "", "", -1, 1, -32768, 32767, "", room, ""))
    began = datetime.fromisoformat(capture.meta["started"])
    head = [(0, 8), ("X X X X", 80), (f"Startdate {began:%d}-{_MONTHS[began.month - 1]}-{began:%Y} X X myostream", 80)]
    head += [(f"{began:%d.%m.%y}", 8), (f"{began:%H.%M.%S}", 8), (256 * (len(signals) + 1), 8), ("EDF+C", 44)]
    head += [(records, 8), (record_s, 8), (len(signals), 4)]
    head += [(signal[k], width) for k, width in enumerate(SIGNAL_FIELD_WIDTHS) for signal in signals]
    with path.open("xb") as file:
        file.write(b"".join(_field(value, width) for value, width in head))
        for notes, counts in zip(_annotations(capture, record_s, records), _records(capture, samples), strict=False):
            file.write((counts // divisor).astype("<i2").T.tobytes() + notes.ljust(2 * room, b"\0"))
