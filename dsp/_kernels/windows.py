"""Windows and peaks of a flat whitened signal, and the places in it that are like a shape."""

import math

import numpy as np

from ..arrays import F32, F64, I64, Records
from .assignment import add_muap, pair_energy, peak_near
from .compiling import kernel
from .records import CELL, PHASES
from .vectors import add_scaled, dot, dots


@kernel
def add_muaps(signal: F32, first: int, discharges: Records, muaps: F32, sign: float) -> None:
    for k in range(len(discharges)):
        add_muap(signal, first, discharges[k], muaps, sign)


@kernel
def cut_with_muaps(
    out: F32, signal: F32, origin: int, times: F64, discharges: Records, muaps: F32, low: float, high: float, table: F32
) -> None:
    """A window around each time, with those `discharges` put back that lie from `low` to `high` after it."""
    (_, length, channels), fractions, taps = out.shape, len(table) - 1, table.shape[1]
    reach, first, rows = length + 2 * taps, 0, out.reshape(len(out), length * channels)
    piece = np.zeros(2 * reach * channels, np.float32)
    for k in range(len(times)):
        whole = math.floor(times[k])
        start, weights = (whole - reach - origin) * channels, table[int((times[k] - whole) * fractions + 0.5)]
        if not 0 <= start <= len(signal) - len(piece):
            continue
        source = signal[start:]
        for t in range(len(piece)):
            piece[t] = source[t]
        while first < len(discharges) and discharges[first].time < times[k] + low:
            first += 1
        for j in range(first, len(discharges)):
            if discharges[j].time > times[k] + high:
                break
            add_muap(piece, origin * channels + start, discharges[j], muaps, 1.0)
        for tap in range(taps):
            start = (reach - length // 2 - taps // 2 + 1 + tap) * channels
            add_scaled(rows[k], piece[start : start + length * channels], weights[tap])


@kernel
def pair_energies(signal: F32, channels: int) -> F64:
    """Of each pair of cells, without overlap."""
    energies = np.empty(len(signal) // (2 * CELL * channels))
    for k in range(len(energies)):
        energies[k] = pair_energy(signal, 2 * k + 1, channels)
    return energies


@kernel
def find_peaks(
    signal: F32, whole: F32, channels: int, start: int, end: int, limits: F64, frame: int, least_share: float
) -> tuple[I64, F64]:
    """The samples at which the energy of two cells peaks, and that energy. It must pass the limit of its frame."""
    peaks, energies, count = np.empty((end - start) // CELL + 1, np.int64), np.empty((end - start) // CELL + 1), 0
    for cell in range(start // CELL, end // CELL):
        peak = peak_near(signal, whole, cell, channels, limits[cell * CELL // frame], least_share)
        if peak >= 0:
            peaks[count], energies[count], count = peak, pair_energy(signal, cell, channels), count + 1
    return peaks[:count], energies[:count]


@kernel
def best_matches(signal: F32, channels: int, firsts: I64, lags: int, phases: F32) -> tuple[F64, F64, F64]:
    """Slide each phase of a shape over so many lags from each first sample.

    Returns for each the start with the largest product, that product, and the signal's energy there.
    """
    starts, most, energies = np.zeros(len(firsts)), np.full(len(firsts), -np.inf), np.zeros(len(firsts))
    products = np.empty(lags, np.float32)
    for k in range(len(firsts)):
        for phase in range(PHASES):
            dots(products, signal[firsts[k] * channels :], channels, phases[phase])
            for lag in range(lags):
                if products[lag] > most[k]:
                    most[k], starts[k] = products[lag], firsts[k] + lag + phase / PHASES
        there = signal[int(starts[k]) * channels : int(starts[k]) * channels + phases.shape[1]]
        energies[k] = dot(there, there)
    return starts, most, energies


@kernel
def find_matches(
    signal: F32, channels: int, start: int, end: int, shape: F32, levels: F64, frame: int, share: float, least: float
) -> F64:
    """The starts at which subtracting a shape takes out `least` times the level, and this share of what is no noise."""
    products, energy = np.empty(2 * CELL, np.float32), dot(shape, shape)
    found, count = np.empty((end - start) // CELL + 2 * CELL), 0
    for block in range(start, end, len(products)):
        level, around = levels[block // frame], signal[block * channels : (block + 2 * CELL) * channels + len(shape)]
        if dot(around, around) < share * energy + level * len(around) / 2:
            continue
        dots(products, around, channels, shape)
        for k in range(len(products)):
            removed = 2 * products[k] - energy
            if removed > least * level and (count == 0 or block + k >= found[count - 1] + CELL):
                there = around[k * channels : k * channels + len(shape)]
                if removed > share * (dot(there, there) - len(shape) * level):
                    found[count], count = block + k, count + 1
    return found[:count]


@kernel
def join_spans(places: F64, start: float, end: float, longest: int) -> F64:
    """Disjoint spans within `start` to `end` that cover places. Each is a row: its time, its start and its end."""
    spans, count = np.zeros((len(places), 2)), 0
    for k in range(len(places)):
        time, low, high = places[k, 0], max(start, places[k, 1]), min(end, places[k, 2])
        if not start <= time < end:
            continue
        if count and low < spans[count - 1, 1]:
            if high - spans[count - 1, 0] <= longest:
                spans[count - 1, 1] = max(spans[count - 1, 1], high)
                continue
            if (time - low) / 2 < spans[count - 1, 1] - time:  # it is well within the last
                continue
            low = spans[count - 1, 1] = max(spans[count - 1, 0] + 1, (low + time) / 2)
        spans[count, 0], spans[count, 1], count = low, high, count + 1
    return spans[:count]
