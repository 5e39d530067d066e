"""What was measured before a restart or a long gap is still there after it."""

import contextlib
import sqlite3
from dataclasses import replace

import numpy as np
import pytest

from myostream import Engine, Settings, events, open_capture
from myostream.daemon.storage.store import Store
from myostream.drivers.simulator.scene import NEEDLE, SURFACE
from myostream.drivers.simulator.truth import simulate
from support import Running

PAIRS = replace(NEEDLE, units=2, distant_units=0, near_fibres=(2, 2))
SKIN = replace(SURFACE, units=2, sporadic_units=0)


def quiet(scene, duration_s):
    return simulate(replace(scene, units=0), duration_s).signal_uv


def latest(found, kind):
    return {event.unit: event for event in found if isinstance(event, kind)}


def across_a_gap(scene, after):
    """The events of 12 s of the scene on their own, and those that follow when `after` comes a minute later."""
    before = simulate(scene, 12).signal_uv
    alone, engine = (Engine(scene.rate_hz, before.shape[1], Settings(scene.electrode)) for _ in range(2))
    found = engine.push(before)
    engine.skip(round(60 * scene.rate_hz))
    return alone.push(before) + alone.finish(), found + engine.push(after) + engine.finish()


@pytest.mark.parametrize("scene", [PAIRS, SKIN], ids=["needle", "surface"])
def test_a_unit_that_stays_silent_after_a_long_gap_keeps_its_measures(scene):
    before, after = (latest(found, events.UnitUpdate) for found in across_a_gap(scene, quiet(scene, 4)))
    valid = [unit for unit, update in before.items() if update.valid]
    assert len(valid) == 2
    for unit in valid:
        assert after[unit].valid and after[unit].time_s > 72
        assert after[unit].measures == before[unit].measures
        np.testing.assert_equal(after[unit].template.samples, before[unit].template.samples)


def test_a_few_discharges_after_a_gap_do_not_replace_what_many_gave():
    before, after = across_a_gap(PAIRS, simulate(PAIRS, 2).signal_uv)
    for unit in (1, 2):
        old, new = (latest(found, events.UnitUpdate)[unit].measures for found in (before, after))
        assert (new["amplitude"], new["averaged"], new["fibre_count"]) == (old["amplitude"], old["averaged"], 2)
        (old,), (new,) = (latest(found, events.JitterUpdate)[unit].pairs for found in (before, after))
        assert old.whole and new == old


def test_as_many_discharges_do():
    before, after = across_a_gap(PAIRS, 1.1 * simulate(PAIRS, 20).signal_uv)
    for unit in (1, 2):
        old, new = (latest(found, events.UnitUpdate)[unit].measures for found in (before, after))
        assert new["amplitude"] == pytest.approx(1.1 * old["amplitude"], rel=0.03)
        (old,), (new,) = (latest(found, events.JitterUpdate)[unit].pairs for found in (before, after))
        assert new.whole.n > old.whole.n and new.pair == old.pair


def test_three_fibres_are_paired_after_a_gap_as_they_were_before():
    scene = replace(NEEDLE, rate_hz=20_000)
    before, after = across_a_gap(scene, simulate(scene, 32).signal_uv[round(24.5 * scene.rate_hz) :])
    old, new = (latest(found, events.JitterUpdate) for found in (before, after))
    threes = [unit for unit in old if len(old[unit].pairs) == 2]
    assert len(threes) == 2
    for unit in threes:
        intervals_us = {pair.pair: pair.ipi_us for pair in old[unit].pairs}
        assert {pair.pair: pair.ipi_us for pair in new[unit].pairs} == pytest.approx(intervals_us, abs=30)
        assert new[unit].time_s > 72


@pytest.mark.parametrize("moved", [False, True])
def test_a_needle_that_moved_during_a_gap_is_at_a_new_site(moved):
    scene = replace(NEEDLE, jumps_s=(12,) * moved)
    before, after = across_a_gap(NEEDLE, simulate(scene, 18).signal_uv[round(12 * scene.rate_hz) :])
    sites_s = [event.time_s for event in after if isinstance(event, events.Notice) and event.kind == "site"]
    assert sites_s == pytest.approx([72] * moved, abs=0.3)
    valid = [unit for unit, update in latest(before, events.UnitUpdate).items() if update.valid]
    updates = latest(after, events.UnitUpdate)
    assert len(valid) >= 4
    assert all(updates[unit].valid and (updates[unit].state == "closed") == moved for unit in valid)


def replay(folder, signal_uv, duration_s):
    """Record the next seconds of a needle's signal."""
    np.save(folder / "signal.npy", signal_uv)
    flags = ["--rate", NEEDLE.rate_hz, "--unit", "uV", "--electrode", "needle", "--speed", 0, "--resume"]
    with Running(folder / "signal.npy", folder / "out", *flags, "--duration", duration_s) as daemon:
        assert daemon.process.wait(300) == 0, daemon.log()
    return open_capture(folder / "out")


def checkpoint(folder, put_back=None):
    with contextlib.closing(sqlite3.connect(folder / "out/results.sqlite")) as database, database:
        if put_back:
            database.execute("UPDATE checkpoint SET state = ?", put_back)
        return database.execute("SELECT state FROM checkpoint").fetchone()


def test_a_needle_that_was_pulled_out_during_a_restart_leaves_its_results(tmp_path):
    signal_uv = np.concatenate([simulate(PAIRS, 12).signal_uv, quiet(PAIRS, 4)])
    before, after = replay(tmp_path, signal_uv, 12), replay(tmp_path, signal_uv, 4)
    for unit in (1, 2):
        assert before.units[unit].measures["amplitude"] == after.units[unit].measures["amplitude"]
        assert before.jitter[unit].pairs[0].whole and before.jitter[unit] == after.jitter[unit]


def test_a_checkpoint_that_is_older_than_the_results_does_not_open_a_closed_site(tmp_path):
    signal_uv = simulate(replace(PAIRS, jumps_s=(10,)), 20).signal_uv
    replay(tmp_path, signal_uv, 8)
    older = checkpoint(tmp_path)
    before = replay(tmp_path, signal_uv, 8)
    checkpoint(tmp_path, put_back=older)  # as when a kill comes between a site's end and the next checkpoint
    after = replay(tmp_path, signal_uv, 4)
    for unit in (1, 2):
        assert (before.units[unit].state, before.units[unit].site) == ("closed", 1)
        assert (after.units[unit].time_s, after.units[unit].site) == (before.units[unit].time_s, 1)
        np.testing.assert_equal(after.trains[unit], before.trains[unit])


def test_a_site_that_has_no_unit_yet_keeps_its_number(tmp_path):
    with contextlib.closing(Store(tmp_path, durable=False)) as store:
        store.write([events.Checkpoint(5.0, {"site": 1}), events.Notice("site", 6.0, text="Needle site 2")])
        assert store.engine_state()[0]["site"] == 2
