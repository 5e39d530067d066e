"""The first page of a surface capture: every unit and every event on one axis of time."""

from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...dsp.arrays import F64, Mask
from ...dsp.events import Notice
from ..curation.capture import Capture
from ..labels import clock, colour_of, figure, shown
from . import charts
from .blocks import Block, Chart, Heading, note, paragraph, table
from .options import ReportOptions
from .times import ticks
from .units import size_unit

_LEFT, _PLOT, _WIDTH = 214, 450, 700  # pixels
_SHAPE_LEFT, _SHAPE_WIDTH = 50, 48
_COLUMNS = 240
_EVENT_ROW = 13
_MAX_UNITS, _MAX_ALARMS, _MAX_MARKS = 20, 8, 40
_SHAPE_MS = (-10, 15)
_UNSURE, _ALARM, _MARK = "#aaaaaa", "#c0392b", "#3F8FD2"

Mark = tuple[float, float, str]  # its start, its end and its words


def ranked_units(capture: Capture) -> list[int]:
    """Motor units: the valid ones by number, then the others, most active first."""
    units = [update for update in capture.units.values() if update.kind == "motor_unit"]
    others = sorted((u.unit for u in units if not u.valid), key=lambda unit: -len(capture.trains[unit]))
    return [u.unit for u in units if u.valid] + others


def _unsure(capture: Capture, unit: int, times_s: F64) -> Mask:
    """Which of some times lie where a unit was not valid. A period with too few discharges goes by the whole."""
    whole = capture.units[unit].valid or capture.units[unit].kind == "heart"
    differing = [v for v in capture.validity if v.unit == unit and v.accuracy is not None and v.valid != whole]
    edges = np.ravel([(v.time_s, v.end_s) for v in differing])
    return (np.searchsorted(edges, times_s) % 2 == 1) == whole


class _Timeline:
    """Rows on one axis of time. The other axis is in pixels, downward."""

    def __init__(self, capture: Capture, height: int) -> None:
        self._capture, self._duration_s, self.top = capture, capture.meta["duration_s"], 0.0
        self.figure: Figure = charts.new_figure(_WIDTH, height + 36)
        self.axes: Axes = charts.add_axes(self.figure, _LEFT, 12, _PLOT, height)
        self.axes.set(xlim=(0, self._duration_s), ylim=(height, 0), yticks=[])
        round_times = dict(ticks(capture, 8))
        self.axes.set_xticks(list(round_times), list(round_times.values()))
        self.axes.grid(axis="x", color="#dddddd", lw=0.4)
        self.axes.set_axisbelow(True)
        wall = None if capture.needle else capture.wall_clock
        self.axes.set_xlabel(f"Clock time, {wall.at(0):%Z}" if wall else "Time from the start")
        self.write(_WIDTH, -5, "Top, Hz", "right")

    def _time_at(self, x: float | F64) -> float | F64:
        return (x - _LEFT) * self._duration_s / _PLOT

    def write(self, x: float, y: float, words: str, align: str = "left") -> None:
        self.axes.text(float(self._time_at(x)), y, words, ha=align, va="center", size=6.5)

    def _spans(self, spans: Iterable[tuple[float, float]], height: float, colour: str) -> None:
        """Each is at least wide enough to be seen."""
        least_s = 0.7 * self._duration_s / _PLOT
        cells = {(round(a / least_s), max(1, round((min(b, self._duration_s) - a) / least_s))) for a, b in spans}
        bars = [(start * least_s, length * least_s) for start, length in sorted(cells)]
        self.axes.broken_barh(bars, (self.top + 2, height - 4), color=colour, lw=0)

    def _shape(self, unit: int, height: float, options: ReportOptions) -> None:
        if template := self._capture.units[unit].template:
            samples = charts.within(template, _SHAPE_MS)[1] * (-1 if options.negative_up else 1)
            x = self._time_at(_SHAPE_LEFT + np.linspace(0, _SHAPE_WIDTH, len(samples)))
            y = self.top + 2 + (samples.max() - samples) * (height - 4) / (float(np.ptp(samples)) or 1)
            for k, column in reversed(list(enumerate(y.T))):
                self.axes.plot(x, column, charts.GREY if k else colour_of(unit), lw=0.7, clip_on=False)

    def add_unit(self, unit: int, height: float, options: ReportOptions) -> None:
        capture, middle, bottom = self._capture, self.top + height / 2, self.top + height - 1
        update, measures = capture.units[unit], capture.measures(unit)
        if update.kind == "heart":
            name, about = (
                "Heart",
                f"subtracted\n{figure(60 * (measures['rate_hz'] or measures['median_rate_hz'] or 0))} a minute",
            )
        else:
            rate = f"{shown('rate_hz', measures['rate_hz'])} Hz" if measures["rate_hz"] else measures["firing"] or "few"
            size = f"{figure(measures.get('amplitude'))} {size_unit(capture)}"
            name = f"Unit {unit}" + f"\n{update.group[:12]}" * bool(update.group) + "\nnot valid" * (not update.valid)
            about = f"{size}\n{rate}, {shown('duty_pct', measures['duty_pct'])}% ON"
            self._shape(unit, height, options)
        self.write(0, middle, name)
        self.write(_SHAPE_LEFT + _SHAPE_WIDTH + 6, middle, about)
        self._spans(
            [(a, b) for a, b in capture.unseen(unit).tolist() if b - a > self._duration_s / _PLOT], height, "#f0f0f0"
        )
        edges = np.linspace(0, self._duration_s, _COLUMNS + 1)
        rates = np.diff(capture.trains[unit].searchsorted(edges)) / np.diff(edges)
        heights = np.maximum(0.8, (height - 5) * rates / (rates.max() or 1)) * (rates > 0)
        unsure = _unsure(capture, unit, (edges[1:] + edges[:-1]) / 2)
        for columns, colour in ((~unsure, colour_of(unit)), (unsure, _UNSURE)):
            self.axes.stairs(bottom - heights * columns, edges, baseline=bottom, fill=True, color=colour)
        self.axes.axhline(bottom, -_LEFT / _PLOT, color="#dddddd", lw=0.4, clip_on=False)
        self.write(_LEFT + _PLOT + 4, self.top + 7, figure(rates.max(), 1))
        self.top += height

    def add_events(self, name: str, spans: list[tuple[float, float]], colour: str) -> None:
        self.write(_LEFT - 6, self.top + _EVENT_ROW / 2, name if spans else f"{name}: none", "right")
        self._spans(spans, _EVENT_ROW, colour)
        self.top += _EVENT_ROW

    def add_marks(self, marks: list[Mark]) -> None:
        """Each has its number in the table below. Where they crowd, the first of them stands for all."""
        self.add_events("Markers", [mark[:2] for mark in marks], _MARK)
        free = 0.0
        for number, (start_s, _, _) in enumerate(marks, 1):
            if (x := _LEFT + start_s * _PLOT / self._duration_s) >= free:
                self.write(x, self.top + 5, str(number))
                free = x + 6 * len(str(number)) + 3


def _event_lanes(capture: Capture) -> dict[str, tuple[list[Notice], str]]:
    def of(kind: str) -> list[Notice]:
        return [notice for notice in capture.notices if notice.kind == kind]

    lanes = {"Spasms": (of("spasm"), "black")}
    for group, columns in capture.info.groups.items():
        for number in range(1, len(capture.info.channels[columns]) + 1):
            alarms = [n for n in of("alarm") if (n.group, n.channel) == (group, number)]
            if alarms or capture.info.emg_count <= 2:
                lanes[f"{group} lead {number} off" if group else f"Lead {number} off"] = (alarms, _ALARM)
    lanes["Gaps"] = (of("gap") + of("pause"), _ALARM)
    rarer = {
        "Other alarms": ([n for n in of("alarm") if not n.channel], _ALARM),
        "Artefacts": (of("artifact"), charts.GREY),
    }
    return lanes | {name: lane for name, lane in rarer.items() if lane[0]}


def _chart(capture: Capture, units: list[int], marks: list[Mark], options: ReportOptions) -> Chart:
    height, lanes = 34 if len(units) <= 12 else 24, _event_lanes(capture)
    timeline = _Timeline(capture, height * len(units) + _EVENT_ROW * (len(lanes) + 2))
    for unit in units:
        timeline.add_unit(unit, height, options)
    for name, (notices, colour) in lanes.items():
        timeline.add_events(name, [(notice.time_s, capture.end_of(notice)) for notice in notices], colour)
    timeline.add_marks(marks)
    return charts.finished(timeline.figure)


def _marks_table(capture: Capture, marks: list[Mark]) -> list[Block]:
    rows = (
        [number, capture.moment(start_s) + f" to {capture.moment(end_s)}" * (end_s > start_s), words]
        for number, (start_s, end_s, words) in enumerate(marks[:_MAX_MARKS], 1)
    )
    more = [note(f"The first {_MAX_MARKS} of {len(marks)}. events.csv has them all.")] * (len(marks) > _MAX_MARKS)
    return [Heading("Markers and periods", 3), table(["", "Time", "Text"], rows), *more] if marks else []


def alarms(capture: Capture) -> list[Block]:
    found = [notice for notice in capture.notices if notice.kind == "alarm"]
    longest = sorted(found, key=lambda n: n.time_s - capture.end_of(n))[:_MAX_ALARMS]
    rows = (
        (
            capture.moment(n.time_s),
            "not ended" if n.end_s is None else capture.moment(n.end_s),
            clock(round(capture.end_of(n) - n.time_s)),
            n.text,
        )
        for n in sorted(longest, key=lambda n: n.time_s)
    )
    more = [note(f"The {_MAX_ALARMS} longest of {len(found)}. events.csv has them all.")] * (len(found) > _MAX_ALARMS)
    return [Heading("Alarms"), table(["From", "To", "Length", "What was wrong"], rows), *more] if found else []


def chart_section(capture: Capture, options: ReportOptions) -> list[Block]:
    if not capture.meta["duration_s"]:
        return []
    units = ranked_units(capture)
    hearts = [unit for unit, update in capture.units.items() if update.kind == "heart"]
    marks = [(n.time_s, n.time_s, n.text) for n in capture.notices if n.kind == "marker" and not n.command]
    marks = sorted(marks + [(period.start_s, period.end_s, period.name) for period in capture.periods])
    words = (
        "Bars show each unit's discharges a second, scaled to its own top. They are grey where it was not valid. In a "
        "shaded stretch its lead was off, or no signal was analysed. "
        f"Shapes span {_SHAPE_MS[1] - _SHAPE_MS[0]} ms, with further channels in grey. {options.upward}"
    )
    if len(units) > _MAX_UNITS:
        words += f" The tables have {len(units) - _MAX_UNITS} more units."
    chart = _chart(capture, units[:_MAX_UNITS] + hearts, marks, options)
    return [Heading("The recording"), paragraph(chart), note(words), *_marks_table(capture, marks)]
