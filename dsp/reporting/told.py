"""What has been said of each unit. A checkpoint holds no measures, and may be older than this."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from ..events import Event, JitterUpdate, UnitUpdate


@dataclass(slots=True)
class Told:
    units: dict[int, UnitUpdate] = field(default_factory=dict)  # the latest of each that has not ended
    jitter: dict[int, JitterUpdate] = field(default_factory=dict)
    ended: set[int] = field(default_factory=set)

    def note(self, events: Iterable[Event]) -> None:
        for event in events:
            if isinstance(event, UnitUpdate) and event.state in ("merged", "dropped", "closed"):
                self.ended.add(event.unit)
                self.units.pop(event.unit, None)
                self.jitter.pop(event.unit, None)
            elif isinstance(event, UnitUpdate):
                self.units[event.unit] = event
            elif isinstance(event, JitterUpdate) and event.unit not in self.ended:
                self.jitter[event.unit] = event
