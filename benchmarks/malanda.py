"""The six simulation studies of Malanda 2022 (section 2.2), on our fibre model: 100 trains a condition.

The paper's jitter is the SD of a pair's interval. Its potentials come from another volume
conductor whose scale it does not state, so the noise study is only roughly comparable.
"""

import itertools
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
from common import heading, line

from myostream import estimate_jitter
from myostream.daemon.warmup import compile_kernels
from myostream.drivers.simulator.fibre import fibre_potential

STEP_MS, LENGTH, TRAINS = 0.005, 3000, 100
Range = tuple[float, float]


@dataclass(frozen=True)
class Condition:
    jitter_us: float = 50
    potentials: int = 50
    noise_uv: float = 10
    depths_mm: tuple[Range, ...] = ((0.1, 0.5),) * 3
    axial_mm: tuple[Range, ...] = ((10, 25),) * 3


BASE = Condition()
# Each study's conditions, and what the paper's text says of it: 5th to 95th percentile of the error, then yield.
STUDIES: list[tuple[str, dict[float, Condition], str]] = [
    (
        "1: jitter µs",
        {us: replace(BASE, jitter_us=us) for us in (25, 50, 75, 100, 125)},
        "within 10 below 125 µs; 35% at 125 µs",
    ),
    (
        "2: fibres",
        {n: replace(BASE, depths_mm=((0.1, 0.5),) * n, axial_mm=((10, 25),) * n) for n in (2, 3, 4, 5)},
        "within 15; from 61% to 78%",
    ),
    (
        "3: potentials",
        {n: replace(BASE, potentials=n) for n in (5, 10, 20, 50, 100)},
        "within 10, but up to 38 at five; about 70%",
    ),
    (
        "4: second fibre's depth mm",
        {
            y: replace(BASE, depths_mm=((0.1, 0.2), (y, y + 0.1)), axial_mm=((10, 25),) * 2)
            for y in (0.1, 0.2, 0.3, 0.4, 0.5)
        },
        "within 5, but -20 to 10 at 0.5 mm; over 50%, but under 20% at 0.5 mm",
    ),
    (
        "5: second end plate mm",
        {
            x: replace(BASE, depths_mm=((0.1, 0.5),) * 2, axial_mm=((10, 12.5), (x, x + 2.5)))
            for x in (10, 12.5, 15, 17.5, 20, 22.5)
        },
        "-7 to 4; under 30% for the first two, then 90% to 100%",
    ),
    (
        "6: noise µV",
        {uv: replace(BASE, noise_uv=uv) for uv in (2.5, 5, 10, 20, 40, 80)},
        "-7 to 4; from over 80% to 20%",
    ),
]


def errors_of_train(condition: Condition, rng: np.random.Generator) -> list[float]:
    times, waves = np.arange(LENGTH) * STEP_MS, []
    for depth, axial in zip(condition.depths_mm, condition.axial_mm, strict=True):
        y, z, x = rng.uniform(*depth), rng.uniform(-0.3, 0.3), rng.uniform(*axial)
        tip = [
            fibre_potential(float(np.hypot(y, z - along)), x, 4, STEP_MS, LENGTH, 31.5)
            for along in np.linspace(-0.25, 0.25, 7)
        ]
        waves.append(np.mean(tip, axis=0))
    delays_ms = rng.normal(0, condition.jitter_us / 1000 / np.sqrt(2), (condition.potentials, len(waves)))
    rows = sum(np.interp(times - 2 - delays_ms[:, k, None], times, wave, 0, 0) for k, wave in enumerate(waves))
    rows += rng.normal(0, condition.noise_uv, rows.shape)
    edges_ms = 2 + np.diff(waves).argmin(axis=1) * STEP_MS
    errors = []
    for pair in estimate_jitter(rows, 1000 / STEP_MS, min_discharges=int(0.7 * condition.potentials)).pairs:
        if pair.whole:
            a, b = min(
                itertools.permutations(range(len(waves)), 2),
                key=lambda ab: np.abs(edges_ms[list(ab)] - pair.fibres_ms).sum(),
            )
            errors.append(pair.whole.mcd_us / (1000 * np.abs(np.diff(delays_ms[:, b] - delays_ms[:, a])).mean()) - 1)
    return errors


def study(condition: Condition) -> list[str]:
    rng = np.random.default_rng(2022)
    trains = [errors_of_train(condition, rng) for _ in range(TRAINS)]
    errors = [error for train in trains for error in train]
    spread = [f"{100 * np.quantile(errors, q):+.1f}" if errors else "–" for q in (0.05, 0.25, 0.75, 0.95)]
    return [f"{np.mean([bool(train) for train in trains]):.0%}", *spread]


if __name__ == "__main__":
    compile_kernels()
    heading("Study", "Value", "Yield", "Error %: 5th percentile", "25th", "75th", "95th", "The paper: error %; yield")
    with ProcessPoolExecutor() as pool:
        for name, conditions, paper in STUDIES:
            for k, (value, figures) in enumerate(zip(conditions, pool.map(study, conditions.values()), strict=True)):
                line("" if k else name, value, *figures, "" if k else paper)
