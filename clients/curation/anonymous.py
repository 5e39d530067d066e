"""A capture without the patient, and without any words that a person typed: people write names everywhere."""

import re
from dataclasses import replace
from pathlib import PureWindowsPath

import msgspec

from ...daemon.storage.meta import stored_channels
from ...dsp.clinical.anatomy import name_and_side, supply_of
from ...dsp.events import Notice
from . import edits
from .capture import Capture

LEFT_OUT = "(left out)"


class _Scrubber:
    def __init__(self, capture: Capture) -> None:
        self._muscles: dict[str, str] = {}
        sources = [capture.meta["source"], *(file["source"] for file in capture.meta.get("files", ()))]
        # A Windows path is split at either kind of slash.
        names = {PureWindowsPath(path).stem for path in (*sources, capture.folder.resolve())}
        self._names = re.compile("|".join(rf"(?<!\w){re.escape(name)}(?!\w)" for name in names if name))

    def muscle(self, text: str) -> str:
        """A muscle of the routine exam keeps its name. Any other is numbered."""
        name, side = name_and_side(text)
        if not name or supply_of(name).nerve:
            return text
        return f"{side} {self._muscles.setdefault(name.casefold(), f'muscle {len(self._muscles) + 1}')}".strip()

    def group(self, name: str) -> str:
        return name and self.muscle(name)

    def notice(self, notice: Notice) -> Notice:
        if group := notice.group:
            text = self.group(group) + notice.text.removeprefix(group)
            notice = replace(notice, group=self.group(group), text=text)
        if notice.kind == "muscle":
            return replace(notice, text=self.muscle(notice.text))
        if notice.kind == "marker":
            return notice if notice.command else replace(notice, text=LEFT_OUT)
        # Other texts are the program's own, but those about a source or a folder quote its name, and more of it.
        quotes = notice.kind in ("warning", "alarm") and self._names.search(notice.text)
        return replace(notice, text=LEFT_OUT) if quotes else notice

    def edit(self, edit: edits.Edit) -> edits.Edit:
        match edit:
            case edits.SetMuscle():
                return msgspec.structs.replace(edit, name=self.muscle(edit.name))
            case edits.Grade():
                return msgspec.structs.replace(edit, muscle=self.muscle(edit.muscle))
            case edits.Rename() | edits.Period() | edits.Trace():
                return msgspec.structs.replace(edit, name=LEFT_OUT)
        return edit


class Anonymous(Capture):
    """A copy to report or export."""

    def __init__(self, capture: Capture) -> None:
        scrub, _ = _Scrubber(capture), capture.source  # the signal is found by names that are about to go
        vars(self).update(vars(capture))
        settings = capture.meta["settings"] | {
            "channels": None,
            "sheet": None,
            "group": None,
            "aux": None,
            "force": None,
            "units_from": None,
        }
        settings["muscle"] = scrub.muscle(settings.get("muscle") or "") or None
        if settings.get("stimulus") not in (None, "auto"):
            settings["stimulus"] = "a trigger"
        channels = tuple(
            replace(channel, name=f"{channel.role.upper()} {k}", group=scrub.group(channel.group))
            for k, channel in enumerate(capture.info.channels, 1)
        )
        self._units = {number: replace(unit, group=scrub.group(unit.group)) for number, unit in self._units.items()}
        self.activity = [replace(second, group=scrub.group(second.group)) for second in self.activity]
        self.patient, self.info = None, replace(capture.info, name=LEFT_OUT, channels=channels)
        self._meta = capture.meta | {"source": LEFT_OUT, "reading": "", "settings": settings}
        self._meta["channels"] = stored_channels(self.info)
        self._notices = [scrub.notice(notice) for notice in self._notices]
        self.log = edits.EditLog([scrub.edit(edit) for edit in capture.log.edits])
        self._apply_edits()
        for unit in self.units.values():
            unit.measures.pop("name", None)
