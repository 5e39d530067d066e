"""Switch each term and rule off in turn, and print the effect beside what a start a few samples later does.

    ablation.py [needle] [surface] [durations]

It takes a quarter of an hour on two cores. A row that moves no figure by more than the spread has not earned its place.
"""

import contextlib
import dataclasses
import math
import multiprocessing
import sys
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np
import panel
from common import heading, line

from myostream.dsp.decomposition.learning import learner
from myostream.dsp.decomposition.parameters import PARAMETERS, Parameters

SHIFTS = (0, 1, 2, 3)  # samples
MANNERS = Parameters().manners
# A switch gives new values: to fields of `Parameters`, or to names in `myostream.dsp`, which have a dot.
Switch = dict[str, Any]


def without(move: str) -> Switch:
    return {"decomposition.learning.learner.MOVES": [each for each in learner.MOVES if each.__name__ != move]}


BOTH: dict[str, Switch] = {
    "Heavy tails of the background": {"noise_freedom": 1000},
    "A new filter for a new background": {"retune": math.inf},
    "Changes of size": {"size_sd": 0},
    "Firing, in the search": {"least_firing_odds": -1e-3, "most_firing_odds": 1e-3},
    "Bursts": {"manners": tuple(manner for manner in MANNERS if not manner.burst_ends)},
    "The beam": {"beam": 0},
    "Selection cost": {"selection_odds": 0},
    "Links": without("links"),
    "Merges": without("merges"),
    "Splits": without("splits"),
}
SWITCHES: dict[str, dict[str, Switch]] = {
    "needle": BOTH
    | {
        "Separate spikes": {"spike_power": math.inf},
        "Each spike's size": {"spike_size_sd": 0},
        "A full search of small overlaps": {"plain_energy": 0},
        "Size, in likeness": {"size_weight": 0},
        "Sites: units that go on as others": {"decomposition.tracking.sites._renamed": lambda *_: 0.0},
        "Sites: changes of shape": {"decomposition.tracking.sites._SHAPED": math.inf},
        "Sites: doubt that shrinks": {"decomposition.tracking.sites._LEAST_BENEFIT": 1},
        "Sites: faint newcomers": {"decomposition.tracking.sites._ANYWAY": 0},
    },
    "surface": BOTH
    | {
        "Colouring": {"decomposition.model.background.colouring": lambda _, others: np.ones(len(others))},
        "Slack": {"slack": 0},
    },
    "durations": {
        "A limit that grows with size": {"metrics.duration._SIZE_POWER": 0},
        "Distance from the baseline": {"metrics.duration._OFF_BASELINE": 0},
        "Bounded votes": {"metrics.duration._VOTE": math.inf},
        "A limit that grows with noise": {"metrics.duration._NOISE": 0},
        "The mean of the likely markers": {"metrics.duration._DOUBT_MS": 0.01},
        "A reason where markers would not repeat": {"metrics.potential._REPEATS": math.inf},
    },
}
CASES: dict[str, Callable[[int], Iterator[panel.Case]]] = {
    "needle": panel.needle_cases,
    "surface": panel.surface_cases,
    "durations": panel.duration_cases,
}
cases: list[panel.Case] = []  # the workers inherit them


@contextlib.contextmanager
def switched(switch: Switch) -> Iterator[None]:
    fields = {name: value for name, value in switch.items() if "." not in name}
    changed = {electrode: dataclasses.replace(each, **fields) for electrode, each in PARAMETERS.items()}
    with contextlib.ExitStack() as stack:
        stack.enter_context(mock.patch.dict(PARAMETERS, changed))
        for name in switch.keys() - fields.keys():
            stack.enter_context(mock.patch(f"myostream.dsp.{name}", switch[name]))
        yield


def judge(job: tuple[str, str, int, int]) -> panel.Outcome:
    part, name, shift, index = job
    with switched(SWITCHES[part].get(name, {})):
        return (
            panel.judge_halves(cases[index], shift) if part == "durations" else panel.judge(cases[index], part, shift)
        )


def figures(outcomes: list[panel.Outcome]) -> dict[str, float]:
    groups = dict.fromkeys(outcome.group for outcome in outcomes)
    found = {
        g.capitalize(): 100 * np.concatenate([o.accuracies for o in outcomes if o.group == g]).mean() for g in groups
    }
    accuracies = np.concatenate([outcome.accuracies for outcome in outcomes])
    valid = np.concatenate([outcome.valid for outcome in outcomes]) > 0
    return found | {"Valid but wrong": np.count_nonzero(valid & (accuracies < 0.85))}


def ablate(part: str) -> None:
    cases[:] = CASES[part](1)
    runs = [("", shift) for shift in SHIFTS] + [(name, 0) for name in SWITCHES[part]]
    with multiprocessing.get_context("fork").Pool() as pool:
        outcomes = pool.imap(judge, [(part, *run, index) for run in runs for index in range(len(cases))])
        whole = [figures([next(outcomes) for _ in cases]) for _ in SHIFTS]
        values = np.array([list(each.values()) for each in whole])
        usual, spread = values.mean(axis=0), np.ptp(values, axis=0)
        heading(f"{part.capitalize()}, without", *whole[0])
        line("Nothing", *(f"{value:.1f}" for value in usual))
        line("Spread", *(f"{value:.1f}" for value in spread))
        for name in SWITCHES[part]:
            changes = np.array(list(figures([next(outcomes) for _ in cases]).values())) - usual
            marks = np.where(np.abs(changes) > np.maximum(spread, 0.5), "**", "")
            line(name, *(f"{mark}{change:+.1f}{mark}" for mark, change in zip(marks, changes, strict=True)))


if __name__ == "__main__":
    panel.clinic.warm_up()
    for chosen in sys.argv[1:] or SWITCHES:
        ablate(chosen)
