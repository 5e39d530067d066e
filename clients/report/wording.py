"""Settings and repeated events, in a reader's words."""

from collections.abc import Sequence

from ...daemon.storage.meta import StoredSettings
from ...dsp.events import Notice

_SETTINGS = {
    "rate": "Rate given as {:g} Hz",
    "channels": "Channels {}",
    "unit": "Values taken to be in {}",
    "gain": "Gain {} counts in a mV",
    "raw": "Read as headerless {}",
    "electrode": "Electrode given as {}",
    "spasms": "Leaving out spasms is {}",
    "macro": "The second channel is a macro electrode",
    "stimulus": "Stimuli found by: {}",
    "jitter_window": "Rolling jitter over {} discharges",
    "limits": "Jitter limits {} µs",
    "m_wave": "M-wave {:g} mV",
    "baud": "{} baud",
}
_FOLDED = 3  # events that are alike


def settings_text(settings: StoredSettings) -> str:
    said = [
        _SETTINGS[name].format(", ".join(map(str, value)) if isinstance(value, list | tuple) else value)
        for name, value in settings.items()
        if name in _SETTINGS and value
    ]
    return ". ".join([*said, *["Jitter was not estimated"] * (settings.get("jitter") is False)]) or "the defaults"


def folded(notices: Sequence[Notice]) -> list[list[Notice]]:
    """In time order, each alone, or with the others of its kind and text where they are many."""
    groups: dict[tuple[str, str], list[Notice]] = {}
    for notice in notices:
        groups.setdefault((notice.kind, notice.text), []).append(notice)
    rows = []
    for (kind, _), group in groups.items():
        rows += [group] if len(group) >= _FOLDED and kind != "marker" else [[notice] for notice in group]
    return sorted(rows, key=lambda row: row[0].time_s)
