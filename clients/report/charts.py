"""The report's drawings, as inline SVG."""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from ...dsp.arrays import F32, F64
from ...dsp.events import Waveform
from ..labels import clock, colour_of
from .html import Html, tag

_WIDTH = 720


def _svg(width: float, height: float, label: str, *parts: Html) -> Html:
    return tag("svg", *parts, viewBox=f"0 0 {width} {height}", width=width, height=height, role="img", aria_label=label)


def _text(x: float, y: float, text: str, anchor: str = "start") -> Html:
    return tag("text", text, x=f"{x:.1f}", y=f"{y:.1f}", text_anchor=anchor, font_size=9)


def _path(commands: Iterable[str], colour: str, width: float = 1.0) -> Html:
    return tag("path", d="".join(commands), stroke=colour, stroke_width=width, fill="none")


def _line(x: F64, y: F64 | F32, colour: str, width: float = 1.0) -> Html:
    return _path(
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
    negative_up: bool = False,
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
    parts = [_path([f"M{2 + (at - span_ms[0]) * across:.1f} 0v62" for at in lines_ms], "#999", 0.6)]
    parts += [
        _line(x, 3 + (top - column) * 56 / size, "#777" if k and not many else colour, 0.4 if many else 1.2)
        for k, column in enumerate(samples.T)
    ]
    bar_ms, bar = round_step((span_ms[1] - span_ms[0]) / 4), round_step(size / 2)
    parts += [
        _path([f"M2 {70 - bar * 56 / size:.1f}V70h{bar_ms * across:.1f}"], "#000"),
        _text(6 + bar_ms * across, 73, f"{bar_ms:g} ms, {bar:g} {unit}"),
    ]
    return _svg(width, 76, "potential", *parts)


def histogram(counts: Sequence[int], bin_size: float, unit: str, colour: str) -> Html:
    step, top = 130 / len(counts), max(max(counts), 1)
    bars = _path(
        (f"M{4 + (k + 0.5) * step:.1f} 36v{-34 * count / top:.1f}" for k, count in enumerate(counts) if count),
        colour,
        step,
    )
    end = len(counts) * bin_size
    labels = _text(2, 47, "0"), _text(69, 47, f"{end / 2:g}", "middle"), _text(138, 47, f"{end:g} {unit}", "end")
    return _svg(140, 50, "histogram", bars, _path(["M4 36h130"], "#000", 0.6), *labels)


def train(times_s: F64, rates_hz: F64 | None, duration_s: float, colour: str) -> Html:
    """Discharge ticks under the instantaneous rate, from 0 to 25 Hz or more."""
    x = 30 + times_s * 300 / duration_s
    parts = [
        _path((f"M{at:.1f} 30v7" for at in np.unique(x.round(1)).tolist()), colour, 0.5),
        _text(30, 47, "0"),
        _text(330, 47, clock(duration_s), "end"),
    ]
    if rates_hz is not None:
        top, step = max(25, math.ceil(np.nanmax(rates_hz))), max(1, len(x) // 600)
        parts += [
            _line(x[::step], 29 - rates_hz[::step] * 27 / top, "#000", 0.8),
            _text(27, 9, f"{top} Hz", "end"),
            _text(27, 30, "0", "end"),
            _path(["M30 2v27"], "#999", 0.6),
        ]
    return _svg(334, 50, "firing", *parts)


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
    dots = _path((f"M{44 + 200 * x / right:.1f} {92 - 84 * y / top:.1f}h2" for x, y in points), "#000", 2)
    labels = _text(41, 12, f"{top:g}", "end"), _text(41, 24, "µV/turn", "end"), _text(44, 103, "0")
    return _svg(
        250, 106, "turns", dots, _path(["M44 6V92h202"], "#999"), *labels, _text(246, 103, f"{right:g} turns/s", "end")
    )


def timeline(rows: Mapping[str, tuple[F64, str]], duration_s: float) -> Html:
    """Spans of time, a labelled row for each unit or kind of event."""
    across, parts = (_WIDTH - 100) / duration_s, []
    for k, (label, (spans, colour)) in enumerate(rows.items()):
        bars = {
            f"M{70 + start * across:.0f} {8 + 15 * k}h{max(0.8, (end - start) * across):.1f}"
            for start, end in spans.tolist()
        }
        parts += [_text(64, 11 + 15 * k, label[:14], "end"), _path(sorted(bars), colour, 10)]
    bottom = 15 * len(rows) + 2
    step = next(
        (s for s in (1, 5, 10, 30, 60, 120, 300, 900, 1800, 3600, 10800, 21600, 43200) if duration_s / s < 11),
        86400 * math.ceil(duration_s / 864000),
    )
    ticks = np.arange(0, duration_s + 1e-9, step).tolist()
    parts += [
        _path([f"M70 {bottom}h{_WIDTH - 100}", *(f"M{70 + at * across:.1f} {bottom}v4" for at in ticks)], "#000", 0.6)
    ]
    parts += [_text(70 + at * across, bottom + 14, clock(at), "middle") for at in ticks]
    return _svg(_WIDTH, bottom + 18, "timeline", *parts)


def unit_label(unit: int, name: str | None) -> Html:
    return tag("span", tag("i", style=f"background:{colour_of(unit)}"), f"{unit} {name or ''}".strip(), class_="unit")
