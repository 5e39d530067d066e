"""Times single spikes in aligned discharges, which have a row each."""

import numpy as np

from ..arrays import F32, F64
from .compiling import kernel

SEARCH_US = 500.0  # two peaks within it are superposed
_BIFURCATED_US = 350.0  # and within this, one peak that is splitting in two


@kernel
def track_peak(rows: F32, top: int, reach: int, fall: float, noise: float, step_us: float) -> tuple[F64, F64, int]:
    times, slopes, bifurcated = np.full(len(rows), np.nan), np.full(len(rows), np.nan), 0
    for i in range(len(rows)):
        row = rows[i]
        best, best_fall, rival = -1, 0.0, -1
        for t in range(max(1, top - reach), min(len(row) - 2, top + reach + 1)):
            if row[t] > row[t - 1] and row[t] >= row[t + 1]:
                end = t + 1
                while end < len(row) - 1 and row[end + 1] < row[end]:
                    end += 1
                size = row[t] - row[end]
                if size > 0.45 * fall + 2 * noise and best >= 0:
                    rival = best if size > best_fall else t
                if size > max(best_fall, 0.45 * fall):
                    best, best_fall = t, size
        if rival >= 0 and abs(rival - best) * step_us < SEARCH_US:
            bifurcated += abs(rival - best) * step_us < _BIFURCATED_US
        elif best >= 0 and abs(best_fall - fall) < 0.35 * fall + 4 * noise:
            level, t = row[best] - best_fall / 2, best
            while row[t + 1] > level:
                t += 1
            slopes[i] = row[t] - row[t + 1]
            times[i] = t + (row[t] - level) / slopes[i]  # the edge is straight at this grid's scale
    return times, slopes, bifurcated


@kernel
def slide_shape(rows: F32, shape: F32, centre: int, reach: int) -> tuple[F64, F64, F64]:
    """For each row: the best place, the misfit there, and the largest size that fits anywhere."""
    times, misfits, sizes = np.zeros(len(rows)), np.full(len(rows), np.inf), np.zeros(len(rows))
    energy = (shape**2).sum()
    costs = np.zeros(2 * reach + 1)
    for i in range(len(rows)):
        for s in range(len(costs)):
            cost = product = 0.0
            for k in range(len(shape)):
                value = rows[i, centre - reach - len(shape) // 2 + s + k]
                cost += (value - shape[k]) ** 2
                product += value * shape[k]
            costs[s] = cost / energy
            if costs[s] < 0.7:  # or the side lobe of a larger neighbour would pass for the fibre
                sizes[i] = max(sizes[i], product / energy)
        best = costs.argmin()
        if 0 < best < 2 * reach:
            shift = (costs[best - 1] - costs[best + 1]) / (
                2 * (costs[best - 1] - 2 * costs[best] + costs[best + 1]) + 1e-30
            )
            times[i] = centre - reach + best + shift
            misfits[i] = max(0.0, costs[best] - shift * (costs[best - 1] - costs[best + 1]) / 4)
    return times, misfits, sizes


@kernel
def nearest_lags(rows: F32, template: F32, first: int, last: int, offset: int, reach: int) -> F64:
    """The lag at which each row, from `offset` on, is nearest to one stretch of the template."""
    lags, costs = np.zeros(len(rows)), np.zeros(2 * reach + 1)
    for i in range(len(rows)):
        best, known = reach, (reach + 2, reach - 2)
        while True:  # downhill from no lag
            for s in range(best - 1, best + 2):
                if not known[0] <= s <= known[1]:
                    row, cost = rows[i, offset + s - reach :], np.float32(0)
                    for t in range(first, last):
                        cost += (row[t] - template[t]) ** 2
                    costs[s] = cost
            known = min(known[0], best - 1), max(known[1], best + 1)
            if not (1 < best < 2 * reach - 1 and min(costs[best - 1], costs[best + 1]) < costs[best]):
                break
            best += 1 if costs[best + 1] < costs[best - 1] else -1
        bend = costs[best - 1] - 2 * costs[best] + costs[best + 1]
        shift = (costs[best - 1] - costs[best + 1]) / (2 * bend) if bend > 0 else 0.0
        lags[i] = best - reach + min(max(shift, -1.0), 1.0)
    return lags


@kernel
def local_lags(rows: F32, centroid: F32, first: int, last: int, search: int, half: int) -> F64:
    """(points, discharges): the lag that fits each discharge to the centroid within `half` of each point."""
    count, width, shifts = last - first, 2 * half + 1, 2 * search + 1
    lags, energies = np.full((count, len(rows)), np.nan), np.zeros(count, np.float32)
    for k in range(count):
        for t in range(first + k - half, first + k + half + 1):
            energies[k] += centroid[t] ** 2
    sums = np.zeros((count + width, shifts), np.float32)  # of the squared errors up to each point, by shift
    costs, penalties = np.zeros(shifts, np.float32), np.zeros(shifts, np.float32)
    for s in range(shifts):  # a like lobe of the next fibre must not win a near tie
        penalties[s] = 0.15 * ((s - search) / search) ** 2
    for i in range(len(rows)):
        for k in range(count + width - 1):
            row, value = rows[i, first - half + k - search :], centroid[first - half + k]
            for s in range(shifts):
                sums[k + 1, s] = sums[k, s] + (row[s] - value) * (row[s] - value)
        for k in range(count):
            best, least = 0, np.float32(np.inf)
            for s in range(shifts):
                costs[s] = sums[k + width, s] - sums[k, s]
                if costs[s] + energies[k] * penalties[s] < least:
                    best, least = s, costs[s] + energies[k] * penalties[s]
            while 0 < best < shifts - 1 and min(costs[best - 1], costs[best + 1]) < costs[best]:
                best += 1 if costs[best + 1] < costs[best - 1] else -1
            if 0 < best < shifts - 1 and costs[best] < 0.6 * energies[k]:
                bend = costs[best - 1] - 2 * costs[best] + costs[best + 1]
                lags[k, i] = best - search + (costs[best - 1] - costs[best + 1]) / (2 * bend + 1e-30)
    return lags
