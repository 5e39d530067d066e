"""Each second of needle signal as a whole: how strong the effort is, its turns, and recruitment."""

import numpy as np

from ..arrays import Tape, is_among
from ..decomposition.learning.state import State
from ..decomposition.model.unit import Unit
from ..events import Activity, Effort, Event, Notice
from ..metrics.effort import interference_measures, is_hiss, recruitment, steady_rate_hz

_LAG_S = 1.0  # by then a unit that has just started is known
_REST_POTENTIALS = 3  # a second
_HELD = 0.5  # of the potentials' energy, what trains with a rhythm hold in a signal that can be decomposed
_DENSE_POTENTIALS = 40  # a second, where an uncalibrated source gives no turns
_DENSE_TURNS = 250  # a second. Slight effort hardly ever gives so many, even before its units have been learned
_REST_TURNS, _TURNS_A_POTENTIAL = 20, 10  # the most at rest: in a second, and for each spontaneous potential
_AROUND_S, _LOOKED_AT = 1.0, 8  # to either side of a discharge; and discharges
_CLEAR = 10.0  # log odds
_STRONG_S = 3  # a busy site that can be decomposed may take 2 s to learn


def comes_at_rest(unit: Unit, state: State, others: set[int], last: bool) -> bool:
    """Whether one of a unit's latest discharges has next to no voluntary potentials around it."""
    reach, fit = state.layout.samples(_AROUND_S), state.fit
    known = (unit.train >= fit.residual.start) & (last | (unit.train < state.end - reach))
    for time in unit.train[known][-_LOOKED_AT:].tolist():
        voluntary = ~is_among(fit.between(time - reach, time + reach)["key"], others | {unit.key})
        if np.count_nonzero(voluntary) < _REST_POTENTIALS * _AROUND_S:
            return True
    return False


class EffortReporter:
    def __init__(self, rate_hz: float, calibrated: bool, origin_s: float) -> None:
        self._rate_hz, self._calibrated, self._origin_s = rate_hz, calibrated, origin_s
        self._done_s = self._since_s = 0.0
        self._strong = 0  # seconds in a row; it stays at the limit once the user has been told

    def leave_site(self, time_s: float) -> None:
        self._done_s = self._since_s = time_s
        self._strong = 0

    def report(
        self, wide: Tape, state: State, number: int, units: list[Unit], others: set[int], end: float, last: bool
    ) -> list[Event]:
        """Up to `end`. `units` are motor units, and `others` the keys of spontaneous activity."""
        rate_hz, events = state.layout.rate_hz, []
        trains = {unit.key: unit.train / rate_hz for unit in units}
        end_s = end / rate_hz - (0 if last else _LAG_S)
        while (until_s := min(self._done_s + 1, end_s)) >= self._done_s + (0.5 if last else 1) - 1e-9:
            start_s, self._done_s = self._done_s, until_s
            every = state.fit.between(start_s * rate_hz, until_s * rate_hz)
            voluntary = every.compress(~is_among(every["key"], others))
            steady = [key for key, train in trains.items() if steady_rate_hz(train, start_s, until_s)]
            held = voluntary["energy"][is_among(voluntary["key"], steady) & (voluntary["margin"] > _CLEAR)].sum()
            signal = wide.view(round(start_s * self._rate_hz), round(until_s * self._rate_hz))
            turns, per_turn, envelope = interference_measures(signal, until_s - start_s, self._calibrated)
            busy = (turns or 0) > _REST_TURNS + _TURNS_A_POTENTIAL * (len(every) - len(voluntary))
            fault = "noise" if (busy or len(voluntary) > _DENSE_POTENTIALS) and is_hiss(signal, self._rate_hz) else ""
            dense = len(voluntary) > _DENSE_POTENTIALS if turns is None else turns > _DENSE_TURNS and busy
            effort: Effort = "slight" if len(voluntary) >= _REST_POTENTIALS or (busy and not fault) else "rest"
            if dense and not fault and held <= _HELD * voluntary["energy"].sum():
                effort = "strong"
            pattern = (None, None, envelope) if fault else (turns, per_turn, envelope)
            joining = recruitment(list(trains.values()), start_s, until_s, self._since_s)
            span = self._origin_s + start_s, self._origin_s + until_s
            events.append(Activity(*span, number, effort, *pattern, *joining, fault))
            if self._strong < _STRONG_S:
                self._strong = self._strong + 1 if effort == "strong" else 0
                if self._strong == _STRONG_S:
                    text = "The effort is too strong to decompose. Turns are given; ask for less to get units."
                    events.append(Notice("warning", self._origin_s + until_s, text=text))
        return events
