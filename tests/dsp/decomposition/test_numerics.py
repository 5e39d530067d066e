"""The model's parts against the plain arithmetic that they stand for."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

from myostream.dsp._kernels.records import PHASES
from myostream.dsp.decomposition.layout import Layout
from myostream.dsp.decomposition.learning.state import State
from myostream.dsp.decomposition.matching.reconstruction import Reconstruction
from myostream.dsp.decomposition.model.firing import FiringModel
from myostream.dsp.decomposition.model.muaps import Muaps
from myostream.dsp.decomposition.model.wave import principal_directions
from myostream.dsp.decomposition.model.whitening import BINS, Whitener, quiet_spectrum, tempered
from myostream.dsp.decomposition.parameters import PARAMETERS
from myostream.dsp.preprocessing.resample import cut_windows


@settings(max_examples=25)
@given(st.integers(1, 20), st.integers(1, 12), st.integers(0, 99))
def test_principal_directions_are_orthogonal_and_keep_the_covariance(count, cells, seed):
    rng = np.random.default_rng(seed)
    rows = (rng.normal(size=(count, 8 * cells)) * rng.uniform(50, 500, (count, 1))).astype(np.float32)
    found = principal_directions(rows, count)
    assert np.allclose(found.T @ found, rows.T @ rows, atol=1e-4 * np.abs(rows.T @ rows).max())
    directions = found / np.linalg.norm(found, axis=1, keepdims=True)
    assert np.allclose(directions @ directions.T, np.eye(len(found)), atol=2e-3)


@settings(max_examples=25)
@given(st.integers(1, 8), st.integers(1, 70), st.sampled_from([1.0, 0.5, 1.5625]), st.floats(10, 50))
def test_a_window_is_the_signal_between_its_samples(channels, count, step, start):
    def wave(times):
        return np.sin(times[:, None] * np.linspace(0.3, 0.7, channels))

    window = cut_windows(wave(np.arange(200.0)), np.array([start]), count, step)[0]
    assert np.allclose(window, wave(start + step * np.arange(count)), atol=0.01)


@pytest.mark.parametrize("live", [[True], [True] * 3, [True, False, True]], ids=str)
def test_the_background_is_whitened_across_time_and_channels(live):
    rng, layout, live = np.random.default_rng(1), Layout("surface", 2000, len(live)), np.array(live)
    common = rng.normal(size=20_000)  # it reaches each channel a sample later
    noise = np.column_stack([np.roll(common, k) + 0.5 * rng.normal(size=20_000) for k in range(len(live))])
    coloured = (500 * lfilter([1], [1, -0.8], noise, axis=0)).astype(np.float32)
    whitener = Whitener(tempered(quiet_spectrum(coloured, layout, None), layout), live, layout)
    white = whitener.apply(coloured)
    assert not white[:, ~live].any()
    correlations = np.corrcoef(np.hstack([white[1:, live], white[:-1, live]]).T)
    assert np.abs(correlations - np.eye(len(correlations))).max() < 0.2
    windows = coloured[: 2 * layout.length].reshape(2, layout.length, -1)
    assert np.allclose(whitener.colour(whitener.whiten(windows)), windows * live, atol=0.1)


@pytest.mark.parametrize("electrode", PARAMETERS)
def test_the_search_and_the_score_have_one_firing_model(electrode):
    """What a discharge adds to its train's score is what the search charges for its time."""
    model, train = FiringModel(PARAMETERS[electrode], 1000), np.cumsum(np.random.default_rng(0).normal(100, 10, 300))
    firing, errors = model.describe(train), []
    ratios = np.exp(-5 + 0.025 * (np.arange(512) + 0.5))
    assert np.trapezoid(np.exp(firing.log_density), ratios) == pytest.approx(1, abs=0.02)
    for k in range(100, 200, 10):
        before, after, both = np.interp(
            np.array([*np.diff(train[k - 1 : k + 2]), train[k + 1] - train[k - 1]]) / firing.mean_idis[k],
            ratios,
            firing.log_density,
        )
        added = model.score(train, 0, train[-1]) - model.score(np.delete(train, k), 0, train[-1])
        errors.append(added - (before + after - both - np.log(firing.mean_idis[k])))
    assert np.abs(errors).max() < 1


@pytest.mark.parametrize("channels", [1, 2, 5, 8])
def test_three_overlapping_discharges_are_each_given_their_own_time_and_size(channels):
    layout, rng = Layout("surface", 3200, channels), np.random.default_rng(0)
    state = State(layout, fit := Reconstruction(layout), 0)
    fit.background.tune(np.tile(np.eye(channels, dtype=complex), (BINS, 1, 1)))

    def wave(k, times):
        phases = (0.5 + 0.3 * k) * times[:, None] + np.arange(channels)
        return 200 * np.cos(phases) * np.exp(-(times[:, None] ** 2) / 60)

    for k in range(3):
        windows = wave(k, np.arange(layout.length) - layout.half) + rng.normal(size=(100, layout.length, channels))
        state.add(Muaps(np.arange(100.0), windows.astype(np.float32), np.ones(100), np.ones(100), np.zeros(100, int)))
    times, sizes = np.array([495.3, 500.6, 507.1]), np.array([1.08, 0.93, 1.04])

    def read(start, end):
        signal = sum(sizes[k] * wave(k, np.arange(start, end) - times[k]) for k in range(3))
        return signal + rng.normal(size=signal.shape)

    fit.write(read, 0, 1000)
    fit.match_again(state.units, np.array([[500, 480.0, 520.0]]), 0, 1000, 10**6)
    assert fit.discharges["key"].tolist() == [unit.key for unit in state.units]
    assert np.allclose(fit.discharges["time"], times, atol=0.3 / PHASES)
    assert np.allclose(fit.discharges["size_ratio"], sizes, atol=0.015)
    assert fit.residual.read(470, 530).std() < 1.3
