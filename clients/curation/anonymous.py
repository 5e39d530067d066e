"""A capture without the patient, and without any words that a person typed: people write names everywhere."""

import copy
import re
from dataclasses import replace
from pathlib import PureWindowsPath

from ...daemon.setup import NEW_COUNT, NEW_SITE
from ...dsp.clinical.anatomy import name_and_side, supply_of
from ...dsp.clinical.visits import is_asking
from ...dsp.events import Notice
from .capture import Capture
from .edits import Edit

LEFT_OUT = "(left out)"
_TYPED_SETTINGS = ("channels", "sheet")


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

    def notice(self, notice: Notice) -> Notice:
        if notice.kind == "muscle":
            return replace(notice, text=self.muscle(notice.text))
        if notice.kind == "marker":
            ours = is_asking(notice) or notice.text in (NEW_SITE, NEW_COUNT)
            return notice if ours else replace(notice, text=LEFT_OUT)
        # Other texts are the program's own, but those about a source or a folder quote its name, and more of it.
        quotes = notice.kind in ("warning", "alarm") and self._names.search(notice.text)
        return replace(notice, text=LEFT_OUT) if quotes else notice

    def edit(self, edit: Edit) -> Edit:
        if edit["kind"] in ("muscle", "visit"):
            return edit | {"name": self.muscle(edit["name"])}
        return edit | {"name": LEFT_OUT} if "name" in edit and edit["kind"] != "rating" else edit


def anonymous(capture: Capture) -> Capture:
    """A copy to report or export, and not to edit."""
    scrub, bare = _Scrubber(capture), copy.copy(capture)
    settings = capture.meta["settings"] | dict.fromkeys(_TYPED_SETTINGS)
    settings["muscle"] = scrub.muscle(settings.get("muscle") or "") or None
    if settings.get("stimulus") not in (None, "auto"):
        settings["stimulus"] = "a trigger"
    channels = tuple(replace(channel, name=f"EMG {k}") for k, channel in enumerate(capture.info.channels, 1))
    bare.patient = None
    bare.meta = capture.meta | {"source": LEFT_OUT, "reading": "", "settings": settings}
    bare.info = replace(capture.info, name=LEFT_OUT, channels=channels)
    bare.notices = [scrub.notice(notice) for notice in capture.notices]
    bare.edits = [scrub.edit(edit) for edit in capture.edits]
    bare.periods = [scrub.edit(edit) for edit in capture.periods]
    bare.traces = [scrub.edit(edit) for edit in capture.traces]
    bare.units = {
        number: replace(unit, measures={key: value for key, value in unit.measures.items() if key != "name"})
        for number, unit in capture.units.items()
    }
    return bare
