"""A rig's signal through an engine for each group of channels, as one stream of events.

Group g of n gives its k-th unit the number g + 1 + n (k - 1), and numbers its discharges likewise. So numbers are
unique, and none depends on what another group has found. After an earlier trial they count on from its last, and each
engine knows that trial's units of its group as its own first ones.
"""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from .arrays import F32, I64, Mask
from .earlier import EarlierUnits
from .engine import Engine, quick_sizes
from .events import (
    Activity,
    Checkpoint,
    Event,
    Final,
    JitterUpdate,
    Notice,
    Potentials,
    Quality,
    Revisions,
    UnitUpdate,
    Validity,
)
from .preprocessing.force import ForceMeter
from .reporting.told import Told
from .settings import Electrode, Settings
from .state import EngineState, counters_of


def _renumbered(event: Event, number: Callable[[int], int]) -> Event:
    if isinstance(event, UnitUpdate):
        return replace(event, unit=number(event.unit), merged_into=event.merged_into and number(event.merged_into))
    return replace(event, unit=number(event.unit)) if isinstance(event, JitterUpdate | Validity) else event


class _Group:
    def __init__(self, name: str, columns: slice, index: int, count: int, earlier: EarlierUnits | None) -> None:
        self.name, self.columns, self._index, self._count = name, columns, index, count
        self._kept = [each.unit for each in earlier.units if each.group == name] if earlier else []
        self._first = index + (earlier.next_unit if earlier else 1)  # the number of its first new unit
        self.engine: Engine
        self.state: EngineState = {}  # of its last checkpoint
        self.final_s = 0.0
        self.lost_since: int | None = None  # where one of its channels stopped giving samples

    def outer(self, unit: int) -> int:
        """The capture's number for one of its engine's."""
        kept = self._kept
        return unit and (kept[unit - 1] if unit <= len(kept) else self._first + self._count * (unit - len(kept) - 1))

    def _outers(self, units: I64) -> list[int]:
        return [self.outer(unit) for unit in units.tolist()]

    def _first_new_from(self, unit: int) -> int:
        """Its engine's first number for a new unit that is at least this one of the capture's."""
        return len(self._kept) + 1 + max(0, -((self._first - unit) // self._count))

    def inner(self, unit: int) -> int:
        return self._kept.index(unit) + 1 if unit in self._kept else self._first_new_from(unit)

    def resumed(self, state: EngineState, told: Told) -> EngineState:
        """Its part of the whole's state, with counters past all that any group has given."""
        self.state = state.get("groups", {}).get(self.name, {})
        counters, own = counters_of(state), Told()
        updates = (*told.units.values(), *told.jitter.values())
        own.note(_renumbered(each, self.inner) for each in updates if self.outer(self.inner(each.unit)) == each.unit)
        own.ended = {self.inner(unit) for unit in told.ended if self.outer(self.inner(unit)) == unit}
        counters["next_unit"] = self._first_new_from(counters["next_unit"])
        counters["next_potential"] = -(-counters["next_potential"] // self._count)
        return self.state | counters | {"told": own}

    def as_the_whole_sees(self, event: Event) -> Event:
        if isinstance(event, Potentials | Revisions):
            rows = event.rows.copy()
            rows["id"], rows["unit"] = self._count * rows["id"] + self._index, self._outers(rows["unit"])
            if isinstance(event, Potentials):
                return Potentials(rows, event.waveforms, self.name)
            rows["previous_unit"] = self._outers(rows["previous_unit"])
            return Revisions(rows)
        if isinstance(event, Notice):
            return replace(event, group=self.name, text=f"{self.name}: {event.text}" if event.text else self.name)
        event = replace(event, group=self.name) if isinstance(event, UnitUpdate | Activity) else event
        return _renumbered(event, self.outer)


class Groups:
    """Used as an `Engine` is. A block has the columns of each group in turn, and then the force if there is one.

    One group with no name is a plain engine, with a plain engine's events and checkpoints.
    """

    def __init__(
        self,
        rate_hz: float,
        groups: Mapping[str, slice],
        force: bool,
        settings: Settings,
        executor: Executor | None = None,
        resume: EngineState | None = None,
        start: int = 0,
        earlier: EarlierUnits | None = None,
    ) -> None:
        self._rate_hz, self._position, self._plain = rate_hz, start, "" in groups
        self._groups = [_Group(*group, k, len(groups), earlier) for k, group in enumerate(groups.items())]
        self._force = ForceMeter(rate_hz, start) if force else None
        state = resume or {}
        self._told: Told = state.get("told") or Told()
        self._final_s = 0.0
        for group in self._groups:
            own = state if self._plain else group.resumed(state, self._told)
            width = group.columns.stop - group.columns.start
            known = earlier if self._plain or not earlier else earlier.numbered_from_one(group.name)
            group.engine = Engine(
                rate_hz, width, settings, executor=executor, resume=own, start=start, units_from=known
            )

    @property
    def time_s(self) -> float:
        return self._groups[0].engine.time_s

    @property
    def electrode(self) -> Electrode | None:
        return next((group.engine.electrode for group in self._groups if group.engine.electrode), None)

    @property
    def quality(self) -> Quality:
        qualities = {group.name: group.engine.quality for group in self._groups}
        faults = [f"{name}: " * bool(name) + fault for name, each in qualities.items() for fault in each["faults"]]
        worst = max(qualities.values(), key=lambda each: each["hum_rms"])
        return {"faults": faults, "hum_hz": worst["hum_hz"], "hum_rms": worst["hum_rms"]}

    def quick_sizes(self) -> range:
        sizes = [quick_sizes(group.engine) for group in self._groups]
        return range(min(each.start for each in sizes), min(each.stop for each in sizes))

    def push(self, block: F32) -> list[Event]:
        events: list[Event] = [*self._force.process(block[:, -1])] if self._force else []
        missing = np.isnan(block[:, : self._groups[-1].columns.stop])
        any_missing = bool(missing.any())
        for group in self._groups:
            samples = block[:, group.columns]
            if any_missing or group.lost_since is not None:
                lost = np.asarray(missing[:, group.columns].any(axis=1))
                samples = np.where(lost[:, None], np.float32(np.nan), samples)
                events += self._losses(group, lost)
            events += self._of(group, group.engine.push(samples))
        self._position += len(block)
        return events

    def skip(self, samples: int) -> None:
        self._position += samples
        for each in (*(group.engine for group in self._groups), *filter(None, [self._force])):
            each.skip(samples)

    def new_site(self) -> None:
        for group in self._groups:
            group.engine.new_site()

    def restart_count(self) -> None:
        for group in self._groups:
            group.engine.restart_count()

    def finish(self) -> list[Event]:
        events: list[Event] = [*self._force.finish()] if self._force else []
        for group in self._groups:
            events += self._losses(group, np.zeros(1, bool)) + self._of(group, group.engine.finish())
        return events

    def _losses(self, group: _Group, lost: Mask) -> list[Event]:
        """Samples that one channel lacks are a gap for its group, and for no other."""
        gaps: list[Event] = []
        for edge in (self._position + np.flatnonzero(np.diff(lost, prepend=group.lost_since is not None))).tolist():
            if group.lost_since is not None:
                span_s, text = (group.lost_since / self._rate_hz, edge / self._rate_hz), "a channel lost samples"
                gaps.append(Notice("gap", *span_s, text, lost_to="analysis"))
            group.lost_since = edge if group.lost_since is None else None
        return self._of(group, gaps)

    def _of(self, group: _Group, events: list[Event]) -> list[Event]:
        if self._plain:
            return events
        told: list[Event] = []
        for event in events:
            if isinstance(event, Checkpoint):
                group.state = event.state
                told.append(Checkpoint(event.time_s, self._state()))
            elif isinstance(event, Final):
                group.final_s = event.time_s
                if (final_s := min(each.final_s for each in self._groups)) > self._final_s:
                    self._final_s = final_s
                    told.append(Final(final_s))
            else:
                told.append(group.as_the_whole_sees(event))
        self._told.note(told)
        return told

    def _state(self) -> EngineState:
        counters = [counters_of(group.state) for group in self._groups]
        last_units = (group.outer(each["next_unit"] - 1) for group, each in zip(self._groups, counters, strict=True))
        return {
            "groups": {group.name: group.state for group in self._groups},
            "next_unit": 1 + max(0, *last_units),
            "next_potential": len(self._groups) * max(each["next_potential"] for each in counters),
            "site": max(each["site"] for each in counters),
        }
