"""WAV, or RF64 past 4 GiB. It holds counts and a whole-numbered rate; gaps are silence."""

import logging
from pathlib import Path

import numpy as np
import soundfile

from .samples import Stretch

log = logging.getLogger(__name__)


def write(stretch: Stretch, path: Path) -> None:
    info, narrow = stretch.capture.info, stretch.largest_counts().max() < 2**15
    if info.rate_hz % 1:
        log.warning(
            "WAV cannot state %g Hz, so the file says %d Hz. WFDB keeps the rate.", info.rate_hz, round(info.rate_hz)
        )
    size = stretch.duration_s * info.rate_hz * len(info.channels) * (2 if narrow else 4)
    container, kind = "WAV" if size < 4e9 else "RF64", "PCM_16" if narrow else "PCM_32"
    with (
        path.open("xb") as raw,
        soundfile.SoundFile(raw, "w", round(info.rate_hz), len(info.channels), kind, format=container) as file,
    ):
        for counts in stretch.filled():
            file.write(np.ascontiguousarray(counts, np.int16 if narrow else np.int32))
