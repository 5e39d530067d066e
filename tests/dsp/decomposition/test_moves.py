"""Every move, on signals that call for it: what is kept raises the score, and nothing else changes a site."""

import dataclasses
import hashlib
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from myostream import Settings, decompose
from myostream.drivers.simulator.scene import NEEDLE, SURFACE
from myostream.drivers.simulator.truth import simulate
from myostream.dsp.decomposition import reviewer
from myostream.dsp.decomposition.learn import attempt, learner
from myostream.dsp.decomposition.learn.changes import (
    Add,
    Divide,
    Drop,
    Exchange,
    Follow,
    Grow,
    Join,
    Part,
    Pool,
    Proposal,
)
from myostream.dsp.decomposition.learn.score import score_of
from myostream.dsp.decomposition.learn.unit import Form, Unit

ATTEMPT, RUN = attempt.attempt, attempt.run
LOOK_ALIKES = replace(NEEDLE, rate_hz=16_000, units=3, near_fibres=(1, 3), distant_units=2, jiggle=0.15, jitter_us=80)
CACHES = {"cost", "without"}  # of a template


def trace(site):
    """A digest of all that a site holds, but for its agenda."""
    digest, explanation = hashlib.sha256(), site.explanation

    def take(value, inside=False):
        if isinstance(value, Unit | Form) and inside:
            digest.update(f"key {value.key}".encode())
        elif dataclasses.is_dataclass(value):
            for field in dataclasses.fields(value):
                if field.name not in CACHES:
                    take(getattr(value, field.name), inside=True)
        elif isinstance(value, list | tuple):
            for each in value:
                take(each, inside)
        elif isinstance(value, np.ndarray):
            for name in value.dtype.names or [...]:  # or the padding between fields would count
                digest.update(value[name].tobytes())
        else:
            digest.update(repr(value).encode())

    take([site.units, [form for _, form in site.forms()], site.departures, site.closed_credit])
    take([explanation.spikes, explanation.residual.samples, explanation.waves[explanation.spikes["slot"]]])
    return digest.hexdigest()


class Witness:
    def __init__(self):
        self.kept, self.refused = Counter(), Counter()

    def attempt(self, site, proposal):
        score, before = score_of(site), trace(site)
        forms = ATTEMPT(site, proposal)
        if forms is None:
            assert trace(site) == before and score_of(site) == score
        else:
            assert score_of(site) > score and trace(site) != before
        (self.refused if forms is None else self.kept).update({proposal.move, *map(type, proposal.changes)})
        return forms

    def run(self, site, proposals):
        def watched():
            answer = None
            while True:
                before = trace(site)
                try:
                    proposal = proposals.send(answer)
                except StopIteration:
                    proposal = None
                assert trace(site) == before, "a move changed the site by itself"
                if proposal is None:
                    return
                answer = yield proposal

        return RUN(site, watched())

    def watch(self, signal, rate_hz, electrode):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(attempt, "attempt", self.attempt)
            for module in (learner, reviewer):
                patch.setattr(module, "run", self.run)
            return decompose(signal, rate_hz, Settings(electrode, jitter=False))


def busy_needle(seed, seconds=7):
    """Like fibres that block, a needle that moves, and a satellite."""
    scene = replace(NEEDLE, rate_hz=10_000, seed=seed, units=6, blocking=0.2, drift=0.08, nudges_s=(3,), jitter_us=60)
    one = replace(scene, seed=seed + 1, units=1, distant_units=0, noise_uv=0, hum_uv=0, near_fibres=(1, 1))
    leader = simulate(one, seconds).signal_uv
    return simulate(scene, seconds).signal_uv + leader - 0.7 * np.roll(leader, 140)


@settings(max_examples=4)
@given(st.integers(0, 999), st.booleans())
def test_no_kept_move_lowers_the_score_and_a_refused_one_leaves_no_trace(seed, needle):
    witness = Witness()
    if needle:
        witness.watch(busy_needle(seed), 10_000, "needle")
    else:
        witness.watch(simulate(replace(SURFACE, seed=seed), 40).signal_uv, SURFACE.rate_hz, "surface")
    assert witness.kept["birth"] > 2


def test_the_same_holds_for_every_kind_of_change(monkeypatch):
    witness = Witness()
    alone = simulate(replace(NEEDLE, units=0, distant_units=0, spontaneous=("fasciculation",)), 8).signal_uv
    witness.watch(alone, NEEDLE.rate_hz, "needle")
    for seed in (1, 5):
        witness.watch(busy_needle(seed), 10_000, "needle")
    witness.watch(simulate(LOOK_ALIKES, 10).signal_uv, LOOK_ALIKES.rate_hz, "needle")
    assert {"birth", "lone birth", "split", "merge", "exchange", "link", "satellite", "death"} <= set(witness.kept)

    def refuse_first(site, proposal):
        """By adding the death of every unit, which no score can stand."""
        if len(site.units) > 3:
            fatal = [Drop(unit, form) for unit, form in site.forms() if not touched(proposal, unit)]
            if len(fatal) > 2:
                assert witness.attempt(site, Proposal(proposal.move, (*proposal.changes, *fatal))) is None
        return ATTEMPT(site, proposal)

    def touched(proposal, unit):
        if isinstance(change := proposal.changes[0], Exchange):
            return unit in (change.first.unit, change.second.unit)
        return any(unit is getattr(change, name, None) for change in proposal.changes for name in ("unit", "into"))

    monkeypatch.setattr(attempt, "attempt", refuse_first)
    for seed in (7, 9):
        decompose(busy_needle(seed), 10_000, Settings("needle", jitter=False))
    decompose(simulate(LOOK_ALIKES, 10).signal_uv, LOOK_ALIKES.rate_hz, Settings("needle", jitter=False))
    assert {Add, Divide, Drop, Exchange, Follow, Grow, Join, Part, Pool} <= set(witness.refused)
