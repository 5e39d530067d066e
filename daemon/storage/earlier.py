"""The units that a capture starts with. It keeps its own copy, so a later edit of the earlier trial changes nothing."""

from dataclasses import dataclass, replace
from pathlib import Path

import msgspec
import numpy as np

from ...drivers.source import SourceInfo
from ...dsp.earlier import EarlierUnits
from ...dsp.settings import Settings
from ...errors import UserError
from ..codec import build, fields_of, pack, unpack
from .folder import EARLIER, replace_file

VERSION = 1
_BY_PLACE = 2  # channels. So few are of one electrode, whatever each file calls them


class DamagedUnits(UserError):
    """The capture's copy cannot be read."""


@dataclass(frozen=True)
class EarlierTrial:
    name: str
    units: EarlierUnits
    info: SourceInfo

    def _channels(self) -> dict[str, list[str]]:
        """Of each group that has units, those that were decomposed."""
        widths = {each.group: each.template.samples.shape[1] for each in self.units.units}
        return {group: [c.name for c in self.info.channels[self.info.groups[group]]][:n] for group, n in widths.items()}

    def fitted_to(self, info: SourceInfo, settings: Settings) -> EarlierUnits:
        """With the groups and channels of a later trial."""
        if settings.electrode and self.units.electrode not in (None, settings.electrode):
            raise UserError(f"The units of {self.name} are of {self.units.electrode} signal, not {settings.electrode}.")
        units, earlier = [], self._channels()
        alone = len(info.groups) == len(self.info.groups) == 1
        for group, columns in info.groups.items():
            names = [channel.name for channel in info.channels[columns]]
            names = names[:1] if settings.macro or settings.stimulus == "trigger" else names
            for old_group, old_names in earlier.items():
                if set(names) <= set(old_names) and len(set(old_names)) == len(old_names):
                    kept = [old_names.index(name) for name in names]
                elif names == old_names or (alone and len(names) == len(old_names) <= _BY_PLACE):
                    kept = list(range(len(names)))
                else:
                    continue
                for unit in (unit for unit in self.units.units if unit.group == old_group):
                    template = replace(unit.template, samples=np.ascontiguousarray(unit.template.samples[:, kept]))
                    units.append(replace(unit, group=group, template=template))
                del earlier[old_group]  # a number is given once
                break
        if not units:
            theirs, ours = self.info.analysed.naming, info.analysed.naming
            raise UserError(f"The units of {self.name} are of other channels: {theirs}, and not {ours}.")
        return replace(self.units, units=tuple(units))


def save_earlier(folder: Path, units: EarlierUnits) -> None:
    replace_file(folder / EARLIER, pack({"version": VERSION} | fields_of(units)))


def load_earlier(folder: Path) -> EarlierUnits | None:
    if not (path := folder / EARLIER).exists():
        return None
    try:
        if (stored := unpack(path.read_bytes()))["version"] > VERSION:
            raise UserError(f"A later version of myostream wrote {path}. Upgrade to go on with it.")
        return build(EarlierUnits, stored)
    except (ValueError, TypeError, KeyError, msgspec.ValidationError):
        raise DamagedUnits(f"{path} is damaged.") from None
