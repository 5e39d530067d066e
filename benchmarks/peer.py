"""Speed beside MountainSort5 (scheme 2), in one process, on signals already in memory. Needs the benchmark extra.

The peer gets eight settings of high-pass, polarity and threshold, and is timed at its most accurate and its quickest.
"""

import contextlib
import io
import itertools
import time
from collections.abc import Callable
from functools import partial
from threading import Event
from typing import Any

import mountainsort5
import numpy as np
import score
import spikeinterface
from common import data, heading, line
from scipy.signal import butter, lfilter

from myostream import Settings, decompose
from myostream.drivers.files.source import FileSource
from myostream.drivers.source import SourceOptions

Trains = dict[Any, np.ndarray]


def peer(signal: np.ndarray, rate_hz: float, highpass_hz: float, sign: int, threshold: float) -> Trains:
    filtered = lfilter(*butter(1, highpass_hz, "high", fs=rate_hz), signal, axis=0)
    filtered /= np.median(np.abs(filtered[::7]), axis=0) / 0.6745
    recording = spikeinterface.NumpyRecording(filtered.astype(np.float32), rate_hz)
    recording.set_dummy_probe_from_locations(np.array([[0, 10.0 * k] for k in range(signal.shape[1])]))
    parameters = mountainsort5.Scheme2SortingParameters(
        phase1_detect_channel_radius=100,
        detect_channel_radius=100,
        phase1_detect_threshold=threshold,
        detect_threshold=threshold,
        detect_sign=sign,
    )
    with contextlib.redirect_stdout(io.StringIO()):
        sorting = mountainsort5.sorting_scheme2(recording, sorting_parameters=parameters)
    return {unit: sorting.get_unit_spike_train(unit) / rate_hz for unit in sorting.unit_ids}


def seconds_of(method: Callable[[], Trains]) -> float:
    began = time.perf_counter()
    method()
    return time.perf_counter() - began


def compare(name: str) -> None:
    source = FileSource(data("records") / f"{name}.hea", SourceOptions())
    info, labels = source.describe(Event()), score.read_trains(data("records") / f"{name}.firings.csv")
    signal = info.physical(np.concatenate(list(source.pieces(Event()))))

    def accuracy(method: Callable[[], Trains]) -> float:
        return 100 * np.mean([unit.accuracy for unit in score.score_units(labels, method())[0]])

    highpasses_hz, signs = ((500, 1000), (0, -1)) if info.electrode == "needle" else ((20, 80), (1, -1))
    methods = [partial(peer, signal, info.rate_hz, *each) for each in itertools.product(highpasses_hz, signs, (4, 5.5))]
    tried = [(seconds_of(method), accuracy(method), method) for method in methods]
    for label, method in {
        "MountainSort5, most accurate": max(tried, key=lambda each: each[1])[2],
        "MountainSort5, quickest": min(tried, key=lambda each: each[0])[2],
        "myostream": lambda: decompose(signal, info.rate_hz, Settings(info.electrode, jitter=False)).trains,
    }.items():
        score_pct, seconds = accuracy(method), min(seconds_of(method) for _ in range(3))
        line(name, label, f"{seconds:.2f}", f"{len(signal) / info.rate_hz / seconds:.0f}", f"{score_pct:.1f}")


if __name__ == "__main__":
    heading("Record", "Method", "Seconds, best of three", "Times real time", "Accuracy %")
    compare("needle_moderate")
    compare("surface_20min")
