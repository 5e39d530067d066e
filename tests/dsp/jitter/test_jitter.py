from dataclasses import replace

import numpy as np
import pytest

from myostream import Engine, Settings, estimate_jitter
from myostream.clients.api.scoring import match_trains
from myostream.drivers.simulator.fibre import fibre_potential
from myostream.drivers.simulator.scene import NEEDLE, SURFACE
from myostream.drivers.simulator.truth import simulate
from myostream.dsp.clinical.jitter_limits import MUSCLES
from myostream.dsp.clinical.jitter_study import Judgement, tally_study
from myostream.dsp.events import FibrePair, JitterEstimate, JitterUpdate, UnitUpdate
from myostream.dsp.jitter.blocking import blocking_interval
from myostream.dsp.jitter.choice import find_again
from myostream.dsp.jitter.isolation import find_isolated
from myostream.dsp.jitter.tracker import JitterTracker
from support import decomposed

FIBRE = fibre_potential(0.2, 20, 4, 0.005, 4000)


def potentials(offsets_ms, mcd_us=40, count=200, noise_uv=4, blocking=0, rate_hz=40_000):
    rng, ms = np.random.default_rng(1), np.arange(0, 16, 1000 / rate_hz)
    delays = offsets_ms + rng.normal(0, mcd_us / 1000 * 0.627, (count, len(offsets_ms)))
    fired = np.ones(delays.shape)
    fired[:, -1] = rng.random(count) >= blocking
    waves = np.interp(ms - delays[:, :, None], np.arange(4000) * 0.005, FIBRE, 0, 0) * fired[:, :, None]
    intervals = 1000 * (delays[:, -1] - delays[:, 0])[fired[:, -1] > 0]
    return (
        waves.sum(axis=1) + rng.normal(0, noise_uv, (count, len(ms))),
        np.abs(np.diff(intervals)).mean(),
        100 - 100 * fired[:, -1].mean(),
    )


@pytest.mark.parametrize(("mcd_us", "blocking", "sign"), [(20, 0, 1), (50, 0, -1), (110, 0.25, 1)])
def test_both_methods_measure_a_clear_pair(mcd_us, blocking, sign):
    rows, true_mcd, true_blocking = potentials([0, 2], mcd_us, blocking=blocking)
    (pair,) = estimate_jitter(sign * rows, 40_000).pairs
    assert (pair.methods, pair.agree, pair.comparable) == (("he", "malanda"), True, True)
    assert pair.ipi_us == pytest.approx(2000, abs=30)
    assert pair.whole.mcd_us == pytest.approx(true_mcd, rel=0.04)
    assert pair.whole.mcd_low_us < true_mcd < pair.whole.mcd_high_us
    assert pair.whole.blocking_pct == pytest.approx(true_blocking, abs=1)


def test_noise_does_not_read_as_jitter():
    rows, true_mcd, _ = potentials([0, 2], 25, count=1500, noise_uv=45)
    estimate = estimate_jitter(rows, 40_000).pairs[0].whole
    assert np.hypot(estimate.mcd_us, estimate.noise_us) > 1.08 * true_mcd
    assert estimate.mcd_us == pytest.approx(true_mcd, rel=0.05)


def test_three_fibres_give_two_pairs():
    result = estimate_jitter(potentials([0, 1.5, 3.2])[0], 40_000)
    assert (len(result.pairs), result.fibre_count) == (2, 3)


@pytest.mark.parametrize(
    ("offsets", "options", "words"),
    [
        ([0], {}, "one fibre"),
        ([0, 0.35], {}, "too close"),
        ([0, 2], {"count": 30}, "too few"),
        ([0, 2], {"noise_uv": 600}, "too noisy"),
        ([0, 0.8], {"rate_hz": 3200}, "bandwidth"),
    ],
)
def test_what_cannot_be_measured_gets_a_reason(offsets, options, words):
    result = estimate_jitter(potentials(offsets, **options)[0], options.get("rate_hz", 40_000))
    assert words in result.reason
    assert not any(pair.whole for pair in result.pairs)


def test_the_spanning_tree_sets_superpositions_apart():
    rows = potentials([0, 2])[0].astype(np.float32)
    rows[::10] += np.array([np.roll(rows[1], 15 * k - 150) for k in range(20)])
    isolated = find_isolated(rows)
    assert not isolated[::10].any() and isolated.sum() > 170


@pytest.mark.parametrize(
    "scene",
    [NEEDLE, replace(NEEDLE, rate_hz=3200, jitter_us=60, units=3, near_fibres=(2, 2), separation_ms=(3, 6))],
    ids=["24 kHz", "3.2 kHz"],
)
def test_jitter_from_the_raw_signal(scene):
    recording, result = decomposed(scene, 20)
    for match in match_trains(recording.trains, result.trains):
        assert result.jitter[match.found].pairs
        for pair in result.jitter[match.found].pairs:
            true = min(
                (p for p in recording.pairs if p.unit == match.reference), key=lambda p: abs(p.ipi_us - pair.ipi_us)
            )
            assert pair.whole.mcd_low_us < true.mcd_us < pair.whole.mcd_high_us
            assert pair.whole.blocking_pct < 2  # the units overlap often, and none blocks
            assert pair.comparable == (scene.rate_hz > 3200)


@pytest.mark.long
def test_blocking_is_not_hidden_when_what_is_left_of_several_units_looks_alike():
    estimates = []
    for seed in (1017, 1047):
        recording, result = decomposed(replace(NEEDLE, seed=seed, rate_hz=48_000, jitter_us=100, blocking=0.2), 30)
        truth = {pair.unit: pair.blocking_pct for pair in recording.pairs}  # each unit has two fibres
        for match in match_trains(recording.trains, result.trains):
            pairs = result.jitter[match.found].pairs if match.found else ()
            estimates += [(pair.whole, truth[match.reference]) for pair in pairs if pair.whole]
    errors = [abs(estimate.blocking_pct - true) for estimate, true in estimates if not estimate.blocking_reason]
    assert len(errors) >= 3 and max(errors) < 7
    withheld = [(estimate, true) for estimate, true in estimates if estimate.blocking_reason]
    assert all(np.isnan(e.blocking_pct) and e.blocking_low_pct < true for e, true in withheld)


def test_a_unit_that_is_first_timed_when_its_site_ends_has_its_pair():
    scene = replace(NEEDLE, units=1, distant_units=0, near_fibres=(2, 2))
    recording, tracker = simulate(scene, 10), JitterTracker(scene.rate_hz, "needle", Settings(), 0)
    tracker.add(recording.signal_uv, 0, recording.trains[1] * scene.rate_hz, np.zeros((0, 2)), None, anew=True)
    (pair,) = tracker.update(10, 1, 1).pairs
    assert pair.whole.mcd_us == pytest.approx(recording.pairs[0].mcd_us, rel=0.1)


def test_crowded_healthy_fibres_never_read_as_ill():
    _, result = decomposed(replace(NEEDLE, near_fibres=(3, 6), separation_ms=(0, 0.7), units=5, distant_units=0), 15)
    assert len(result.jitter) >= 5
    assert all(pair.whole.mcd_us < 43 for update in result.jitter.values() for pair in update.pairs if pair.whole)


def test_the_first_estimate_is_prompt_and_a_step_shows_within_a_window():
    scene = replace(NEEDLE, units=1, distant_units=0, near_fibres=(2, 2), rates_hz=(12, 12), jitter_step=(12, 80))
    recording, engine, seen = simulate(scene, 23), Engine(NEEDLE.rate_hz), []
    for block in np.split(recording.signal_uv, 230):
        seen += [
            (engine.time_s, e.pairs[0]) for e in engine.push(block) if isinstance(e, JitterUpdate) and not e.reason
        ]
    train = recording.trains[1]
    assert seen[0][0] < train[49] + 1.05
    assert {pair.pair for _, pair in seen} == {1}
    assert [pair for time_s, pair in seen if time_s < 12][-1].rolling.mcd_us == pytest.approx(25, rel=0.25)
    assert next(pair for time_s, pair in seen if time_s > train[train > 12][100] + 1).rolling.mcd_us == pytest.approx(
        80, rel=0.25
    )


def test_surface_units_give_a_reason_and_jiggle():
    _, result = decomposed(SURFACE, 60)
    assert {update.reason for update in result.jitter.values()} == {"bandwidth too low"}
    assert all(0 <= unit.measures["jiggle"] < 0.5 for unit in result.units.values() if unit.measures["averaged"] >= 25)


def test_a_study_counts_each_pair_once():
    units = {k: UnitUpdate(0, k, "closed", k, True, 1, "", {}, None) for k in range(22)}

    def update(k, mcd_us, comparable=True):
        blocked = 10 if mcd_us > 40 else 2  # of 100; two may only seem to block
        estimate = JitterEstimate(100, mcd_us, 0, 99, mcd_us, 1, blocked, *blocking_interval(blocked, 100))
        return JitterUpdate(
            0, k, k, (FibrePair(1, 1500, (0, 1.5), ("he",), None, comparable, estimate, estimate),), "", 100, 50
        )

    def tally(updates, judged=()):
        return tally_study(updates, units, MUSCLES["frontalis"], judged, {20: 0})

    updates = [update(k, 50 if k in (1, 2, 3) else 20) for k in range(21)] + [update(21, 90, comparable=False)]
    study = tally(updates)
    assert (study.counted, study.mean_mcd_us, study.over_limit_pct, study.blocking_pct, study.outside_limits) == (
        20,
        24.5,
        15,
        15,
        True,
    )
    assert tally(updates, [Judgement(1, 1, None, False), Judgement(20, 1, None, True)]).outside_limits is False
    assert tally(updates[:19]).outside_limits is None


def test_three_fibres_count_as_two_pairs_however_a_later_site_pairs_them():
    units = {k: UnitUpdate(0, k, "closed", k, True, 1, "", {}, None) for k in (1, 2, 3)}
    estimate = JitterEstimate(100, 30, 0, 99, 30, 1, 0, 0, 3)

    def update(unit, *fibres_ms):
        pairs = [
            FibrePair(k, 1000 * (second - first), (first, second), ("he",), None, True, estimate, estimate)
            for k, (first, second) in enumerate(fibres_ms, 1)
        ]
        return JitterUpdate(0, unit, unit, tuple(pairs), "", 100, 50)

    updates = [update(1, (0, 3), (0, 1)), update(2, (0, 2), (-1, 0)), update(3, (-3, 0), (0, 4))]
    study = tally_study(updates, units, None, [Judgement(1, 1, 3000, False)], {2: 1, 3: 1})
    assert [row.excluded for row in study.pairs] == [
        "rejected",
        "",
        "already counted",
        "already counted",
        "rejected",
        "",
    ]


def test_evenly_spaced_fibres_are_told_apart_by_their_places():
    present = [(100, 170), (100, 240), (170, 240)]
    assert find_again([(171, 240)], present, 7) == {(170, 240): 0}
    assert find_again([(240, 310), (170, 310)], present, 7) == {(170, 240): 0, (100, 240): 1}  # timed by another peak
    assert find_again([(100, 200)], present, 7) == {}
