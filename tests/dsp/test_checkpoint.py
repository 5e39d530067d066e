"""A checkpoint that does not fit costs the units and nothing else."""

import copy
import functools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import butter, sosfilt

from myostream import Engine, Settings, events
from myostream.drivers.simulator.scene import SURFACE
from myostream.drivers.simulator.truth import simulate

SIGNAL = simulate(replace(SURFACE, units=2, sporadic_units=0, heart_uv=150), 16).signal_uv


@functools.cache
def saved(macro=False):
    engine = Engine(3200, 2, Settings("surface", macro=macro))
    engine.push(SIGNAL)
    return [event for event in engine.finish() if isinstance(event, events.Checkpoint)][-1].state


def resumed(state, **options):
    """The units' numbers, and whether it warned that they were lost."""
    engine = Engine(3200, 2, Settings(**{"electrode": "surface"} | options), resume=state)
    found = engine.push(SIGNAL[: 5 * 3200]) + engine.finish()
    warned = any(isinstance(event, events.Notice) and "learned again" in event.text for event in found)
    return {event.unit for event in found if isinstance(event, events.UnitUpdate)}, warned


def test_a_sound_one_keeps_the_units_and_the_heart():
    assert resumed(saved()) == ({1, 2, 3}, False)


def test_a_spasm_in_the_first_seconds_after_a_restart_is_found():
    signal = SIGNAL[: 12 * 3200].copy()
    burst = sosfilt(
        butter(2, (30, 300), "bandpass", fs=3200, output="sos"), np.random.default_rng(0).normal(size=(2, 16_000))
    )
    signal[:16_000] += 900 * burst.T
    engine = Engine(3200, 2, Settings("surface"), resume=saved(), start=3200 * 3600)
    notices = [event for event in engine.push(signal) + engine.finish() if isinstance(event, events.Notice)]
    (spasm,) = notices
    assert spasm.kind == "spasm" and (spasm.time_s, spasm.end_s) == pytest.approx((3600, 3605), abs=0.7)


@pytest.mark.parametrize(
    ("macro", "options"), [(True, {}), (False, {"macro": True}), (False, {"electrode": "needle"})], ids=str
)
def test_other_settings_cost_the_units_with_a_warning(macro, options):
    units, warned = resumed(saved(macro), **options)
    assert warned and min(units) >= saved(macro)["next_unit"]


def places(value, path=()):
    items = value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    for key, inner in items:
        yield (*path, key)
        yield from places(inner, (*path, key))


DAMAGE = {
    "none": lambda value: None,
    "text": lambda value: "x",
    "empty": lambda value: value[:0] if isinstance(value, np.ndarray | list) else {},
    "short": lambda value: value[..., :-1] if isinstance(value, np.ndarray) else -1,
    "nan": lambda value: np.full(np.shape(value) if isinstance(value, np.ndarray) else (), np.nan),
    "huge": lambda value: value * 1e30 if isinstance(value, np.ndarray) else 10**18,
}


@settings(max_examples=60)
@given(st.data(), st.sampled_from(list(DAMAGE)))
@pytest.mark.long
def test_no_damage_to_any_part_stops_the_analysis(data, damage):
    holder = state = copy.deepcopy(saved())
    *path, last = data.draw(st.sampled_from(list(places(state))))
    for key in path:
        holder = holder[key]
    holder[last] = DAMAGE[damage](holder[last])
    assert len(resumed(state)[0]) >= 2
