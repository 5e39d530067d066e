"""A fibre pair keeps its number and its sweeps."""

import pytest

from myostream import Engine, Settings
from myostream.drivers.simulator.scene import NEEDLE
from myostream.drivers.simulator.truth import simulate
from myostream.dsp.events import JitterUpdate


def estimates(events):
    return [(e.unit, pair) for e in events if isinstance(e, JitterUpdate) for pair in e.pairs if pair.whole]


def test_through_new_templates_and_a_long_gap():
    signal, engine = simulate(NEEDLE, 34).signal_uv, Engine(NEEDLE.rate_hz, 1, Settings("needle"))
    before = estimates(engine.push(signal[: 22 * NEEDLE.rate_hz]))
    engine.skip(60 * NEEDLE.rate_hz)
    before += estimates(engine.push(signal[22 * NEEDLE.rate_hz :][:1]))
    after = estimates(engine.push(signal[22 * NEEDLE.rate_hz + 1 :]) + engine.finish())
    old, new = ({(unit, pair.pair): pair for unit, pair in each} for each in (before, after))
    for (unit, number), pair in (old | new).items():
        twins = [key for key, other in (old | new).items() if key[0] == unit and abs(other.ipi_us - pair.ipi_us) < 50]
        assert twins == [(unit, number)]
    assert len(old.keys() & new.keys()) >= 4
    for key in old.keys() & new.keys():
        assert new[key].whole.n > old[key].whole.n + 50
        assert new[key].whole.mcd_us == pytest.approx(old[key].whole.mcd_us, rel=0.15)
