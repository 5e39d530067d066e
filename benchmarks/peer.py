"""Speed beside MountainSort5 (scheme 2), in one process, on signals already in memory. Needs the benchmark extra."""

import contextlib
import io
import time
from collections.abc import Callable
from threading import Event
from typing import Any

import mountainsort5
import numpy as np
import spikeinterface
import spikeinterface.preprocessing
from common import RECORDS, heading, line, scorer
from scipy.signal import butter, lfilter

from myostream import Settings, decompose
from myostream.drivers.files.source import FileSource
from myostream.drivers.source import SourceOptions

score = scorer()
Trains = dict[Any, np.ndarray]


def peer(signal: np.ndarray, rate_hz: float, electrode: str) -> Trains:
    filtered = lfilter(*butter(1, 1000 if electrode == "needle" else 50, "high", fs=rate_hz), signal, axis=0)
    recording = spikeinterface.NumpyRecording(filtered.astype(np.float32), rate_hz)
    recording.set_dummy_probe_from_locations(np.array([[0, 10.0 * k] for k in range(signal.shape[1])]))
    parameters = mountainsort5.Scheme2SortingParameters(
        phase1_detect_channel_radius=100, detect_channel_radius=100, detect_sign=0
    )
    with contextlib.redirect_stdout(io.StringIO()):
        sorting = mountainsort5.sorting_scheme2(
            spikeinterface.preprocessing.whiten(recording, dtype="float32"), sorting_parameters=parameters
        )
    return {unit: sorting.get_unit_spike_train(unit) / rate_hz for unit in sorting.unit_ids}


def ours(signal: np.ndarray, rate_hz: float, electrode: Any) -> Trains:
    return decompose(signal, rate_hz, Settings(electrode, jitter=False)).trains


def best_of_three(method: Callable[..., Trains], *arguments: Any) -> tuple[float, Trains]:
    runs = []
    for _ in range(3):
        began = time.perf_counter()
        trains = method(*arguments)
        runs.append((time.perf_counter() - began, trains))
    return min(runs, key=lambda run: run[0])


if __name__ == "__main__":
    heading("Record", "Method", "Seconds", "Times real time", "Accuracy %")
    for name in ("needle_moderate", "surface_20min"):
        source = FileSource(RECORDS / f"{name}.hea", SourceOptions())
        info = source.describe(Event())
        signal = info.physical(np.concatenate(list(source.pieces(Event()))))
        for label, method in (("MountainSort5", peer), ("myostream", ours)):
            seconds, trains = best_of_three(method, signal, info.rate_hz, info.electrode)
            units, _ = score.score_units(score.read_trains(RECORDS / f"{name}.firings.csv"), trains)
            line(
                name,
                label,
                f"{seconds:.2f}",
                f"{len(signal) / info.rate_hz / seconds:.0f}",
                f"{100 * np.mean([u.accuracy for u in units]):.1f}",
            )
