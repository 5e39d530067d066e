"""Fit the discriminant that classes acceleration peaks, and write dsp/jitter/peak_classes.py.

Potentials come from the simulator. A peak is near or distant if its steep edge lies within 128 µs of
such a fibre's (He 2007, 5.2.1.2), and false otherwise. Prints the accuracy on held-out potentials.
"""

import importlib
from dataclasses import replace
from pathlib import Path

import numpy as np

from myostream.drivers.simulator.muscle import needle_unit
from myostream.drivers.simulator.scene import NEEDLE
from myostream.dsp.jitter import peak_classes, peaks
from myostream.dsp.jitter.ensemble import STEPS, cut_sweeps
from myostream.dsp.metrics.acceleration import smoothing_us


def labelled_peaks(seed: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    features, labels = [], []
    for _ in range(count):
        rate_hz = float(rng.choice([3200, 10_000, 24_000, 48_000, 48_000]))
        spacing = (3, 6) if rate_hz < 5000 else (0.4, 2.5)
        unit = needle_unit(replace(NEEDLE, rate_hz=rate_hz, near_fibres=(1, 4), separation_ms=spacing), rng, False)
        sd_us, near = smoothing_us(rate_hz), len(unit.rises_ms)
        step_ms = sd_us / STEPS / 1000
        blur_us = rng.uniform(0, 80)  # jitter blunts an average
        fibres = unit.waves[:, 0] * np.append(rng.uniform(0.4, 1, near), np.ones(len(unit.waves) - near))[:, None]
        wave = fibres.sum(axis=0).astype(np.float32)[:, None]
        points = int(len(wave) * unit.step_ms / step_ms)
        shifts = rng.normal(0, blur_us / 1000 / unit.step_ms, 20)
        template = cut_sweeps(wave, shifts, points, 1000 / unit.step_ms, sd_us)[1].mean(axis=0)
        template += rng.normal(0, 0.002 * np.ptp(template), points).astype(np.float32)
        found = peaks.measure_peaks(template * peaks.polarity(template), 0)
        edges_ms = np.diff(fibres).argmin(axis=1) * unit.step_ms
        close = np.abs((found.tops + found.troughs)[:, None] / 2 * step_ms - edges_ms) < max(0.128, 2 * step_ms)
        features.append(found.features)
        labels.append(
            np.select(
                [close[:, :near].any(axis=1), close[:, near:].any(axis=1)], [peaks.NEAR, peaks.DISTANT], peaks.FALSE
            )
        )
    return np.concatenate(features), np.concatenate(labels)


def main() -> None:
    features, labels = labelled_peaks(seed=1, count=1500)
    classes = [features[labels == label] for label in range(3)]
    Path(peak_classes.__file__).resolve().write_text(
        '"""Near, distant and false peaks as Gaussians. Written by benchmarks/train_peak_classes.py."""\n\n'
        f"PRIORS = {[round(len(c) / len(features), 4) for c in classes]}\n"
        f"MEANS = {[c.mean(axis=0).round(4).tolist() for c in classes]}\n"
        "COVARIANCES = [\n" + "".join(f"    {np.cov(c.T).round(4).tolist()},\n" for c in classes) + "]\n"
    )
    importlib.reload(peak_classes)
    importlib.reload(peaks)
    features, labels = labelled_peaks(seed=2, count=500)
    near, called = labels == peaks.NEAR, peaks.classify_peaks(features) == peaks.NEAR
    print(f"near peaks found: {called[near].mean():.1%}; other peaks called near: {called[~near].mean():.1%}")


if __name__ == "__main__":
    main()
