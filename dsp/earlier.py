"""The units of an earlier trial, which a later one starts with."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Protocol, Self

from .events import UnitUpdate, Waveform
from .settings import Electrode

_LEAST_ACCURACY = 0.8  # a worse train is a mixture, whose blurred template many a unit resembles


class Analysed(Protocol):
    """A result or a capture."""

    @property
    def units(self) -> Mapping[int, UnitUpdate]: ...

    @property
    def electrode(self) -> Electrode | None: ...

    @property
    def earlier(self) -> "EarlierUnits | None": ...


@dataclass(frozen=True, slots=True)
class EarlierUnit:
    unit: int
    template: Waveform
    group: str = ""
    origin: str = ""  # the id of the capture that first found it


@dataclass(frozen=True, slots=True)
class EarlierUnits:
    units: tuple[EarlierUnit, ...]
    next_unit: int  # above every number that the earlier trials gave
    electrode: Electrode | None

    @classmethod
    def of(cls, trial: Analysed, origin: str = "") -> Self:
        """Its motor units, and those that it started with and did not find."""
        earlier = trial.earlier  # a capture reads it from disk
        units = {each.unit: each for each in earlier.units} if earlier else {}
        for number, unit in trial.units.items():
            if unit.kind == "motor_unit" and unit.template and (unit.accuracy or 0) >= _LEAST_ACCURACY:
                first = units[number].origin if number in units else origin
                units[number] = EarlierUnit(number, unit.template, unit.group, first)
        next_unit = max(earlier.next_unit if earlier else 1, 1 + max(trial.units, default=0))
        return cls(tuple(units.values()), next_unit, trial.electrode)

    def check(self, channels: int, electrode: Electrode | None) -> None:
        if electrode and self.electrode not in (None, electrode):
            raise ValueError(f"The earlier units are of {self.electrode} signal, not {electrode}.")
        if len({each.group for each in self.units}) > 1:
            raise ValueError("The earlier units are of several groups of channels. Use `myostream analyze`.")
        if widths := {each.template.samples.shape[1] for each in self.units} - {channels}:
            raise ValueError(f"The earlier units are of {widths.pop()} channels, not {channels}.")

    def numbered_from_one(self, group: str) -> Self:
        """Those of one group."""
        own = [each for each in self.units if each.group == group]
        units = tuple(replace(each, unit=number) for number, each in enumerate(own, 1))
        return replace(self, units=units, next_unit=len(units) + 1)
