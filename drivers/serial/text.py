"""Lines of numbers from a microcontroller: `512`, `512,498`, `1.65 1.70` or `A0: 512`. One of them may be a clock."""

import re
from collections import Counter

import numpy as np

from ..clocks import find_clock
from ..device import Break
from ..source import Channel, Gap, Piece, SourceInfo, SourceOptions
from .parser import Parser

_FIELD = re.compile(
    rb"(?:([A-Za-z][\w ]{0,30}?) *[:=] *)?([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)(?:[ \t]*[,;][ \t]*|[ \t]+|$)"
)
_LONGEST_LINE = 512
_LEARN_LINES = 40
_CLOCK_LINES = 500  # no signal rises for so long, not even hum
_CLOCK_UNITS_S = (1e-6, 1e-3, 1.0)
_MEASURE_S = 3.0
_DECIMAL_GAIN = 100_000.0  # counts in one unit of a number with a decimal point

_Line = tuple[tuple[bytes, ...], list[float], bool]  # labels, values, and whether all are whole


def _parse(line: bytes) -> _Line | None:
    labels, values, at, whole = [], [], 0, True
    while at < len(line) and (field := _FIELD.match(line, at)):
        labels.append(field[1] or b"")
        values.append(float(field[2]))
        at, whole = field.end(), whole and field[2].lstrip(b"+-").isdigit()
    return (tuple(labels), values, whole) if at == len(line) else None


def _rising(rows: np.ndarray) -> list[int]:
    """The columns that rise and do not fall, but for one turn of a counter or a cut line. Not all can be clocks."""
    steps = np.diff(rows, axis=0)
    columns = np.flatnonzero((np.count_nonzero(steps < 0, axis=0) <= 1) & (np.count_nonzero(steps > 0, axis=0) > 2))
    return columns.tolist() if len(columns) < rows.shape[1] else []


def _rate_by_clock(times: np.ndarray, measured_hz: float) -> float | None:
    """The board's clock is exact, and the host's shows which unit it counts in."""
    clock = find_clock(times)
    rates_hz = [clock.rate_hz(unit_s) for unit_s in _CLOCK_UNITS_S] if clock else []
    return next((rate_hz for rate_hz in rates_hz if abs(rate_hz / measured_hz - 1) < 0.1), None)


class TextParser(Parser):
    def __init__(self, options: SourceOptions) -> None:
        super().__init__(options)
        self._held: list[tuple[bytes, float]] = []
        self._labels: tuple[bytes, ...] = ()
        self._gain = 1.0
        self._clocks: list[int] = []
        self._cut = False  # the next line may have lost its start

    def reconnected(self) -> None:
        super().reconnected()
        self._cut = self.info is not None

    def feed(self, data: bytes, now_s: float) -> list[Piece | Break]:
        *lines, rest = re.split(rb"[\r\n]", self.buffer + data)
        self.buffer = rest[: _LONGEST_LINE + 1]
        lines = [line.strip() if len(line) <= _LONGEST_LINE else b"?" for line in lines if line.strip()]
        if self._cut and lines:
            lines, self._cut = lines[1:], False
        if self.info is None:
            self._held = (self._held + [(line, now_s) for line in lines])[-200_000:]
            lines = self._learn()
        pieces: list[Piece | Break] = []
        rows: list[list[float]] = []
        for line in lines:
            parsed = _parse(line)
            if parsed and parsed[0] == self._labels:
                for k in self._clocks:
                    parsed[1][k] %= 2**30 / self._gain  # or microseconds would outgrow the counts in 36 minutes
            sound = parsed and parsed[0] == self._labels and (parsed[2] or self._gain > 1)
            if parsed and sound and max(map(abs, parsed[1])) * self._gain < 2**31 - 1:
                rows.append(parsed[1])
            else:
                pieces += [*self._counts(rows), Gap(1, "a line was not numbers of the usual form")]
                rows = []
        return [*pieces, *self._counts(rows)]

    def _counts(self, rows: list[list[float]]) -> list[Piece]:
        return [np.round(np.array(rows) * self._gain).astype(np.int32)] if rows else []

    def _learn(self) -> list[bytes]:
        """Once the lines have a usual form and a rate: those that are samples, from the first."""
        held = self._held
        if len(held) < _LEARN_LINES or (self.options.rate_hz is None and held[-1][1] - held[0][1] < _MEASURE_S):
            return []
        recent = [parsed for line, _ in held[-_LEARN_LINES:] if (parsed := _parse(line))]
        if len(recent) < 0.7 * _LEARN_LINES:
            return []
        self._labels = Counter(parsed[0] for parsed in recent).most_common(1)[0][0]
        usual = [parsed for parsed in recent if parsed[0] == self._labels]
        self._gain = 1.0 if sum(parsed[2] for parsed in usual) > 0.9 * len(usual) else _DECIMAL_GAIN
        rows = np.array(
            [p[1] for line, _ in held[-20 * _CLOCK_LINES :] if (p := _parse(line)) and p[0] == self._labels]
        )
        self._clocks = _rising(rows)
        if self._clocks and len(rows) < _CLOCK_LINES:
            return []
        first, opening = next(
            (k, p) for k, (line, _) in enumerate(held) if (p := _parse(line)) and p[0] == self._labels
        )
        names = [label.decode() for label in self._labels]
        header = re.split(r"[,;\s]+", held[first - 1][0].decode("ascii", "replace")) if first else []
        if not any(names) and len(header) == len(names) and all(word[:1].isalpha() for word in header):
            names = header
        # The port may have opened in mid-line. A first number that lost digits is unlike those that follow.
        following = [
            p[1][0]
            for line, _ in held[first + 1 : first + _LEARN_LINES]
            if (p := _parse(line)) and p[0] == self._labels
        ]
        if first == 0 and following and abs(opening[1][0] - following[0]) > 3 * np.ptp(following) + 1 / self._gain:
            first = 1
        rate_hz, notes = self.options.rate_hz, ()
        if rate_hz is None:
            late = held[len(held) // 4 :]  # the first lines came from the port's buffer, all at once
            rate_hz = float(f"{1 / np.polyfit(np.arange(len(late)), [at for _, at in late], 1)[0]:.3g}")
            notes = (f"The rate was measured as {rate_hz:g} Hz. Give the true one with --rate.",)
            if self._clocks and (exact_hz := _rate_by_clock(rows[1:, self._clocks[0]], rate_hz)):
                rate_hz, notes = exact_hz, ()
        channels = tuple(Channel(name or str(k + 1), self._gain) for k, name in enumerate(names))
        self.info, self._held = SourceInfo("", rate_hz, channels, notes=notes, extras=tuple(self._clocks)), []
        return [line for line, _ in held[first:]]
