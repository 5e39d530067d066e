"""Each second of needle signal as a whole: how strong the effort is, its turns, and recruitment."""

from ..arrays import Tape, is_among
from ..decomposition.learn.site import Site
from ..decomposition.learn.unit import Unit
from ..events import Activity, Effort, Event, Notice
from ..measures.effort import interference_measures, recruitment, steady_rate_hz

_LAG_S = 1.0  # by then a unit that has just started is known
_REST_POTENTIALS = 3  # a second
_HELD = 0.5  # of the potentials' energy, what trains with a rhythm hold in a signal that can be decomposed
_DENSE_POTENTIALS = 40
_TURNS_A_POTENTIAL = 5
_CLEAR = 10.0  # log odds
_STRONG_S = 3  # a busy site that can be decomposed may take 2 s to learn


class EffortReporter:
    def __init__(self, rate_hz: float, calibrated: bool, origin_s: float) -> None:
        self._rate_hz, self._calibrated, self._origin_s = rate_hz, calibrated, origin_s
        self._done_s = self._since_s = 0.0
        self._strong = 0  # seconds in a row; it stays at the limit once the user has been told

    def leave_site(self, time_s: float) -> None:
        self._done_s = self._since_s = time_s
        self._strong = 0

    def report(
        self, wide: Tape, site: Site, number: int, units: list[Unit], others: set[int], end: float, last: bool
    ) -> list[Event]:
        """Up to `end`. `units` are motor units, and `others` the keys of spontaneous activity."""
        rate_hz, events = site.layout.rate_hz, []
        trains = {unit.key: unit.train / rate_hz for unit in units}
        end_s = end / rate_hz - (0 if last else _LAG_S)
        while (until_s := min(self._done_s + 1, end_s)) >= self._done_s + (0.5 if last else 1) - 1e-9:
            start_s, self._done_s = self._done_s, until_s
            spikes = site.explanation.between(start_s * rate_hz, until_s * rate_hz)
            spikes = spikes.compress(~is_among(spikes["key"], others))
            steady = [key for key, train in trains.items() if steady_rate_hz(train, start_s, until_s)]
            held = spikes["energy"][is_among(spikes["key"], steady) & (spikes["margin"] > _CLEAR)].sum()
            effort: Effort = "rest" if len(spikes) < _REST_POTENTIALS else "slight"
            signal = wide.view(round(start_s * self._rate_hz), round(until_s * self._rate_hz))
            pattern = interference_measures(signal, until_s - start_s, self._calibrated)
            if (
                max(len(spikes), (pattern[0] or 0) / _TURNS_A_POTENTIAL) > _DENSE_POTENTIALS
                and held <= _HELD * spikes["energy"].sum()
            ):
                effort = "strong"
            joining = recruitment(list(trains.values()), start_s, until_s, self._since_s)
            events.append(
                Activity(self._origin_s + start_s, self._origin_s + until_s, number, effort, *pattern, *joining)
            )
            if self._strong < _STRONG_S:
                self._strong = self._strong + 1 if effort == "strong" else 0
                if self._strong == _STRONG_S:
                    text = "The effort is too strong to decompose. Turns are given; ask for less to get units."
                    events.append(Notice("warning", self._origin_s + until_s, text=text))
        return events
