"""The report's small charts. Sizes are in pixels."""

import contextlib
import io
import math
from collections.abc import Iterator, Sequence

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ...dsp.arrays import F32, F64
from ...dsp.events import Waveform
from ...dsp.metrics.thresholds import ForceTrace
from ..labels import colour_of
from .blocks import Chart

GREY = "#777777"
_DPI = 96
_MOST_POINTS = 1400


@contextlib.contextmanager
def style() -> Iterator[None]:
    sizes = {"font.size": 5.5, "axes.linewidth": 0.4, "axes.labelpad": 1.5, "lines.linewidth": 0.8}
    ticks = {
        f"{axis}tick.major.{name}": size for axis in "xy" for name, size in (("size", 1.5), ("pad", 1), ("width", 0.4))
    }
    frame = {"axes.spines.top": False, "axes.spines.right": False, "axes.formatter.useoffset": False}
    plain_text = {"text.parse_math": False, "svg.fonttype": "none"}  # a group's name may hold a $
    with matplotlib.rc_context():
        matplotlib.rcdefaults()  # a user's own settings must not change a report
        matplotlib.rcParams.update({**sizes, **ticks, **frame, **plain_text, "svg.hashsalt": "myostream"})  # pyright: ignore
        yield


def new_figure(width: int, height: int) -> Figure:
    return Figure(figsize=(width / _DPI, height / _DPI), dpi=_DPI)


def add_axes(figure: Figure, left: float, top: float, width: float, height: float) -> Axes:
    across, down = figure.bbox.size
    return figure.add_axes((left / across, 1 - (top + height) / down, width / across, height / down))


def finished(figure: Figure) -> Chart:
    svg = io.StringIO()
    figure.savefig(svg, format="svg", transparent=True, metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return Chart("<svg" + svg.getvalue().partition("<svg")[2], round(figure.bbox.width))


def _plot(width: int, height: int, across: str, up: str, left: int = 34) -> tuple[Figure, Axes]:
    figure = new_figure(width, height)
    axes = add_axes(figure, left, 4, width - left - 7, height - 24)
    axes.set(xlabel=across, ylabel=up)
    axes.xaxis.set_major_locator(MaxNLocator(max(4, width // 60), steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_locator(MaxNLocator(max(3, height // 40), steps=[1, 2, 5, 10]))
    return figure, axes


def within(wave: Waveform, span_ms: tuple[float, float]) -> tuple[F64, F32]:
    """The times and samples of a part, as many as can be drawn."""
    ms = wave.start_ms + 1000 * np.arange(len(wave.samples)) / wave.rate_hz
    inside = np.flatnonzero((ms >= span_ms[0]) & (ms <= span_ms[1]))
    inside = inside[:: 1 + len(inside) // _MOST_POINTS]
    return ms[inside], wave.samples[inside]


def waves(
    wave: Waveform,
    span_ms: tuple[float, float],
    colours: Sequence[str],
    unit: str,
    *,
    markers_ms: Sequence[float] = (),
    width: int = 136,
    negative_up: bool | None = False,
    scale: float | None = None,
) -> Chart:
    """Every column of a waveform; the last colour serves the rest. `scale` is the size that fills the height."""
    figure, axes = _plot(width, 88, "ms", unit)
    ms, samples = within(wave, span_ms)
    for k, column in enumerate(samples.T):
        axes.plot(ms, column, colours[min(k, len(colours) - 1)], lw=0.3 if samples.shape[1] > 8 else 0.8, zorder=-k)
    for at_ms in markers_ms:
        axes.axvline(at_ms, color="#999999", lw=0.5)
    axes.set_xlim(*span_ms)
    if scale and samples.size:
        middle = float(samples.max() + samples.min()) / 2
        axes.set_ylim(middle - 0.55 * scale, middle + 0.55 * scale)
    axes.yaxis.set_inverted(bool(negative_up))
    return finished(figure)


def trace(signal: F32, seconds: float, unit: str, negative_up: bool | None) -> Chart:
    """One channel across the page. Each column of pixels keeps its peaks."""
    figure, axes = _plot(700, 110, "ms", unit)
    edges = np.unique(np.arange(_MOST_POINTS) * len(signal) // _MOST_POINTS)
    peaks = np.column_stack([np.fmin.reduceat(signal, edges), np.fmax.reduceat(signal, edges)]).ravel()
    axes.plot(edges.repeat(2) * 1000 * seconds / len(signal), peaks, "black", lw=0.4)
    axes.set_xlim(0, 1000 * seconds)
    axes.yaxis.set_inverted(bool(negative_up))
    return finished(figure)


def histogram(counts: Sequence[int], bin_size: float, unit: str, colour: str) -> Chart:
    figure, axes = _plot(140, 60, unit, "")
    axes.stairs(counts, bin_size * np.arange(len(counts) + 1), fill=True, color=colour)
    axes.set(xlim=(0, bin_size * len(counts)), ylim=(0, max(*counts, 1)))
    return finished(figure)


def train(times_s: F64, rates_hz: F64 | None, duration_s: float, colour: str) -> Chart:
    """A tick for each discharge, under the instantaneous rate."""
    figure, axes = _plot(270, 70, "s", "Hz")
    top_hz, step = 25 if rates_hz is None else max(25, math.ceil(np.nanmax(rates_hz))), 1 + len(times_s) // 600
    axes.vlines(times_s[::step], 0, top_hz / 6, colour, lw=0.4)
    if rates_hz is not None:
        axes.plot(times_s[::step], rates_hz[::step], "black", lw=0.6)
    axes.set(xlim=(0, duration_s), ylim=(0, top_hz))
    return finished(figure)


def force(trace: ForceTrace, trains: Sequence[tuple[F64, str]]) -> Chart:
    """Over a raster of trains, each with its colour."""
    figure, axes = _plot(700, 200, "s", trace.unit, left=40)
    raster, step = axes.twinx(), 1 + len(trace.values) // _MOST_POINTS
    for row, (times_s, colour) in enumerate(trains):
        raster.plot(times_s, np.full(len(times_s), row), "|", color=colour, markersize=4, markeredgewidth=0.4)
    raster.set_axis_off()
    axes.plot(trace.times_s[::step], trace.values[::step], "black")
    axes.set(xlim=(0, trace.times_s[-1]), zorder=1)
    return finished(figure)


def cloud(points: Sequence[tuple[float, float]]) -> Chart:
    """Amplitude a turn against turns a second, a point a second."""
    figure, axes = _plot(270, 130, "Turns a second", "µV a turn")
    turns, sizes = np.transpose(points)
    axes.plot(turns, sizes, "k.", markersize=2.5)
    axes.set(xlim=(0, max(500, 1.1 * turns.max())), ylim=(0, max(1000, 1.1 * sizes.max())))
    return finished(figure)


def count_against_size(points: Sequence[tuple[int, float, int, bool]], size_label: str) -> Chart:
    """Each point is a unit, its size, its discharges and whether it is valid."""
    figure, axes = _plot(490, 180, size_label, "Discharges", left=46)
    for unit, size, count, valid in points:
        axes.plot(size, count, "o", markersize=4, color=colour_of(unit), fillstyle="full" if valid else "none")
        axes.annotate(str(unit), (size, count), (3, -1.5), textcoords="offset points")
    axes.set(yscale="log", xlim=(0, 1.08 * max(point[1] for point in points)), ylim=(1, 2 * max(p[2] for p in points)))
    axes.yaxis.set_major_formatter("{x:,.0f}")
    axes.minorticks_off()
    return finished(figure)
