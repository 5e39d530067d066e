"""What real muscle does: each case in simulation, and on the recordings that showed it where they are at hand."""

from dataclasses import replace

import numpy as np
import pytest
import wfdb

from myostream import Engine, Settings, decompose
from myostream.clients.api.scoring import match_trains
from myostream.clients.api.trains import read_trains
from myostream.drivers.simulator.scene import NEEDLE, SURFACE
from myostream.drivers.simulator.truth import simulate
from myostream.dsp.events import Potentials
from myostream.dsp.jitter.tracker import JitterTracker
from support import decomposed, shared

pytestmark = pytest.mark.long

SITE = replace(NEEDLE, rate_hz=16_000, units=3, near_fibres=(1, 3), distant_units=2)
SCENES = {
    "fast drift": replace(SITE, drift=0.1, drift_period_s=20, seed=2),
    "a nudge": replace(SITE, drift=0.03, nudges_s=(5,)),
    "pauses": replace(SITE, pauses_s=((2, 2.5), (4, 6), (7, 7.4))),
    "jiggle": replace(SITE, jiggle=0.15, jitter_us=80),
    "polyphasic": replace(SITE, polyphasic=6, separation_ms=(0.7, 1.4), jitter_us=70, blocking=0.15, units=2),
    "giant and fast": replace(SITE, giant=8, rates_hz=(33, 37), units=1),
}


def sites(result):
    return [notice.time_s for notice in result.notices if notice.kind == "site"]


def record(name):
    found = wfdb.rdrecord(shared(f"{name}.hea").with_suffix(""))
    return 1000 * found.p_signal, found.fs


@pytest.mark.parametrize("name", SCENES)
def test_units_come_out_whole_and_valid_at_one_site(name):
    recording, result = decomposed(SCENES[name], 10)
    assert not sites(result)
    for match in match_trains(recording.trains, result.trains):
        assert match.accuracy > 0.95
        assert result.units[match.found].valid


def test_each_site_of_an_exam_keeps_its_own_units():
    recording, result = decomposed(replace(SITE, jumps_s=(6.1, 12.3)), 18)
    assert sites(result) == pytest.approx([6.1, 12.3], abs=0.3)
    for match in match_trains(recording.trains, result.trains):
        assert match.accuracy > 0.95
        assert result.units[match.found].site == 1 + (match.reference - 1) // SITE.units


def test_a_jump_from_a_busy_site_to_one_faint_unit_is_found():
    (busy, rate_hz), (faint, _) = record("clinic/N2001C01BB52"), record("clinic/N2001C01BB53")
    result = decompose(np.concatenate([busy, faint[: round(5 * rate_hz)] - faint[0] + busy[-1]]), rate_hz)
    assert sites(result) == pytest.approx([len(busy) / rate_hz], abs=0.3)


def test_a_strong_effort_is_no_new_site_and_a_unit_lost_in_it_is_not_valid():
    recording, result = decomposed(replace(SITE, efforts_s=((5, 9),)), 11)
    assert not sites(result)
    for match in match_trains(recording.trains, result.trains):
        assert match.accuracy > 0.85 or match.found is None or not result.units[match.found].valid


@pytest.mark.parametrize("name", ["C01BB55", "C01BB75", "A03BB62", "A03BB67", "C04BB80", "C05BB80"])
def test_real_units_that_drift_or_pause_are_whole_and_valid(name):
    result = decompose(*record(f"clinic/N2001{name}"))
    (match,) = match_trains(read_trains(shared(f"clinic/N2001{name}.firings.csv")), result.trains)
    assert match.accuracy > 0.95 and result.units[match.found].valid
    assert not sites(result)


@pytest.mark.parametrize("name", ["A03BB53", "A06BB15", "C01BB63"])
def test_slow_potentials_under_a_needle_are_not_taken_for_surface_ones(name):
    signal, rate_hz = record(f"clinic/N2001{name}")
    engine = Engine(rate_hz)
    engine.push(signal[: round(4 * rate_hz)])
    assert engine.electrode == "needle"


def test_two_units_with_one_spike_are_parted_and_a_late_spike_is_no_doublet():
    result = decompose(*record("clinic/N2001A01BB05"))
    large = [unit for unit in result.units.values() if unit.measures["amplitude"] > 400 and unit.valid]
    assert len(large) == 2
    for unit, train in result.trains.items():
        assert not result.units[unit].valid or np.mean(np.diff(train) < 0.03) < 0.05


def effort(seconds):
    """Rest, then a crowd of surface units for so long, then rest."""
    crowd = simulate(replace(SURFACE, units=40, sporadic_units=0, rates_hz=(12, 20)), seconds).signal_uv
    rest = np.random.default_rng(0).normal(0, 3, (8 * 3200, 2))
    return np.concatenate([rest, crowd, rest])


def test_a_steady_effort_is_kept_but_a_spasm_is_left_out_with_a_word_on_the_flag():
    def kinds(seconds, **settings):
        notices = decompose(effort(seconds), 3200, Settings("surface", **settings)).notices
        return [notice.kind for notice in notices if notice.kind == "spasm" or "--spasms off" in notice.text]

    assert kinds(20) == []
    assert kinds(8) == ["spasm", "warning"]
    assert kinds(8, spasms=False) == []


def test_a_measure_that_fails_costs_only_itself(monkeypatch):
    def fail(*_):
        raise ZeroDivisionError("broken")

    monkeypatch.setattr(JitterTracker, "add", fail)
    result = decompose(simulate(SITE, 4).signal_uv, SITE.rate_hz)
    assert sum(unit.valid and unit.measures["amplitude"] > 0 for unit in result.units.values()) >= SITE.units
    assert all("broken" in update.reason for update in result.jitter.values()) and result.jitter
    assert sum("broken" in notice.text for notice in result.notices) == 1


def test_a_large_unit_is_not_pooled_with_a_faint_one_in_its_first_seconds():
    signal, rate_hz = record("clinic/N2001C01BB69")
    (train,) = read_trains(shared("clinic/N2001C01BB69.firings.csv")).values()
    result = decompose(signal[: round(3 * rate_hz)], rate_hz)
    (match,) = match_trains({1: train[train < 3]}, result.trains)
    assert len(result.trains) == 2 and match.missed == 0 and match.false <= 3


def test_a_unit_that_halves_as_all_its_neighbours_change_mostly_stays_one_unit():
    signal, *rest = record("clinic/N2001A01BB08")
    truth = read_trains(shared("clinic/N2001A01BB08.firings.csv"))
    matches = [match_trains(truth, decompose(signal[shift:], *rest).trains)[0] for shift in range(5)]
    assert np.median([match.accuracy for match in matches]) > 0.95
    assert max(match.false for match in matches) <= 1  # else it is cut in two, as at a jump of the needle


def test_superpositions_are_resolved_live_as_well():
    signal, rate_hz = record("records/R00108")[:2]
    events = Engine(rate_hz, 1, Settings("needle", jitter=False, interim=False)).push(signal)
    live = np.concatenate([event.rows for event in events if isinstance(event, Potentials)])
    live = live[(live["time_s"] > 4) & (live["unit"] > 0)]
    truth = {unit: train[train > 4] for unit, train in read_trains(shared("records/R00108.firings.csv")).items()}
    found = {unit: np.sort(live["time_s"][live["unit"] == unit]) for unit in np.unique(live["unit"])}
    assert np.mean([match.accuracy for match in match_trains(truth, found)]) > 0.97
