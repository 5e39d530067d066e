"""Motor units as the electrode sees them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .fibre import fibre_potential, low_pass
from .scene import Scene

_PAIRS_MM = ((-2, 10, 22), (2, -8, -20), (5, 6, 18), (-5, -12, -24))  # across the muscle, and each electrode along it


@dataclass(frozen=True, slots=True)
class MotorUnit:
    """Waves are shaped (fibres, channels, steps). The near fibres come first, in order of arrival."""

    waves: NDArray[np.float64]
    drifted: NDArray[np.float64]  # the same at the far end of the drift
    step_ms: float
    rises_ms: NDArray[np.float64]  # each near fibre's steepest edge, which rises when negative is drawn upward
    label_ms: float  # from the start of the waves to the labelled time


def _cutoff_hz(scene: Scene) -> float:
    return min(10_000, scene.rate_hz / 3.2)


def needle_unit(scene: Scene, rng: np.random.Generator, distant: bool, first: bool = False) -> MotorUnit:
    step_ms = 0.008
    near = 0 if distant else int(rng.integers(scene.near_fibres[0], scene.near_fibres[1] + 1))
    near = (first and scene.polyphasic) or near
    arrivals = 4 + np.cumsum(np.append(0, rng.uniform(*scene.separation_ms, max(near, 1) - 1)))
    far = int(rng.integers(scene.far_fibres[0], scene.far_fibres[1] + 1))
    arrivals = np.append(arrivals[:near], rng.normal(arrivals.mean(), scene.far_spread_ms, far))
    radial = np.append(rng.uniform(0.12, 0.26, near), rng.uniform(*scene.far_mm, far))
    velocity = rng.uniform(3.2, 4.4, near + far)
    moved = np.maximum(0.08, radial + scene.drift * rng.uniform(-1, 1, near + far))
    length = round((arrivals.max() + 14) / step_ms)

    def waves(distances: NDArray[np.float64]) -> NDArray[np.float64]:
        fibres = zip(distances, arrivals, velocity, strict=True)
        raw = np.array([[fibre_potential(r, ms * v, v, step_ms, length, 50 + ms * v / 2)] for r, ms, v in fibres])
        return low_pass(raw * (scene.giant if first else 1), _cutoff_hz(scene), step_ms)

    start = waves(radial)
    rises = np.diff(start[:near, 0]).argmin(axis=1) * step_ms
    return MotorUnit(start, waves(moved) if scene.drift else start, step_ms, rises, float(rises[0]) if near else 4.0)


def surface_unit(scene: Scene, rng: np.random.Generator, size_uv: float) -> MotorUnit:
    """Bipolar pairs along the muscle. Jitter does not show from the skin, so the fibres are summed."""
    step_ms, length = 0.04, 900
    depth, side, end_plate, velocity = rng.uniform(2, 6), rng.uniform(-6, 6), rng.uniform(-14, 14), rng.uniform(3, 5)
    total = np.zeros((1, scene.leads, length))
    for _ in range(8):
        v, plate, half = velocity + rng.normal(0, 0.25), end_plate + rng.normal(0, 2), rng.uniform(30, 45)
        y, x = max(1, depth + rng.normal(0, 0.7)), side + rng.normal(0, 1)
        for channel, (across, first, second) in enumerate(_PAIRS_MM[: scene.leads]):
            radial = float(np.hypot(y, x - across))
            for sign, place in ((1, first), (-1, second)):
                total[0, channel] += sign * fibre_potential(radial, place - plate, v, step_ms, length, half)
    total = low_pass(total, _cutoff_hz(scene), step_ms)
    total *= size_uv / np.ptp(total, axis=2).max()
    gains = 1 + scene.drift * rng.choice((-1, 1)) * rng.uniform(0.7, 1, (1, scene.leads, 1))
    return MotorUnit(total, total * gains, step_ms, np.zeros(0), float(np.abs(total[0]).sum(axis=0).argmax() * step_ms))
