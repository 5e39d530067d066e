"""Hold a unit's own accuracy estimate against real records, and fit the weights of its quality metrics afresh.

A train's outcome is its agreement with the labels or, where there are none, with the record played backwards.
Arguments name the people to use, such as C01 A03; the default is all.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import score
from common import data, heading, line
from patients import read
from scipy.optimize import minimize

from myostream import Settings, decompose
from myostream.dsp.decomposition.parameters import PARAMETERS
from myostream.dsp.decomposition.tracking import validity
from myostream.dsp.reporting import watch

WEIGHTS = PARAMETERS["needle"].errors
BOTH_RUNS = 1.4  # either run's errors spoil their agreement, but some are shared


def outcomes(path: Path) -> list[list[float]]:
    """A row a train: its outcome, then its metrics, scaled to the errors that this outcome can show."""
    (signal, rate_hz), metrics, settings = read(path), {}, Settings("needle", jitter=False)

    def assess(unit: Any, state: Any) -> validity.Assessment:
        if len(unit.train) >= validity.MIN_DISCHARGES:
            metrics[unit.id] = np.array(validity.mean_metrics(validity.whole_tally(unit, state)))
        return validity.assess(unit, state)

    with patch.object(watch, "assess", assess):
        trains = decompose(signal, rate_hz, settings).trains
    backwards = decompose(signal[::-1].copy(), rate_hz, settings).trains
    mirrored = {unit: len(signal) / rate_hz - train[::-1] for unit, train in trains.items() if unit in metrics}
    found = [
        [score.score_units({"1": train}, backwards)[0][0].accuracy, *BOTH_RUNS * metrics[unit]]
        for unit, train in mirrored.items()
    ]
    if (labels := path.with_suffix(".firings.csv")).exists():
        scored = score.score_units(score.read_trains(labels), trains)[0]
        found += [[unit.accuracy, *metrics[unit.partner]] for unit in scored if unit.partner in metrics]
    return found


def main() -> None:
    paths = [p for p in sorted(data("clinic").glob("*.hea")) if p.name[5:8] in (sys.argv[1:] or p.name)]
    with ProcessPoolExecutor() as pool:
        table = np.array([row for found in pool.map(outcomes, paths) for row in found])
    outcome, metrics = table[:, 0], table[:, 1:]

    def loss(weights: np.ndarray) -> float:
        expected = np.clip(np.exp(-metrics @ weights), 1e-9, 0.997)
        return -float(np.sum(outcome * np.log(expected) + (1 - outcome) * np.log(1 - expected)))

    fitted = minimize(loss, WEIGHTS, bounds=[(0, None)] * len(WEIGHTS)).x
    heading("Weights", *validity.QualityMetrics._fields, "Loss")
    for name, weights in (("in use", np.array(WEIGHTS)), ("fitted", fitted)):
        line(name, *(f"{weight:.2f}" for weight in weights), f"{loss(weights):.1f}")
    expected = np.exp(-metrics @ WEIGHTS)
    heading("Mean expected", "Mean outcome", "Trains")
    for part in np.array_split(np.argsort(expected), 5):
        line(f"{expected[part].mean():.2f}", f"{outcome[part].mean():.2f}", len(part))


if __name__ == "__main__":
    main()
