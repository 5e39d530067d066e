"""Which of a source's channels are taken, and what for. They are put in order: EMG by group, force, and the rest."""

import re
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from ..dsp.settings import MAX_CHANNELS
from ..errors import UserError
from .source import Channel, Role, SourceInfo, SourceOptions

_LISTED = 12
_UNIT = re.compile(r"\s*[(\[]([^()\[\]]{1,8})[)\]]$")  # as in Force (N)


class Choice(NamedTuple):
    column: int  # of the source
    role: Role = "emg"
    group: str = ""

    def applied_to(self, channel: Channel) -> Channel:
        if self.role == "force" and channel.calibrated:  # a transducer gives volts, not µV
            channel = replace(channel, gain=1000 * channel.gain, calibrated=False, unit="V")
        named = _UNIT.search(channel.name) if self.role == "force" else None
        unit = "" if self.role == "emg" or channel.calibrated else channel.unit or (named[1] if named else "")
        return replace(channel, role=self.role, group=self.group, unit=unit)


def _listing(names: Sequence[str]) -> str:
    """The first few channels, with those that are named EMG before the others, and the last."""
    ranked = sorted(range(len(names)), key=lambda k: "emg" not in names[k].lower())
    count = min(4 * _LISTED, _LISTED + sum("emg" in name.lower() for name in names))
    shown = sorted({*ranked[:count], len(names) - 1})
    listing = ", ".join(f"{k + 1} ({textwrap.shorten(names[k], 100)})" for k in shown)
    return listing + f", and {len(names) - len(shown)} more" * (len(shown) < len(names))


def find_channels(source: str, names: Sequence[str], words: Sequence[str], flag: str) -> list[int]:
    """Each word is a name, a number from 1, or a range of numbers such as 5-8."""
    found: list[int] = []
    for word in words:
        wanted = word.strip().lower()
        matches = [k for k, name in enumerate(names) if name.strip().lower() == wanted]
        matches = matches or [k for k, name in enumerate(names) if _UNIT.sub("", name).lower() == wanted]
        numbers = re.fullmatch(r"(\d{1,9})(?:-(\d{1,9}))?", word)
        first, last = (int(numbers[1]), int(numbers[2] or numbers[1])) if numbers else (0, 0)
        if len(matches) == 1:
            found += matches
        elif 1 <= first <= last <= len(names):
            found += range(first - 1, last)
        else:
            raise UserError(f"{source} has no single channel {word!r}. Give {flag} from: {_listing(names)}.")
    return found


def usual_channels(source: str, names: Sequence[str], offered: Sequence[int]) -> list[int]:
    """The EMG among those offered, where the user has named none."""
    emg = [k for k in offered if "emg" in names[k].lower()]
    if len(offered) == 2 and emg and re.search("macro|surface|cannula", " ".join(names[k] for k in offered).lower()):
        return list(offered)
    if not 1 <= len(emg or offered) <= 2:  # more may well be of several muscles
        advice = f"Choose up to {MAX_CHANNELS} of one muscle with --channels, or of each with --group."
        raise UserError(f"{source} has {len(names)} channels: {_listing(names)}. {advice}")
    return emg or list(offered)


def _named_emg(source: str, names: Sequence[str], options: SourceOptions) -> list[Choice]:
    choices = []
    for group, words in options.groups or [("", options.channels)]:
        flag = f"--group {group}" if group else "--channels"
        columns = find_channels(source, names, words or (), flag)
        if words is not None and not 1 <= len(set(columns)) == len(columns) <= MAX_CHANNELS:
            raise UserError(f"{flag} takes from 1 to {MAX_CHANNELS} different channels.")
        choices += [Choice(column, "emg", group) for column in columns]
    return choices


def _one(source: str, names: Sequence[str], word: str | None, flag: str) -> list[int]:
    columns = find_channels(source, names, [] if word is None else [word], flag)
    if len(columns) > 1:
        raise UserError(f"{flag} takes one channel.")
    return columns


def _check_used_once(names: Sequence[str], choices: list[Choice]) -> None:
    uses: dict[int, str] = {}
    for column, role, group in choices:
        use = f"--{role}" if role != "emg" else f"--group {group}" if group else "--channels"
        if column in uses:
            raise UserError(f"Channel {names[column]} is in both {uses[column]} and {use}. Give it to one of them.")
        uses[column] = use


def select(
    source: str,
    names: Sequence[str],
    options: SourceOptions,
    usual: Callable[[list[int]], list[int]] | None = None,
    stated: Sequence[Choice] = (),
    extras: Sequence[int] = (),
) -> list[Choice]:
    """Where the user names no EMG, it is as the source has `stated`, or else what `usual` picks of the free columns."""
    everything = options.aux == ("all",)
    aux = [] if everything else find_channels(source, names, options.aux, "--aux")
    force = _one(source, names, options.force, "--force")
    trigger = _one(source, names, options.trigger, "--stimulus auto, or one")
    emg = _named_emg(source, names, options)
    if not emg and stated and not trigger:
        free = [choice for choice in stated if choice.column not in (*aux, *force)]
        emg = [choice for choice in free if choice.role == "emg"]
        force = force or [choice.column for choice in free if choice.role == "force"]
        aux = aux or [choice.column for choice in free if choice.role == "aux"]
    if not emg:
        free = [k for k in range(len(names)) if k not in (*aux, *force, *trigger, *extras)]
        emg = [Choice(column) for column in (usual(free) if usual else usual_channels(source, names, free))]
    if trigger:
        emg = [choice for choice in emg if choice.column not in trigger] + [Choice(trigger[0])]
        if len(emg) != 2:
            listing = _listing(names)
            raise UserError(f"A trigger goes with one other channel. Choose it with --channels from: {listing}.")
    choices = emg + [Choice(column, "force") for column in force]
    aux = sorted(set(range(len(names))) - {*extras, *(choice.column for choice in choices)}) if everything else aux
    choices += [Choice(column, "aux") for column in dict.fromkeys(aux) if column not in force]
    _check_used_once(names, choices)
    return choices


def with_gain(info: SourceInfo, gain: Sequence[float] | None) -> SourceInfo:
    """The description with the user's calibration, which is in the source's own units to a mV.

    One gain for all holds for the auxiliary channels too, as for the rest of a grid, unless they have another unit.
    """
    if gain is None:
        return info
    if len(gain) not in (1, info.emg_count):
        raise UserError(f"--gain takes one value, or one for each of the {info.emg_count} channels.")
    channels = list(info.channels)
    for k, channel in enumerate(channels):
        if channel.role == "emg" or (channel.role == "aux" and len(gain) == 1 and not channel.unit):
            per_mv = gain[k % len(gain)] * (1 if channel.calibrated else channel.gain)
            channels[k] = replace(channel, gain=per_mv, calibrated=True)
    return replace(info, channels=tuple(channels))


def selected(info: SourceInfo, choices: Sequence[Choice], gain: Sequence[float] | None) -> SourceInfo:
    channels = tuple(choice.applied_to(info.channels[choice.column]) for choice in choices)
    return with_gain(replace(info, channels=channels, extras=()), gain)
