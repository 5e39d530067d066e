"""The vector kernels against the plain linear algebra that they stand for."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from myostream.dsp.conditioning.resample import cut_windows
from myostream.dsp.decomposition.classify.model import MAX_MODES, PHASES
from myostream.dsp.decomposition.layout import Layout
from myostream.dsp.decomposition.learn.explanation import Explanation
from myostream.dsp.decomposition.learn.site import Site
from myostream.dsp.decomposition.learn.unit import Bank
from myostream.dsp.decomposition.learn.variability import principal_changes


@settings(max_examples=25)
@given(st.integers(1, MAX_MODES - 1), st.integers(1, 12), st.integers(0, 99))
def test_principal_changes_are_orthogonal_and_keep_the_covariance(count, cells, seed):
    rng = np.random.default_rng(seed)
    changes = (rng.normal(size=(count, 8 * cells)) * rng.uniform(5, 500, (count, 1))).astype(np.float32)
    found = principal_changes(changes.copy(), 1e-3)
    scale = np.abs(changes.T @ changes).max()
    assert np.allclose(found.T @ found, changes.T @ changes, atol=1e-4 * scale)
    directions = found / np.linalg.norm(found, axis=1, keepdims=True)
    assert np.allclose(directions @ directions.T, np.eye(len(found)), atol=2e-3)


@settings(max_examples=25)
@given(st.integers(1, 2), st.integers(1, 70), st.sampled_from([1.0, 0.5, 1.5625]), st.floats(10, 50))
def test_a_window_is_the_signal_between_its_samples(channels, count, step, start):
    def wave(times):
        return np.sin(times[:, None] * np.array([0.3, 0.7])[:channels])

    window = cut_windows(wave(np.arange(200.0)), np.array([start]), count, step)[0]
    assert np.allclose(window, wave(start + step * np.arange(count)), atol=0.01)


@pytest.mark.parametrize("channels", [1, 2])
def test_three_overlapping_discharges_are_each_given_their_own_time_and_size(channels):
    layout, rng = Layout("surface", 3200, channels), np.random.default_rng(0)
    site = Site(layout, explanation := Explanation(layout), 0)

    def wave(k, times):
        return (
            200 * np.cos((0.5 + 0.3 * k) * times[:, None] + np.arange(channels)) * np.exp(-(times[:, None] ** 2) / 60)
        )

    for k in range(3):
        windows = wave(k, np.arange(layout.length) - layout.half) + rng.normal(size=(100, layout.length, channels))
        bank = Bank(np.arange(100.0), windows.astype(np.float32), np.ones(100), np.ones(100))
        site.units.append(site.new_unit(site.new_form(bank, bank.template(layout))))
    anchors, sizes = np.array([495.3, 500.6, 507.1]), np.array([1.08, 0.93, 1.04])
    signal = sum(sizes[k] * wave(k, np.arange(1000) - anchors[k]) for k in range(3))
    explanation.write(0, (signal + rng.normal(size=signal.shape)).astype(np.float32))
    explanation.classify(site.units, np.array([[480.0, 520.0]]), 2**40)
    assert explanation.spikes["key"].tolist() == [unit.key for unit in site.units]
    assert np.allclose(explanation.spikes["anchor"], anchors, atol=0.3 / PHASES)
    assert np.allclose(explanation.spikes["size_ratio"], sizes, atol=0.015)
    assert explanation.residual.read(470, 530).std() < 1.3
