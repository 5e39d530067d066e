"""What was recorded, with what settings and calibration, and what is missing from it."""

from datetime import datetime

from ... import __version__
from ...dsp.engine import NO_UNIT_YET
from ...dsp.events import Notice
from ...dsp.text import printable
from ..curation.capture import Capture
from ..labels import clock, counted, figure, title_of
from .blocks import Block, Heading, NewPage, facts, note, table
from .wording import folded, settings_text

_MAX_EVENTS = 100


def _local(moment: str) -> str:
    return f"{datetime.fromisoformat(moment).astimezone():%a %d %b %Y, %H:%M %Z}"


def _when(capture: Capture) -> tuple[str, str]:
    meta, wall = capture.meta, capture.wall_clock
    if wall and not capture.needle:
        return "Recorded", f"{wall.at(0):%a %d %b %Y, %H:%M} to {wall.at(meta['duration_s']):%a %d %b, %H:%M %Z}"
    return "Recorded" if meta["kind"] == "run" else "Analysed", _local(meta["started"])


def _standing(capture: Capture) -> list[Notice]:
    """An exam that starts at rest has no unit at first. That is nothing to warn of once it has some."""
    return [notice for notice in capture.notices if notice.text != NO_UNIT_YET or not capture.units]


def overview(capture: Capture) -> list[Block]:
    meta, gaps, patient = capture.meta, capture.gaps(), capture.patient
    lost_s = sum((gap.end_s or 0) - gap.time_s for gap in gaps)
    guessed = any(notice.kind == "electrode" for notice in capture.notices)
    details = (patient.id, "" if patient.age is None else f"{patient.age:g} years", patient.sex) if patient else ()
    muscles = [] if capture.needle else [title_of(muscle) for muscle in capture.muscles() if muscle.muscle]
    signal = f"{meta['electrode'] or 'unknown'} electrode{' (worked out)' * guessed}, {meta['rate_hz']:g} Hz"
    rows = [
        ("Patient", ", ".join(filter(None, details))),
        ("Notes", patient.notes if patient else ""),
        ("Muscle", "; ".join(muscles)),
        _when(capture),
        ("Length", clock(meta["duration_s"]) + " (still running, or not closed)" * (not meta["finished"])),
        ("Signal", f"{signal}, {capture.info.naming}"),
        ("Gaps", f"{len(gaps)}, {lost_s:.3f} s in all" if gaps else "none"),
        ("Alarms", sum(notice.kind == "alarm" for notice in capture.notices) or "none"),
        ("Warnings", sum(notice.kind == "warning" for notice in _standing(capture)) or "none"),
        ("Edits by the examiner", len(capture.log.edits) or "none"),
    ]
    caution = note("Research software, not a certified medical device. These are measurements, not a diagnosis.")
    return [caution, facts(row for row in rows if row[1])]


def details(capture: Capture) -> list[Block]:
    meta = capture.meta
    about = [
        ("Source", printable(meta["source"])),
        ("Capture", meta["capture"]),
        ("Version", f"analysis {meta['version']}, report {__version__}"),
    ]
    if meta.get("measured_rate_hz"):
        about.append(("Rate by the host's clock", f"{meta['measured_rate_hz']:.2f} Hz"))
    about += [
        (f"Calibration of {c.name}", f"{c.gain:g} counts in a mV" if c.calibrated else "none: amplitudes are in counts")
        for c in capture.info.channels[: capture.info.emg_count]
    ]
    for check in meta.get("calibrations", []):
        changes = ", ".join(f"{change:+.1f}%" for change in check["change_pct"])
        about.append(
            (
                f"Calibration at {_local(check['time'])}",
                ", ".join(figure(gain, 1) for gain in check["gain"])
                + " counts in a mV"
                + f" ({changes})" * bool(changes),
            )
        )
    about.append(("Settings", printable(settings_text(meta["settings"]))))
    blocks: list[Block] = [NewPage(), Heading("Settings and calibration"), facts(about), *_events(capture)]
    if capture.log.edits:
        edits = ((number, edit.describe(capture.moment)) for number, edit in enumerate(capture.log.edits, 1))
        blocks += [Heading("Edits"), table(["", "By the examiner"], edits)]
    return blocks


def _event_row(capture: Capture, alike: list[Notice]) -> list[str]:
    first, lengths = alike[0], [notice.end_s - notice.time_s for notice in alike if notice.end_s]
    kind, when = first.kind, capture.moment(first.time_s)
    length = f"{sum(lengths):.3f}" if lengths else "–"
    if len(alike) > 1:
        kind, when = counted(len(alike), first.kind), f"{when} to {capture.moment(alike[-1].time_s)}"
        length += " in all" * bool(lengths)
    return [kind, when, length, first.text]


def _events(capture: Capture) -> list[Block]:
    """Those that are not told elsewhere."""
    told = ("spasm", "site", "muscle")
    groups = folded([n for n in _standing(capture) if n.kind not in told and n.command in ("", "restart-count")])
    if not groups:
        return []
    # If they are too many, artefacts give way first, and then gaps.
    kept = sorted(groups, key=lambda group: (group[0].kind == "artifact", group[0].kind == "gap"))[:_MAX_EVENTS]
    rows = (_event_row(capture, group) for group in sorted(kept, key=lambda g: g[0].time_s))
    parts: list[Block] = [
        Heading("Gaps, markers, alarms and warnings"),
        table(["Kind", "Time", "Length s", "Text"], rows),
    ]
    return parts + [note("events.csv lists each of them.")] * (len(groups) > _MAX_EVENTS or any(g[1:] for g in groups))
