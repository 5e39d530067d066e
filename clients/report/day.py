"""The first page of a surface capture: every unit and every event on one axis of time."""

from collections.abc import Iterable

import numpy as np

from ...dsp.arrays import F64
from ...dsp.events import Notice, Waveform
from ..curation.capture import Capture
from ..labels import clock, colour_of, figure
from .charts import line, path, svg, text
from .exam import size_unit
from .html import Html, note, table, tag
from .options import ReportOptions
from .times import moment, ticks

_LEFT, _PLOT, _WIDTH = 214, 480, 720
_SHAPE_LEFT, _SHAPE_WIDTH = 66, 48
_COLUMNS = 240
_EVENT_ROW = 14
_MAX_UNITS, _MAX_ALARMS = 20, 8
_SHAPE_MS = (-10, 15)
_UNSURE = "#aaa"


def ranked_units(capture: Capture) -> list[int]:
    """Motor units: the valid ones by number, then the others, most active first."""
    units = [update for update in capture.units.values() if update.kind == "motor_unit"]
    others = sorted((u.unit for u in units if not u.valid), key=lambda unit: -len(capture.trains[unit]))
    return [u.unit for u in units if u.valid] + others


def _shape(template: Waveform | None, top: float, height: float, colour: str, options: ReportOptions) -> list[Html]:
    """Each channel at one scale, all but the first in grey."""
    if template is None:
        return []
    ms = template.start_ms + 1000 * np.arange(len(template.samples)) / template.rate_hz
    inside = np.flatnonzero((ms >= _SHAPE_MS[0]) & (ms <= _SHAPE_MS[1]))
    samples = template.samples[inside] * (-1 if options.negative_up else 1)
    x = _SHAPE_LEFT + np.linspace(0, _SHAPE_WIDTH, len(inside))
    y = top + 2 + (samples.max() - samples) * (height - 4) / (float(np.ptp(samples)) or 1)
    return [line(x, y[:, k], "#777" if k else colour, 0.9) for k in reversed(range(samples.shape[1]))]


def _spans(spans: Iterable[tuple[float, float]], y: float, colour: str, height: float, duration_s: float) -> Html:
    across = _PLOT / duration_s
    bars = {f"M{_LEFT + a * across:.1f} {y:.1f}h{max(0.7, (min(b, duration_s) - a) * across):.1f}" for a, b in spans}
    return path(sorted(bars), colour, height)


def _unsure(capture: Capture, unit: int, times_s: F64) -> np.ndarray:
    """Which of some times lie where a unit was not valid. A period with too few discharges goes by the whole."""
    whole = capture.units[unit].valid or capture.units[unit].kind == "heart"
    differing = [v for v in capture.validity if v.unit == unit and v.accuracy is not None and v.valid != whole]
    edges = np.ravel([(v.time_s, v.end_s) for v in differing if unit not in capture.edited])
    return (np.searchsorted(edges, times_s) % 2 == 1) == whole


def _unit_row(capture: Capture, unit: int, top: float, height: float, options: ReportOptions) -> list[Html]:
    update, measures, duration_s = capture.units[unit], capture.measures(unit), capture.meta["duration_s"]
    heart, colour, bottom = update.kind == "heart", colour_of(unit), top + height - 2
    edges = np.linspace(0, duration_s, _COLUMNS + 1)
    unseen = capture.unseen(unit)
    rates = np.diff(capture.trains[unit].searchsorted(edges)) / (duration_s / _COLUMNS)
    unsure = _unsure(capture, unit, edges[:-1] + duration_s / _COLUMNS / 2)
    if heart:
        about = "subtracted", f"{figure(60 * (measures['rate_hz'] or measures['median_rate_hz'] or 0))} a minute"
    else:
        rate = f"{measures['rate_hz']:.1f} Hz" if measures["rate_hz"] else "sporadic"
        about = (
            f"{figure(measures.get('amplitude'))} {size_unit(capture)}",
            f"{rate}, {figure(measures['duty_pct'])}% ON",
        )
    name = "Heart" if heart else f"Unit {unit} {measures.get('name') or ''}"[:12]
    middle = top + height / 2
    parts = [text(0, middle - 1, name), text(0, middle + 8, "" if heart or update.valid else "not valid")]
    parts += [text(120, middle - 1, about[0]), text(120, middle + 8, about[1])]
    parts += _shape(None if heart else update.template, top, height, colour, options)
    parts.append(
        _spans(
            [(a, b) for a, b in unseen.tolist() if b - a > duration_s / _PLOT],
            middle,
            "#f0f0f0",
            height - 2,
            duration_s,
        )
    )
    middles = _LEFT + (np.arange(_COLUMNS) + 0.5) * _PLOT / _COLUMNS
    heights = np.maximum(0.8, (height - 5) * rates / (rates.max() or 1))
    for shown, shade in ((~unsure, colour), (unsure, _UNSURE)):
        bars = (f"M{middles[k]:.1f} {bottom:.1f}v{-heights[k]:.1f}" for k in np.flatnonzero(shown & (rates > 0)))
        parts.append(path(bars, shade, _PLOT / _COLUMNS))
    parts += [
        path([f"M0 {top + height - 1:.1f}H{_LEFT + _PLOT}"], "#ddd", 0.5),
        text(_LEFT + _PLOT + 3, top + 10, f"{rates.max():.2g}"),
    ]
    return parts


def _event_lanes(capture: Capture) -> dict[str, tuple[list[Notice], str]]:
    def of(kind: str) -> list[Notice]:
        return [notice for notice in capture.notices if notice.kind == kind]

    lanes = {"Spasms": (of("spasm"), "#000")}
    for number in range(1, len(capture.info.channels) + 1):
        lanes[f"Lead {number} off"] = ([n for n in of("alarm") if n.channel == number], "#c0392b")
    lanes["Gaps"] = (of("gap") + of("pause"), "#c0392b")
    rarer = {
        "Other alarms": ([n for n in of("alarm") if not n.channel], "#c0392b"),
        "Artifacts": (of("artifact"), "#777"),
    }
    return lanes | {name: lane for name, lane in rarer.items() if lane[0]}


def _marks(capture: Capture, top: float) -> list[Html]:
    """Markers and marked periods, with as many of their texts as have room."""
    duration_s = capture.meta["duration_s"]
    marks = [(n.time_s, n.time_s, n.text) for n in capture.notices if n.kind == "marker"]
    marks += [(period["start_s"], period["end_s"], period["name"]) for period in capture.periods]
    parts, free = [text(_LEFT - 6, top + 10, "Markers" if marks else "Markers: none", "end")], 0.0
    parts.append(_spans([mark[:2] for mark in marks], top + 7, "#3F8FD2", 9, duration_s))
    for start_s, _, words in sorted(marks):
        x = _LEFT + start_s * _PLOT / duration_s
        if x >= free:
            parts.append(text(min(x, _WIDTH - 5.2 * len(words[:24])), top + 22, words[:24]))
            free = x + 5.2 * len(words[:24]) + 6
    return parts


def _chart(capture: Capture, units: list[int], options: ReportOptions) -> Html:
    duration_s, height = capture.meta["duration_s"], 34 if len(units) <= 12 else 24
    parts, top = [text(_WIDTH - 4, 8, "Top, Hz", "end")], 10.0
    for unit in units:
        parts += _unit_row(capture, unit, top, height, options)
        top += height
    for name, (notices, colour) in _event_lanes(capture).items():
        parts.append(text(_LEFT - 6, top + 10, name if notices else f"{name}: none", "end"))
        parts.append(_spans([(n.time_s, capture.end_of(n)) for n in notices], top + 7, colour, 9, duration_s))
        top += _EVENT_ROW
    parts += _marks(capture, top)
    top += 2 * _EVENT_ROW
    axis = [(_LEFT + at * _PLOT / duration_s, label) for at, label in ticks(capture, 9)]
    grid = path((f"M{x:.1f} 10V{top + 3:.1f}" for x, _ in axis), "#ddd", 0.5)
    parts += [path([f"M{_LEFT} {top:.1f}h{_PLOT}"], "#000", 0.6), *(text(x, top + 13, t, "middle") for x, t in axis)]
    zone = f"Clock time, {capture.wall_clock.at(0):%Z}" if capture.wall_clock else "Time from the start"
    return svg(_WIDTH, top + 17, "timeline", grid, *parts, text(_LEFT - 24, top + 13, zone, "end"))


def alarms(capture: Capture) -> list[Html]:
    found = [notice for notice in capture.notices if notice.kind == "alarm"]
    longest = sorted(found, key=lambda n: n.time_s - capture.end_of(n))[:_MAX_ALARMS]
    rows = (
        (
            moment(capture, n.time_s),
            "not ended" if n.end_s is None else moment(capture, n.end_s),
            clock(round(capture.end_of(n) - n.time_s)),
            n.text,
        )
        for n in sorted(longest, key=lambda n: n.time_s)
    )
    more = [note(f"The {_MAX_ALARMS} longest of {len(found)}. events.csv has them all.")] * (len(found) > _MAX_ALARMS)
    return (
        [tag("h2", "Alarms"), table(["From", "To", "Length", "What was wrong"], rows, "alarms"), *more] if found else []
    )


def chart_section(capture: Capture, options: ReportOptions) -> Html:
    units = ranked_units(capture)
    hearts = [unit for unit, update in capture.units.items() if update.kind == "heart"]
    words = (
        "Bars show each unit's discharges a second, scaled to its own top. They are grey where it was not valid. In a "
        "shaded stretch its lead was off, or no signal was analysed. "
        f"Shapes span {_SHAPE_MS[1] - _SHAPE_MS[0]} ms, with further channels in grey. {options.upward}"
    )
    if len(units) > _MAX_UNITS:
        words += f" The tables have {len(units) - _MAX_UNITS} more units."
    chart = _chart(capture, units[:_MAX_UNITS] + hearts, options) if capture.meta["duration_s"] else Html("")
    return tag("section", tag("h2", "The recording"), chart, note(words))
