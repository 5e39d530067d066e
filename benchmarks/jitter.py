"""Jitter and blocking from the raw signal, on the labelled records and on fresh simulations.

Give a number to use other seeds.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from threading import Event

import numpy as np
import score
from common import data, heading, line, rows

from myostream import Settings, decompose
from myostream.daemon.warmup import compile_kernels
from myostream.drivers.files.source import FileSource
from myostream.drivers.simulator.scene import NEEDLE, Scene
from myostream.drivers.simulator.truth import TruePair, simulate
from myostream.drivers.source import SourceOptions
from myostream.dsp.events import JitterEstimate

SEED = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
CONDITIONS = [
    (24_000, 25, 0),
    (48_000, 25, 0),
    (32_000, 50, 0),
    (44_100, 50, 0.1),
    (24_000, 80, 0),
    (48_000, 100, 0.2),
] * 3
SLOW = replace(NEEDLE, rate_hz=3200, jitter_us=60, units=3, near_fibres=(2, 2), separation_ms=(3, 6))
CROWDED = replace(NEEDLE, near_fibres=(3, 6), separation_ms=(0, 0.7), units=6)
GROUPS: dict[str, list[str] | list[Scene]] = {
    "Records, 24 to 48 kHz": ["jitter_25us", "jitter_50us", "jitter_100us_blocking"],
    "Simulated, 24 to 48 kHz": [
        replace(NEEDLE, seed=SEED + k, rate_hz=hz, jitter_us=us, blocking=share)
        for k, (hz, us, share) in enumerate(CONDITIONS)
    ],
    "Record, 3.2 kHz": ["jitter_60us_3200hz"],
    "Simulated, 3.2 kHz": [replace(SLOW, seed=SEED + k) for k in range(8)],
}
HEALTHY: dict[str, list[str] | list[Scene]] = {
    "Five healthy needle records": [
        f"needle_{name}" for name in ("light", "single_fibre", "myopathic", "moderate", "dense")
    ],
    "Simulated, 25 µs, crowded fibres": [replace(CROWDED, seed=SEED + k) for k in range(10)],
}


def measure(case: str | Scene) -> tuple[list[tuple[JitterEstimate, TruePair | None]], int, int]:
    """Each reported pair with the true one, if any; the labelled units that yield a pair; and all of them."""
    if isinstance(case, str):
        source = FileSource(data("records") / f"{case}.hea", SourceOptions())
        info, truth = source.describe(Event()), data("records") / f"{case}.pairs.csv"
        signal, rate_hz = info.physical(np.concatenate(list(source.pieces(Event())))), info.rate_hz
        labels = {
            int(unit): train for unit, train in score.read_trains(data("records") / f"{case}.firings.csv").items()
        }
        pairs = [TruePair(*map(float, row.values())) for row in rows(truth)] if truth.exists() else []
    else:
        recording = simulate(case, 30)
        signal, rate_hz, labels, pairs = recording.signal_uv, case.rate_hz, recording.trains, recording.pairs
    result = decompose(signal, rate_hz, Settings("needle"))
    label_of = {unit.partner: unit.unit for unit in score.score_units(labels, result.trains)[0]}
    reported = []
    for unit, update in result.jitter.items():
        for pair in (pair for pair in update.pairs if pair.whole):
            near = [
                p
                for p in pairs
                if p.unit == label_of.get(unit) and abs(p.ipi_us - pair.ipi_us) <= score.PAIR_TOLERANCE_US
            ]
            reported.append((pair.whole, min(near, key=lambda p: abs(p.ipi_us - pair.ipi_us), default=None)))
    return reported, len({true.unit for _, true in reported if true}), len(labels)


def main() -> None:
    compile_kernels()
    with ProcessPoolExecutor() as pool:
        heading(
            "Signals",
            "Pairs",
            "Median error",
            "Within 15%",
            "Units with a pair",
            "Blocking within 3 points",
            "Worst",
            "Blocking withheld",
            "Interval covers",
        )
        for name, cases in GROUPS.items():
            results = list(pool.map(measure, cases))
            reported = [pair for pairs, _, _ in results for pair in pairs]
            errors = np.array([abs(e.mcd_us / true.mcd_us - 1) if true else np.inf for e, true in reported])
            blocking = np.array([abs(e.blocking_pct - true.blocking_pct) for e, true in reported if true])
            blocking, withheld = blocking[np.isfinite(blocking)], np.count_nonzero(np.isnan(blocking))
            covered = np.mean([bool(true) and e.mcd_low_us <= true.mcd_us <= e.mcd_high_us for e, true in reported])
            shares = (
                np.mean(errors <= 0.15),
                sum(r[1] for r in results) / sum(r[2] for r in results),
                np.mean(blocking <= 3),
            )
            line(
                name,
                len(reported),
                f"{np.median(errors):.1%}",
                *(f"{share:.0%}" for share in shares),
                f"{blocking.max():.1f}",
                withheld,
                f"{covered:.0%}",
            )
        heading("Signals", "Pairs", "Highest MCD µs")
        for name, cases in HEALTHY.items():
            mcds = [estimate.mcd_us for pairs, _, _ in pool.map(measure, cases) for estimate, _ in pairs]
            line(name, len(mcds), f"{max(mcds):.1f}" if mcds else "none")


if __name__ == "__main__":
    main()
