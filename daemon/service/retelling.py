"""What subscribers hear while the analysis goes again over signal that an earlier run has told them of."""

from dataclasses import replace

from ...dsp.events import Event, Final, Notice, Potentials, Revisions, UnitUpdate, as_revisions


class Retelling:
    """Final assignments are not sent again. Those that were open are withdrawn, and come back as revisions."""

    def __init__(self, final_s: float, end_s: float, withdrawn: Revisions) -> None:
        self._final_s, self._end_s = final_s, end_s
        self._waiting: list[Event] = [withdrawn] * bool(len(withdrawn.rows))
        self._alarms: list[Notice] = []  # that began in that signal, and have not ended

    def news(self, events: list[Event], analysed_s: float) -> list[Event]:
        """Of the events that the engine gave when it had come so far."""
        old = analysed_s <= self._end_s and self._end_s > 0
        news, self._waiting = self._waiting, []
        if not old:
            news, self._alarms = news + self._alarms, []
        for event in events:
            if isinstance(event, Potentials) and old:
                event = as_revisions(event)
            if isinstance(event, Revisions):
                rows = event.rows[event.rows["time_s"] >= self._final_s] if self._final_s else event.rows
                news += [Revisions(rows)] * bool(len(rows))
            elif isinstance(event, Final):
                news += [event] * (event.time_s >= self._final_s)
            elif not old or (isinstance(event, UnitUpdate) and event.merged_into):
                news.append(event)
            elif isinstance(event, Notice) and event.kind == "alarm":
                others = [alarm for alarm in self._alarms if alarm != replace(event, end_s=None)]
                self._alarms = others + [event] * (event.end_s is None)
        return news
