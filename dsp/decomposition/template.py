"""A unit's shape, estimated from its discharges with the neighbours taken out."""

import functools
from dataclasses import dataclass

import numpy as np

from ..arrays import F32, F64, median
from ..conditioning.resample import delay_matrix
from ..kernels import LANES, add_scaled, copy_run, distance, dot, kernel
from .layout import Layout
from .model import LAG_SD, MAX_MODES, PHASES, ROWS

_SIZE_SD = 0.05
_LEARNED_MODES = 30  # discharges
_BLOCKED_ENERGY = 500.0  # a fainter remainder could be any small unit


@dataclass(frozen=True, slots=True)
class Shape:
    mean: F32  # (samples, channels) over the whole window, zero outside the support
    anchor: int  # the sample that the search places: the middle, unless that spike is blocked
    low: int  # the support, in samples of the window
    high: int
    loud: tuple[int, int]  # the part of it that holds all but 2% of the energy
    basis: F32  # (PHASES, ROWS, elements of the support)
    modes: int
    gram: F64
    profile: F32
    energy: float
    power: float
    link: int  # the longest quiet stretch inside the potential, in samples


@functools.cache
def phase_delays(length: int) -> F32:
    return np.stack([delay_matrix(length, phase / PHASES) for phase in range(PHASES)])


@functools.cache
def _derivative(length: int) -> F32:
    return (delay_matrix(length, 0.05) - delay_matrix(length, -0.05)) * np.float32(10 * LAG_SD)


def slope_of(mean: F32) -> F32:
    """The change that a delay of LAG_SD makes."""
    return _derivative(len(mean)) @ mean


def smooth(values: F32 | F64, half: int) -> F64:
    return np.convolve(values, np.full(2 * half + 1, 1 / (2 * half + 1)), "same")


@kernel
def robust_mean(windows: F32, weights: F64) -> tuple[F32, F64]:
    """A weighted mean that discounts each window where it strays, and the mean's variance."""
    count, length, channels = windows.shape
    size = length * channels
    mean, variance = np.zeros(size, np.float32), np.zeros(length)
    shares = (weights / weights.sum()).astype(np.float32)
    for i in range(count):
        add_scaled(mean, 0, windows, i * size, size, shares[i])
    errors, trust = np.zeros(count, np.float32), np.zeros(count, np.float32)
    for at in range(0, size, LANES):
        for _ in range(3):
            for i in range(count):
                errors[i] = distance(windows, i * size + at, mean, at, LANES)
            usual = np.float32(np.inf)
            for _ in range(4):  # a scale that outliers cannot inflate
                total = np.float32(0)
                for i in range(count):
                    total += min(errors[i], usual + usual)
                usual = np.float32(total / count + 1e-6)
            for i in range(count):
                trust[i] = shares[i] * (usual + usual) / max(errors[i], usual + usual)
            scale = np.float32(1) / trust.sum()
            for k in range(at, at + LANES):
                mean[k], variance[k // channels] = 0, max(1.0, 1.4 * usual / LANES) / count
            for i in range(count):
                add_scaled(mean, at, windows, i * size + at, LANES, trust[i] * scale)
    return mean.reshape(length, channels), variance


@kernel
def _find_support(mean: F32, variance: F64, core: int, cell: int) -> tuple[int, int, int]:
    length = len(mean)
    power, noise = np.zeros(length), np.zeros(length)
    for t in range(length):
        for k in range(max(0, t - 3), min(length, t + 4)):
            noise[t] += variance[k] / 7
            for c in range(mean.shape[1]):
                power[t] += mean[k, c] ** 2 / (7 * mean.shape[1])
    peak = power.max()
    low, high, link, previous = (length - core) // 2, (length + core) // 2 + 1, 0, -1
    for t in range(length):
        if power[t] > max(4 * noise[t], 2.5, 0.01 * peak):
            link = max(link, t - previous) if previous >= 0 else 0
            low, high, previous = min(low, t), max(high, t + 1), t
    floor = max(0.25, 3e-4 * peak)
    while low > 0 and power[low - 1] > max(4 * noise[low - 1], floor):
        low -= 1
    while high < length and power[high] > max(4 * noise[high], floor):
        high += 1
    size = min(length, cell * -(-(high - low + 2) // cell))
    low = min(max(0, (low + high - size + 1) // 2), length - size)
    return low, low + size, link


def find_support(mean: F32, variance: F64, layout: Layout) -> tuple[int, int, int]:
    """The stretch where the mean stands above its own noise, and its longest inner silence."""
    return _find_support(mean, variance, layout.core, layout.cell)


@kernel
def _recurring(deviations: F32) -> F32:
    """A window with no close neighbour is a chance overlap and is left out. Jitter and blocking recur, so they stay."""
    count, size = deviations.shape
    nearest = np.full((2, count), np.inf)
    for i in range(count):
        for j in range(i):
            apart = distance(deviations, i * size, deviations, j * size, size)
            for k in (i, j):
                nearest[0, k], nearest[1, k] = min(nearest[0, k], apart), min(nearest[1, k], max(nearest[0, k], apart))
    usual = np.sort(nearest[1])[count // 2] + 1e-3
    kept, rows = np.empty_like(deviations), 0
    for i in range(count):
        if nearest[1, i] <= max(2.5 * usual, 0.15 * dot(deviations, i * size, deviations, i * size, size)):
            copy_run(kept, rows * size, deviations, i * size, size)
            rows += 1
    return kept[:rows]


@kernel
def _orthonormalise(rows: F32) -> F32:
    """Gram-Schmidt in place, twice over for precision. A row that adds no direction becomes zero."""
    size = rows.shape[1]
    for i in range(len(rows)):
        whole = dot(rows, i * size, rows, i * size, size)
        for j in range(2 * i):
            add_scaled(rows, i * size, rows, j % i * size, size, -dot(rows, i * size, rows, j % i * size, size))
        left = dot(rows, i * size, rows, i * size, size)
        for k in range(size):
            rows[i, k] = rows[i, k] / np.sqrt(left) if left > 1e-12 * whole else 0
    return rows


def _shape_modes(deviations: F32, lag: F32, limit: int) -> F32:
    """Principal changes of shape, each scaled to its SD."""
    count, size = deviations.shape
    limit = min(limit, count // 5)
    if limit == 0 or not lag.any():
        return deviations[:0]
    deviations = _recurring(deviations - (deviations @ lag / (lag @ lag))[:, None] * lag)
    count, energies = len(deviations), np.vecdot(deviations, deviations)
    directions = _orthonormalise(deviations[(-energies).argsort()[: limit + 3]])
    for _ in range(2):
        directions = _orthonormalise(directions @ deviations.T @ deviations)
    scores = deviations @ directions.T
    variances, rotation = np.linalg.eigh(scores.T @ scores / count)
    variances, directions = variances[::-1][:limit], (rotation.T @ directions)[::-1][:limit]
    floor = max(1.0, float(energies.sum() / count - variances.sum()) / size)
    real = variances > 1.5 * floor * (1 + (size / count) ** 0.5) ** 2  # the Marchenko-Pastur edge
    return directions[real] * np.sqrt(variances[real] - floor)[:, None]


def _components(mean: F32, slope: F32, layout: Layout) -> list[F32]:
    """A mask for each separate spike of a potential. Each is a fibre or a few, with a jitter of its own."""
    balance = (mean**2).sum() / ((slope**2).sum() + 1e-9)
    power = smooth((mean**2 + balance * slope**2).sum(axis=1), 1)
    inner = power[1:-1]
    tops = np.flatnonzero((inner > power[:-2]) & (inner >= power[2:]) & (inner > max(0.06 * power.max(), 60))) + 1
    cuts, last = [], -1
    for top in tops.tolist():
        dip = last + int(power[last:top].argmin()) if last >= 0 else 0
        if last >= 0 and top - last >= layout.core / 2 and power[dip] < 0.4 * min(power[last], power[top]):
            cuts.append(dip)
        elif last >= 0 and power[top] < power[last]:
            continue
        last = top
    if not cuts:
        return []
    steps = [np.clip((np.arange(len(mean)) - cut) / 3 + 0.5, 0, 1) for cut in cuts]
    edges = np.array([np.ones(len(mean)), *steps, np.zeros(len(mean))], np.float32)
    return list((edges[:-1] - edges[1:])[:, :, None])


def _assemble(rows: F32, modes: int, support: tuple[int, int, int], anchor: int, channels: int) -> Shape:
    """A shape from its mean and modes over the whole window."""
    low, high, link = support
    shifted = phase_delays(rows.shape[1])[:, low:high] @ rows.transpose(1, 0, 2).reshape(rows.shape[1], -1)
    basis = shifted.reshape(PHASES, -1, ROWS, channels).transpose(0, 2, 1, 3).reshape(PHASES, ROWS, -1).copy()
    gram = (basis[:, 1:] @ basis[:, 1:].transpose(0, 2, 1)).sum(axis=0, dtype=np.float64) / PHASES
    mean = np.zeros_like(rows[0])
    mean[low:high] = rows[0, low:high]
    profile = np.repeat(np.sqrt(smooth((mean**2).sum(axis=1), 2))[low:high], channels) + 1e-9
    profile = (profile / profile.sum()).astype(np.float32)
    squares = basis[0, 0] ** 2
    energy = float(squares.sum())
    first, last = (low + np.searchsorted(np.cumsum(squares), (0.01 * energy, 0.99 * energy)) // channels).tolist()
    return Shape(
        mean, anchor, low, high, (first, last + 1), basis, modes, gram, profile, energy, float(squares @ profile), link
    )


def estimate_shapes(windows: F32, weights: F64, layout: Layout, centred: bool = True) -> list[Shape]:
    """The unit's shape, then what is left of it when each of its separate spikes blocks."""
    mean, variance = robust_mean(windows, weights)
    low, high, _ = support = find_support(mean, variance, layout)
    slope = slope_of(mean)
    parts = _components(mean, slope, layout)[:4] if layout.preset.shape_modes else []
    rows = np.zeros((ROWS, layout.length, layout.channels), np.float32)
    rows[0], rows[1], rows[2] = mean, slope, _SIZE_SD * mean
    if len(parts) > 1 and len(windows) < _LEARNED_MODES:
        # Until enough discharges show how it varies, expect each spike to jitter.
        bend = slope_of(slope)
        changes = [part * slope for part in parts] + [part * bend / 2 for part in parts]
        modes = min(MAX_MODES, 2 + len(changes))
        rows[3 : 1 + modes] = changes[: modes - 2]
    else:
        deviations = (windows[:, low:high] - mean[low:high]).reshape(len(windows), -1)
        learned = _shape_modes(deviations, slope[low:high].ravel(), layout.preset.shape_modes)
        modes = 2 + len(learned)
        rows[3 : 1 + modes, low:high] = learned.reshape(-1, high - low, layout.channels)
    anchor = layout.half if centred else int(np.abs(mean).max(axis=1).argmax())
    shapes = [_assemble(rows, modes, support, anchor, layout.channels)]
    for part in parts if len(parts) > 1 else []:
        rest = rows * (1 - part)
        if (rest[0] ** 2).sum() > max(_BLOCKED_ENERGY, 0.1 * shapes[0].energy):
            peak = int(np.abs(rest[0]).max(axis=1).argmax())
            shapes.append(_assemble(rest, modes, support, peak, layout.channels))
    return shapes


@kernel
def _align(reference: F32, basis: F32, low: int, high: int) -> tuple[int, float]:
    """Slide every phase of a template along a padded window."""
    channels, size = reference.shape[1], basis.shape[2]
    best, product = 0, -np.inf
    for start in range(low, high):
        for phase in range(PHASES):
            value = dot(reference, start * channels, basis, phase * ROWS * size, size)
            if value > product:
                best, product = start * PHASES + phase, value
    return best, product


def align(reference: Shape, other: Shape) -> tuple[float, float]:
    """The delay of `other` that fits it best to `reference`, and the squared distance left."""
    length, width = len(reference.mean), other.high - other.low
    padded = np.zeros((3 * length, reference.mean.shape[1]), np.float32)
    padded[length : 2 * length] = reference.mean
    start, product = _align(
        padded, other.basis, length + reference.low - width // 2, length + reference.high - width // 2
    )
    return start / PHASES - length - other.low, reference.energy + other.energy - 2 * product


@kernel
def _match(pool: F32, probe: F32, first: int, reach: int) -> tuple[F64, F64]:
    count, length, channels = pool.shape
    size = probe.shape[1] * channels
    distances, lags = np.full(count, np.inf), np.zeros(count)
    for i in range(count):
        base = (i * length + first) * channels
        best, whole = np.inf, 0
        for lag in range(1 - reach, reach):
            at = base + lag * channels
            apart = distance(pool, at, probe, 0, size)
            if apart < best:
                best, whole = apart, lag
        for lag in range(whole - 1, whole + 1):
            at = base + lag * channels
            for phase in range(PHASES):
                apart = distance(pool, at, probe, phase * size, size)
                if apart < distances[i]:
                    distances[i], lags[i] = apart, lag + phase / PHASES
    return distances, lags


def match_windows(windows: F32, shape: F32, low: int, high: int, pad: int, reach: int) -> tuple[F64, F64]:
    """Each window's least squared distance from a part of `shape`, and its lag. Windows have `pad` at each end."""
    return _match(windows, np.ascontiguousarray(phase_delays(len(shape))[:, low:high] @ shape), pad + low, reach)


def _spike_peaks(mean: F32, reach: int) -> list[int]:
    size = np.abs(mean).max(axis=1)
    tall = np.flatnonzero(size > 0.3 * size.max()).tolist()
    return [t for t in tall if size[t] == size[max(0, t - reach) : t + reach + 1].max()]


def place_part(part: Shape, windows: F32, layout: Layout) -> float:
    """The delay that puts `part` on its own spikes of a fuller potential.

    It is tried on single discharges, a spike at a time, because jitter blunts their mean and moves the spikes
    apart. Only the front of a spike is compared: the next fibre lies on its tail.
    """
    pad, reach, length = layout.length, layout.core // 2, layout.length
    padded = np.pad(windows[-15:], ((0, 0), (pad + LANES, pad + LANES), (0, 0)))
    own, tried = _spike_peaks(part.mean, reach), []
    for shift in {peak - mine for peak in _spike_peaks(windows.mean(axis=0), reach) for mine in own}:
        lows = [min(max(0, peak - 3 * LANES // 2), length - 2 * LANES) for peak in own]
        fits = [match_windows(padded, part.mean, low, low + 2 * LANES, pad + LANES + shift, 3) for low in lows]
        tried.append((sum(median(distances) for distances, _ in fits), shift + median(fits[0][1])))
    return min(tried, default=(0.0, 0.0))[1]


def peak_offset(windows: F32) -> int:
    """How far their largest peak lies after the middle, where a new unit's discharge time belongs."""
    return int(np.abs(np.median(windows, axis=0)).max(axis=1).argmax()) - windows.shape[1] // 2


def delayed(windows: F32, delay: float) -> F32:
    return delay_matrix(windows.shape[-2], delay) @ windows
