"""One WFDB record, with the discharges in an MIT annotation file (.mu): a note each, whose text is the unit."""

import re
import struct
from pathlib import Path

import numpy as np

from ...daemon.storage.writer import wfdb_header
from ...errors import UserError
from .samples import Stretch

_NOTE, _SKIP, _TEXT = 22, 59, 63


def write(stretch: Stretch, path: Path) -> None:
    if not re.fullmatch(r"[\w-]+", path.stem, re.ASCII):
        raise UserError("A WFDB record's name may hold only letters, digits, - and _. Choose another --out.")
    bits, length = 16 if stretch.largest_count(spare_lowest=True) < 2**15 else 32, 0
    firsts, sums = np.zeros((2, len(stretch.capture.info.channels)), np.int64)
    with path.with_suffix(".dat").open("xb") as file:
        for counts in stretch.filled(-(1 << bits - 1)):
            file.write(counts.astype(f"<i{bits // 8}").tobytes())
            firsts, sums = firsts if length else counts[0], sums + counts.sum(axis=0, dtype=np.int64)
            length += len(counts)
    checks = list(zip(firsts.tolist(), sums.astype(np.int16).tolist(), strict=True))
    comments: dict[str, object] = {
        f"{notice.kind} {k} at {notice.time_s:.4f} s": " ".join(notice.text.split())
        for k, notice in enumerate(stretch.notices(), 1)
        if notice.kind in ("marker", "muscle")
    }
    path.write_text(
        wfdb_header(path.stem, stretch.capture.info, bits, length, stretch.began, comments, checks), "utf-8"
    )
    with path.with_suffix(".mu").open("xb") as file:
        previous, firings = 0, stretch.firings()
        for _, time_s, unit, _ in firings[firings["unit"] > 0].tolist():
            sample, text = (
                max(1, round(time_s * stretch.capture.info.rate_hz)),
                str(unit).encode(),
            )  # notes at 0 are definitions
            step, previous = sample - previous, sample
            while step > 1023:
                skip = min(step, 2**31 - 1)
                file.write(struct.pack("<HHH", _SKIP << 10, skip >> 16, skip & 0xFFFF))
                step -= skip
            file.write(struct.pack("<HH", _NOTE << 10 | step, _TEXT << 10 | len(text)) + text + bytes(len(text) % 2))
        file.write(bytes(2))
