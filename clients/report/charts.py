"""The report's drawings, as inline SVG."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from ...dsp.arrays import F32, F64
from ...dsp.events import Waveform
from ..labels import clock, colour_of
from .html import Html, tag


def svg(width: float, height: float, label: str, *parts: Html) -> Html:
    return tag("svg", *parts, viewBox=f"0 0 {width} {height}", width=width, height=height, role="img", aria_label=label)


def text(x: float, y: float, words: str, anchor: str = "start") -> Html:
    return tag("text", words, x=f"{x:.1f}", y=f"{y:.1f}", text_anchor=anchor, font_size=9)


def path(commands: Iterable[str], colour: str, width: float = 1.0) -> Html:
    return tag("path", d="".join(commands), stroke=colour, stroke_width=width, fill="none")


def line(x: F64, y: F64 | F32, colour: str, width: float = 1.0) -> Html:
    return path(
        (f"{'L' if k else 'M'}{a:.1f} {b:.1f}" for k, (a, b) in enumerate(zip(x.tolist(), y.tolist(), strict=True))),
        colour,
        width,
    )


def round_step(limit: float) -> float:
    """The largest of 1, 2, 5, 10 and so on that does not pass `limit`."""
    power = 10 ** math.floor(math.log10(max(limit, 1e-12)))
    return power * max(m for m in (1, 2, 5) if m * power <= max(limit, 1e-12) * 1.0001)


def waves(
    wave: Waveform,
    span_ms: tuple[float, float],
    colour: str,
    unit: str,
    lines_ms: Sequence[float] = (),
    width: int = 170,
    negative_up: bool | None = False,
    scale: float | None = None,
) -> Html:
    """Every column of a waveform, with scale bars and vertical markers. `scale` is the size that fills the height."""
    ms = wave.start_ms + 1000 * np.arange(len(wave.samples)) / wave.rate_hz
    inside = (ms >= span_ms[0]) & (ms <= span_ms[1])
    if not inside.any():
        return Html("")
    step = max(1, int(inside.sum()) // (4 * width))
    ms, samples = ms[inside][::step], wave.samples[inside][::step] * (-1 if negative_up else 1)
    across = (width - 4) / (span_ms[1] - span_ms[0])
    size, many = scale or float(np.ptp(samples)) or 1.0, samples.shape[1] > 2
    top = float(samples.max() + samples.min() + size) / 2
    x = 2 + (ms - span_ms[0]) * across
    parts = [path([f"M{2 + (at - span_ms[0]) * across:.1f} 0v62" for at in lines_ms], "#999", 0.6)]
    parts += [
        line(x, 3 + (top - column) * 56 / size, "#777" if k and not many else colour, 0.4 if many else 1.2)
        for k, column in enumerate(samples.T)
    ]
    bar_ms, bar = round_step((span_ms[1] - span_ms[0]) / 4), round_step(size / 2)
    parts += [
        path([f"M2 {70 - bar * 56 / size:.1f}V70h{bar_ms * across:.1f}"], "#000"),
        text(6 + bar_ms * across, 73, f"{bar_ms:g} ms, {bar:g} {unit}"),
    ]
    return svg(width, 76, "potential", *parts)


def trace(signal: F32, seconds: float, unit: str, negative_up: bool | None) -> Html:
    """One channel across the page, with scale bars. Each column of pixels keeps its peaks."""
    width, height, columns = 700, 80, min(1400, len(signal))
    signal = np.nan_to_num(signal) * (-1 if negative_up else 1)
    edges = np.arange(columns) * len(signal) // columns
    peaks = np.column_stack([np.minimum.reduceat(signal, edges), np.maximum.reduceat(signal, edges)]).ravel()
    size = float(np.ptp(peaks)) or 1.0
    x = np.repeat(np.arange(columns) * width / columns, 2)
    bar_ms, bar = round_step(100 * seconds), round_step(size / 2)
    across = bar_ms / 1000 / seconds * width
    return svg(
        width,
        height + 16,
        "trace",
        line(x, 2 + (peaks.max() - peaks) * height / size, "#000", 0.5),
        path([f"M1 {height + 11 - bar * height / size:.1f}V{height + 11}h{across:.1f}"], "#000"),
        text(5 + across, height + 14, f"{bar_ms:g} ms, {bar:g} {unit}"),
    )


def histogram(counts: Sequence[int], bin_size: float, unit: str, colour: str) -> Html:
    step, top = 130 / len(counts), max(max(counts), 1)
    bars = path(
        (f"M{4 + (k + 0.5) * step:.1f} 36v{-34 * count / top:.1f}" for k, count in enumerate(counts) if count),
        colour,
        step,
    )
    end = len(counts) * bin_size
    labels = text(2, 47, "0"), text(69, 47, f"{end / 2:g}", "middle"), text(138, 47, f"{end:g} {unit}", "end")
    return svg(140, 50, "histogram", bars, path(["M4 36h130"], "#000", 0.6), *labels)


def train(times_s: F64, rates_hz: F64 | None, duration_s: float, colour: str) -> Html:
    """Discharge ticks under the instantaneous rate, from 0 to 25 Hz or more."""
    x = 30 + times_s * 300 / duration_s
    parts = [
        path((f"M{at:.1f} 30v7" for at in np.unique(x.round(1)).tolist()), colour, 0.5),
        text(30, 47, "0"),
        text(330, 47, clock(duration_s), "end"),
    ]
    if rates_hz is not None:
        top, step = max(25, math.ceil(np.nanmax(rates_hz))), max(1, len(x) // 600)
        parts += [
            line(x[::step], 29 - rates_hz[::step] * 27 / top, "#000", 0.8),
            text(27, 9, f"{top} Hz", "end"),
            text(27, 30, "0", "end"),
            path(["M30 2v27"], "#999", 0.6),
        ]
    return svg(334, 50, "firing", *parts)


def cloud(points: Sequence[tuple[float, float]]) -> Html:
    """Amplitude a turn against turns a second, a point a second."""
    right, top = (
        max(least, 2 * round_step(max(values)))
        for least, values in zip((500, 1000), zip(*points, strict=True), strict=True)
    )
    right, top = (
        limit * (1.25 if max(v) > limit else 1)
        for limit, v in zip((right, top), zip(*points, strict=True), strict=True)
    )
    dots = path((f"M{44 + 200 * x / right:.1f} {92 - 84 * y / top:.1f}h2" for x, y in points), "#000", 2)
    labels = text(41, 12, f"{top:g}", "end"), text(41, 24, "µV/turn", "end"), text(44, 103, "0")
    return svg(
        250, 106, "turns", dots, path(["M44 6V92h202"], "#999"), *labels, text(246, 103, f"{right:g} turns/s", "end")
    )


def count_against_size(points: Sequence[tuple[int, float, int, bool]], size_label: str) -> Html:
    """Each point is a unit, its size, its discharges and whether it is valid. The counts are on a log scale."""
    left, bottom, width, height = 58, 150, 400, 140
    step = round_step(max(size for _, size, _, _ in points) / 4)
    right = step * math.ceil(1.05 * max(size for _, size, _, _ in points) / step)
    decades = math.floor(math.log10(max(count for _, _, count, _ in points))) + 1
    parts = [path([f"M{left} {bottom - height}V{bottom}h{width}"], "#000", 0.6)]
    for decade in range(decades + 1):
        y = bottom - height * decade / decades
        parts += [path([f"M{left} {y:.1f}h{width}"], "#ddd", 0.5), text(left - 4, y + 3, f"{10**decade:,}", "end")]
    for size in np.arange(0, right + step / 2, step).tolist():
        parts.append(text(left + width * size / right, bottom + 11, f"{size:g}", "middle"))
    for unit, size, count, valid in points:
        x, y = left + width * size / right, bottom - height * math.log10(count) / decades
        colour = colour_of(unit)
        parts.append(tag("circle", cx=f"{x:.1f}", cy=f"{y:.1f}", r=3, fill=colour if valid else "#fff", stroke=colour))
        parts.append(text(x + 5, y + 3, str(unit)))
    parts += [text(left + width / 2, bottom + 23, size_label, "middle"), text(left + 4, 7, "Discharges")]
    return svg(left + width + 30, bottom + 27, "count against size", *parts)


def unit_label(unit: int, name: str | None) -> Html:
    return tag("span", tag("i", style=f"background:{colour_of(unit)}"), f"{unit} {name or ''}".strip(), class_="unit")
