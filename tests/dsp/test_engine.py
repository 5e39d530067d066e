from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits

from myostream import Engine, Settings, decompose
from myostream.clients.api.arrays import collect
from myostream.clients.api.scoring import match_trains, mean_accuracy
from myostream.drivers.simulator.scene import NEEDLE, SURFACE
from myostream.drivers.simulator.truth import simulate
from myostream.dsp.arrays import is_near
from myostream.dsp.engine import quick_sizes
from myostream.dsp.events import ADDED, REMOVED, Activity, Checkpoint, Potentials, Revisions, UnitUpdate
from myostream.dsp.update import Updater
from support import decomposed

SIGNALS = {
    "needle": (simulate(replace(NEEDLE, rate_hz=23_437.5, distant_units=1), 3).signal_uv, 23_437.5),
    "surface": (simulate(SURFACE, 12).signal_uv, 3200),
}


def run(signal, rate_hz, sizes, **options):
    engine, events, at = Engine(rate_hz, signal.shape[1], **options), [], 0
    while at < len(signal):
        size = sizes[len(events) % len(sizes)]
        events.append(engine.push(signal[at : at + size]))
        at += size
    return [event for batch in (*events, engine.finish()) for event in batch]


def assignments(events):
    return [
        np.concatenate([e.rows for e in events if isinstance(e, kind)]).tobytes() for kind in (Potentials, Revisions)
    ]


@settings(max_examples=6)
@given(st.sampled_from(list(SIGNALS)), st.lists(st.integers(1, 9000), min_size=1, max_size=4))
def test_results_depend_on_neither_block_size_nor_worker(name, sizes):
    signal, rate_hz = SIGNALS[name]
    with ThreadPoolExecutor(1) as worker:
        assert assignments(run(signal, rate_hz, [*sizes, 97], executor=worker)) == assignments(
            run(signal, rate_hz, [len(signal)])
        )


@pytest.mark.parametrize("name", SIGNALS)
def test_an_electrode_that_is_worked_out_gives_the_same_trains_as_a_declared_one(name):
    signal, rate_hz = SIGNALS[name]
    signal = np.concatenate([np.random.default_rng(0).normal(0, 4, (round(5 * rate_hz), signal.shape[1])), signal])
    guessed, declared = (decompose(signal, rate_hz, Settings(electrode)).trains for electrode in (None, name))
    assert declared
    np.testing.assert_equal(guessed, declared)


@pytest.mark.parametrize(("name", "limit_s"), [("needle", 0.03), ("surface", 0.06)])
def test_a_assignment_goes_out_when_it_says_and_soon(name, limit_s):
    signal, rate_hz = SIGNALS[name]
    engine, delays = Engine(rate_hz, signal.shape[1]), []
    for at in range(0, len(signal), 16):
        worth = quick_sizes(engine).start <= 16
        for event in engine.push(signal[at : at + 16]):
            if isinstance(event, Potentials):
                assert worth  # or the daemon would have held this block back
                assert np.allclose(event.rows["published_s"], engine.time_s - 8 / rate_hz, atol=8.01 / rate_hz, rtol=0)
                delays += list(event.rows["published_s"] - event.rows["time_s"])
    assert engine.electrode == name
    assert 0 < np.quantile(delays, 0.99) <= limit_s


@pytest.mark.parametrize(
    ("signal", "word"),
    [("noise", "No motor unit"), ("hum", "No motor unit"), ("flat", "flat"), ("clipped", "clipping")],
)
@pytest.mark.parametrize("electrode", ["needle", "surface", None])
def test_a_signal_without_units_gets_a_warning_and_no_units(signal, word, electrode):
    noise = np.random.default_rng(0).normal(0, 5, 60_000)
    hum = 300 * np.sin(2 * np.pi * 50.05 * np.arange(len(noise)) / 10_000)
    samples = {
        "noise": noise,
        "hum": noise + hum,
        "flat": 0 * noise + 7,
        "clipped": np.clip(100 * noise, -400, 400).round(),
    }
    result = decompose(samples[signal], 10_000, Settings(electrode))
    assert not result.trains
    assert any(word in notice.text for notice in result.notices if notice.kind == "warning")


@pytest.mark.parametrize("gap_s", [0.3, 15])
def test_units_outlast_a_gap_and_time_runs_on(gap_s):
    recording = simulate(SURFACE, 75)
    engine, cut, gap = Engine(3200, 2), 40 * 3200, round(gap_s * 3200)
    events = engine.push(recording.signal_uv[:cut])
    engine.skip(gap)
    result = collect(events + engine.push(recording.signal_uv[cut + gap :]) + engine.finish())
    truth = {unit: train[(train < 40) | (train > 40 + gap_s)] for unit, train in recording.trains.items()}
    assert mean_accuracy(truth, result.trains) > 0.93


def test_a_checkpoint_gives_a_new_engine_the_same_units():
    recording, _ = decomposed(SURFACE, 60)
    first = run(recording.signal_uv[: 45 * 3200], 3200, [32_000])
    state = [event for event in first if isinstance(event, Checkpoint)][-1].state
    second = run(recording.signal_uv[45 * 3200 :], 3200, [32_000], resume=state, start=45 * 3200)
    assert min(m.accuracy for m in match_trains(recording.trains, collect(first + second).trains)) > 0.85


def test_impossible_input_is_refused():
    for arguments, words in (
        ((500, 1), "too low"),
        ((10_000, 9), "8 channels"),
        ((10_000, 1, Settings(macro=True)), "second"),
    ):
        with pytest.raises(ValueError, match=words):
            Engine(*arguments)
    with pytest.raises(ValueError, match="shaped"):
        Engine(10_000, 2).push(np.zeros(5))


def test_leaving_out_interim_updates_changes_no_final_result():
    signal = simulate(replace(NEEDLE, units=2, distant_units=1, near_fibres=(2, 2)), 8).signal_uv
    full, brief = (run(signal, NEEDLE.rate_hz, [9999], settings=Settings(interim=each)) for each in (True, False))
    assert assignments(full) == assignments(brief)
    assert [e for e in full if isinstance(e, Activity)] == [e for e in brief if isinstance(e, Activity)]
    told, last = collect(full), collect(brief)
    assert any(update.pairs for update in last.jitter.values())
    for unit, update in told.units.items():
        assert replace(update, template=None) == replace(last.units[unit], template=None)
        assert told.jitter[unit].pairs == last.jitter[unit].pairs
    assert len([e for e in brief if isinstance(e, UnitUpdate) and e.state == "changed"]) <= len(told.units)


def test_reviews_use_one_blas_thread_and_the_callers_setting_is_put_back(monkeypatch):
    def threads():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    seen, update = [], Updater.update
    monkeypatch.setattr(Updater, "update", lambda *given: seen.append(min(threads())) or update(*given))
    signal, limit = SIGNALS["needle"][0][:30_000], threadpool_limits(2, "blas")
    try:
        before = threads()
        decompose(signal, 23_437.5)
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(decompose, [signal, signal[:20_000]], [23_437.5] * 2))
        assert set(seen) == {1} and threads() == before
    finally:
        limit.restore_original_limits()


@pytest.mark.parametrize("declared_s", [3.9, 4.0, 4.1])
@pytest.mark.long
def test_a_first_template_that_mixes_several_units_is_soon_taken_apart(declared_s):
    recording, engine = simulate(NEEDLE, 8), Engine(NEEDLE.rate_hz)
    before, after = np.split(recording.signal_uv, [round(declared_s * NEEDLE.rate_hz)])
    events = engine.push(before)
    engine.new_site()
    units = collect(events + engine.push(after) + engine.finish()).units
    assert sum(unit.valid and unit.site == 2 for unit in units.values()) >= 3


@pytest.mark.parametrize("value", [1e6, -1e9, 1e20, np.inf])
def test_one_wild_sample_costs_only_itself_and_is_told(value):
    recording = simulate(replace(NEEDLE, rate_hz=10_000, units=2, distant_units=0), 8)
    signal = recording.signal_uv.copy()
    signal[40_000] = value
    result = decompose(signal, 10_000)
    assert mean_accuracy(recording.trains, result.trains) > 0.97 and sum(u.valid for u in result.units.values()) == 2
    assert [notice.time_s for notice in result.notices if "far beyond" in notice.text] == [4]


def test_a_model_update_leaves_the_newest_live_assignments_alone():
    engine, signal, rate_hz = Engine(3200, 2), *SIGNALS["surface"]
    rows = np.concatenate([event.rows for event in engine.push(signal) if isinstance(event, Revisions)])
    removed = np.sort(rows["time_s"][(rows["change"] == REMOVED) & (rows["previous_unit"] > 0)])
    added = rows["time_s"][(rows["change"] == ADDED) & (rows["unit"] > 0)]
    assert len(added) and np.count_nonzero(is_near(added, removed, 2 / rate_hz)) <= 1
