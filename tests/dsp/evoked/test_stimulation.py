"""Stimulated jitter, decrement and M-waves, and the signals that might pass for them."""

import dataclasses
from dataclasses import replace

import numpy as np
import pytest

from myostream import Engine, Settings, decompose
from myostream.clients.api.arrays import collect
from myostream.daemon.codec import pack
from myostream.drivers.simulator.scene import NEEDLE, REPETITIVE, STIMULATED, TROUBLED
from myostream.drivers.simulator.truth import simulate
from myostream.dsp.clinical.responses import Responses, unit_number
from myostream.dsp.events import Activity, Decrement, Notice, Potentials, StimulatedJitter, Stimulus
from myostream.dsp.evoked.compound import CLIPPED, ERRATIC
from myostream.dsp.evoked.fibres import DIRECT, JUMPS, SUMMED, WEAK
from myostream.dsp.evoked.stage import LOOKS_STIMULATED, Stimulation
from support import read_file, shared


def events_of(signal, rate_hz, electrode, stimulus="auto", block=None):
    engine = Engine(rate_hz, signal.shape[1], Settings(electrode, stimulus=stimulus))
    block = block or len(signal)
    return [e for k in range(0, len(signal), block) for e in engine.push(signal[k : k + block])] + engine.finish()


def simulated(scene, duration_s, **options):
    return events_of(simulate(scene, duration_s).signal_uv, scene.rate_hz, scene.electrode, **options)


def of(kind, events):
    return [event for event in events if isinstance(event, kind)]


def fibres_of(scene, duration_s=12):
    return of(StimulatedJitter, simulated(scene, duration_s))[-1].fibres


@pytest.mark.parametrize("mcd_us", [12, 80])
def test_each_fibre_gets_its_latency_and_jitter_and_the_stimuli_their_times(mcd_us):
    events = simulated(replace(STIMULATED, jitter_us=mcd_us, blocking=0.25), 22)
    late_us = 1e6 * (np.array([s.time_s for s in of(Stimulus, events)]) - 1 - np.arange(211) / STIMULATED.stimulus_hz)
    assert np.abs(late_us).max() < 150 and late_us.std() < 2
    first, second = of(StimulatedJitter, events)[-1].fibres
    assert [first.latency_us, second.latency_us] == pytest.approx([5000, 7500], abs=150)
    assert [first.whole.mcd_us, second.whole.mcd_us] == pytest.approx([mcd_us] * 2, rel=0.15)
    assert first.whole.blocking_pct == 0 and not first.warning
    assert second.whole.blocking_pct == pytest.approx(25, abs=7) and second.warning == WEAK
    assert Responses(sites=of(StimulatedJitter, events)).negative() == -1
    assert first.times_s[0] > 1.99 and first.rolling.n <= 100 < first.whole.n


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"jitter_us": 1.5}, DIRECT),
        ({"axon_reflex_ms": 0.3}, JUMPS),
        ({"axon_reflex_ms": 3}, JUMPS),
        ({"latencies_ms": (5, 5.15), "jitter_us": 50}, SUMMED),
    ],
)
def test_what_is_no_end_plates_jitter_gets_a_reason_and_no_number(changes, reason):
    fibres = fibres_of(replace(STIMULATED, **{"latencies_ms": (5,)} | changes))
    assert reason in [fibre.reason for fibre in fibres]
    assert not any(fibre.whole for fibre in fibres)


def test_a_change_of_rate_costs_a_second_and_the_count_can_start_again():
    slow, quick = (simulate(replace(STIMULATED, stimulus_hz=hz), 9).signal_uv for hz in (5.001, 10.001))
    engine = Engine(24_000, 1, Settings("needle", stimulus="auto"))
    events = engine.push(slow[: 24_000 * 9 - 2400]) + engine.push(quick[21_600:])
    times_s = of(StimulatedJitter, events)[-1].fibres[0].times_s
    assert np.any(times_s < 8.9) and not np.any((times_s > 9.15) & (times_s < 9.95)) and np.any(times_s > 10.2)
    engine.restart_count()
    events += engine.push(quick[:48_000]) + engine.finish()
    updates = of(StimulatedJitter, events)
    assert len({update.start_s for update in updates}) == 1 and updates[-1].sweeps < 5


def test_a_trigger_times_the_stimuli_and_a_bare_step_gives_no_jitter():
    signal = simulate(STIMULATED, 8).signal_uv
    times_s = 1 + np.arange(70) / STIMULATED.stimulus_hz
    since = np.subtract.outer(np.arange(len(signal)), 24_000 * times_s).clip(-20, 200)
    smooth = (np.tanh(since) - np.tanh(since - 120)).sum(axis=1)
    events = events_of(np.column_stack([signal, smooth]), 24_000, "needle", "trigger")
    assert [s.time_s for s in of(Stimulus, events)] == pytest.approx(times_s, abs=10e-6)
    assert [f.whole.mcd_us for f in of(StimulatedJitter, events)[-1].fibres] == pytest.approx([20, 20], rel=0.3)
    last = of(StimulatedJitter, events_of(np.column_stack([signal, smooth > 1]), 24_000, "needle", "trigger"))[-1]
    assert not last.fibres and "nearest sample" in last.reason


@pytest.mark.parametrize("stimulus", [None, "auto"])
def test_responses_are_no_units_and_give_no_turns_while_voluntary_units_stay(stimulus):
    events = simulated(replace(STIMULATED, units=2, distant_units=0, stimulus_hz=4.7), 14, stimulus=stimulus)
    units = collect(events).units.values()
    assert sum(unit.valid for unit in units) == 2
    assert {unit.kind for unit in units} - {"motor_unit"} <= {"evoked"}
    assert (LOOKS_STIMULATED in [notice.text for notice in of(Notice, events)]) == (stimulus is None)
    assert all(second.turns_per_s is None for second in of(Activity, events) if second.time_s > 4)


@pytest.mark.parametrize("stimulus_hz", [1.5, 5.003])
def test_without_the_flag_a_stimulated_fibre_is_no_fibrillation(stimulus_hz):
    scene = replace(STIMULATED, distant_units=0, stimulus_hz=stimulus_hz, jitter_us=100, blocking=0.2)
    found = decompose(simulate(scene, 12).signal_uv, scene.rate_hz, Settings("needle"))
    assert {unit.kind for unit in found.units.values()} == {"evoked"}
    assert LOOKS_STIMULATED in [notice.text for notice in found.notices]


@pytest.mark.parametrize(("rate_hz", "electrode"), [(3200, "surface"), (24_000, "needle")])
def test_a_train_gets_its_decrement_and_each_response_its_measures(rate_hz, electrode):
    signal = simulate(replace(REPETITIVE, rate_hz=rate_hz, bits=16), 14).signal_uv[:, :1]
    signal[7 * rate_hz :] *= 1.5
    events = events_of(signal, rate_hz, electrode)
    responses = Responses(of(Stimulus, events), of(Decrement, events))
    assert [(t.train, t.stimuli, round(t.rate_hz, 2)) for t in responses.trains] == [(1, 10, 3), (2, 10, 3)]
    for train in responses.trains:
        assert [train.decrement_pct, train.area_decrement_pct] == pytest.approx([20, 20], abs=1.5)
    assert responses.stimuli[0].amplitude == pytest.approx(4000, rel=0.02)
    assert responses.stimuli[0].latency_ms == pytest.approx(4, abs=0.6)
    assert responses.increments_pct() == pytest.approx([0, 50], abs=4)  # at 3.2 kHz, a peak has few samples
    assert responses.m_wave() == pytest.approx(6000, rel=0.02)
    assert not of(StimulatedJitter, events)
    assert not collect(events).units


@pytest.mark.parametrize("fault", ["slip", "jerk", "clipping"])
def test_a_train_that_cannot_be_trusted_gets_a_reason(fault):
    signal = simulate(replace(REPETITIVE, decrement=0), 6).signal_uv
    if fault == "clipping":
        signal = signal.clip(-1500, 1500)
    else:
        signal[6000 : None if fault == "slip" else 8000] *= 0.7
    (train,) = of(Decrement, events_of(signal, 3200, "surface"))
    assert train.decrement_pct is None and train.reason == (CLIPPED if fault == "clipping" else ERRATIC)


@pytest.mark.parametrize("scene", [replace(STIMULATED, units=2), replace(REPETITIVE, units=2)])
@pytest.mark.parametrize("stimulus", [None, "auto"])
def test_results_do_not_depend_on_block_size(scene, stimulus):
    def results(block):
        events = simulated(scene, 7, stimulus=stimulus, block=block)
        kinds = {type(event) for event in events} - {Potentials}
        rest = {kind.__name__: [pack(dataclasses.asdict(e)) for e in of(kind, events)] for kind in kinds}
        return rest, b"".join(event.rows.tobytes() for event in of(Potentials, events))

    assert results(None) == results(317)


def stimuli_in(signal, rate_hz, electrode):
    stage = Stimulation(rate_hz, signal.shape[1], Settings(electrode, stimulus="auto"), 0, 1)
    return [e for released in stage.process(np.float32(signal), electrode) for e in of(Stimulus, released.events)]


@pytest.mark.parametrize(
    "scene",
    [
        replace(NEEDLE, units=1, spontaneous=("fibrillation", "positive_wave", "complex_repetitive", "interference")),
        replace(TROUBLED, pops_per_hour=900, slips_per_hour=200, phone_per_hour=200, spasms_per_hour=100),
    ],
)
@pytest.mark.long
def test_nothing_else_is_taken_for_a_stimulus(scene):
    signal = simulate(scene, 30 if scene.electrode == "needle" else 200).signal_uv
    assert not stimuli_in(signal, scene.rate_hz, scene.electrode)


def test_pulses_of_the_mains_are_no_stimuli_even_with_a_second_one_behind():
    signal = np.random.default_rng(1).normal(0, 4, (120_000, 1))
    signal[::480] += 800
    signal[120::480] -= 300
    assert not stimuli_in(signal, 24_000, "needle")


def test_real_stimuli_with_reflexes_are_found_and_a_reflex_is_no_m_wave():
    info, signal = read_file(shared("evoked/hreflex.hea"), channels=("1",))
    stimuli = stimuli_in(signal, info.rate_hz, "surface")
    assert len(stimuli) == 20
    assert (Responses(stimuli).m_wave() or 0) < 0.2 * np.ptp(signal)


def test_the_number_of_units_has_an_interval_that_holds_the_truth():
    rng = np.random.default_rng(1)
    pool = rng.gamma(4, 10, 150)
    numbers = [unit_number(pool.sum(), rng.choice(pool, 15)) for _ in range(400)]
    assert 0.9 < np.mean([number.low < 150 < number.high for number in numbers]) < 0.99
    assert unit_number(5000, [40, 50]) is None
