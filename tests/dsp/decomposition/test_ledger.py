import itertools
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from myostream import Engine
from myostream.clients.api.arrays import collect
from myostream.clients.api.scoring import count_common
from myostream.drivers.simulator.scene import NEEDLE
from myostream.drivers.simulator.truth import simulate
from myostream.dsp.decomposition.tracking.validity import MIN_DISCHARGES
from myostream.dsp.events import ADDED, REMOVED, Potentials, Revisions, UnitUpdate

SCENE = replace(NEEDLE, rate_hz=10_000, units=2, distant_units=1, jumps_s=(4.2,))
RECORDING = simulate(SCENE, 8)


@settings(max_examples=8)
@example([1.7890625])  # a merge comes while assignments are on their way
@example([5.53])  # a site is declared before the jump has been found
@example([2.25, 5.5])  # and here it never is
@given(st.lists(st.floats(1.5, 7.9), max_size=2))
@pytest.mark.long
def test_nothing_published_vanishes_without_a_revision_whenever_a_site_ends(declared_s):
    engine, events = Engine(SCENE.rate_hz), []
    for part in np.split(RECORDING.signal_uv, sorted(round(s * SCENE.rate_hz) for s in declared_s)):
        events += engine.push(part)
        engine.new_site()
    events += engine.finish()

    believed = {}
    for event in events:
        if isinstance(event, Potentials):
            for id_, _, unit, *_ in event.rows.tolist():
                assert id_ not in believed
                believed[id_] = unit
        elif isinstance(event, Revisions):
            for id_, _, unit, _, previous, change in event.rows.tolist():
                assert believed.pop(id_, None) == (None if change == ADDED else previous)
                believed |= {} if change == REMOVED else {id_: unit}
        elif isinstance(event, UnitUpdate) and event.merged_into:
            believed = {id_: event.merged_into if unit == event.unit else unit for id_, unit in believed.items()}

    # A revision that withdrew good assignments would pass the above. A stretch that can be judged keeps its own.
    found, edges = collect(events).trains, sorted([0, 4.2, 8, *declared_s])
    for start, end in itertools.pairwise(edges):
        for train in RECORDING.trains.values():
            inside = train[(train > start + 0.05) & (train < end - 0.05)]
            if len(inside) >= MIN_DISCHARGES:
                assert max(count_common(inside, mine) for mine in found.values()) > 0.9 * len(inside)
