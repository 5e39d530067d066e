"""What all hardware shares: noticing silence, reopening, and timing gaps by the host's clock."""

import logging
import sys
import time
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from threading import Event

import numpy as np

from ..errors import UserError
from .dropouts import LIVE_PATIENCE_S, without_dropouts
from .pacing import length_of
from .selection import Choice, select, selected
from .source import Gap, Piece, Problem, Source, SourceInfo, SourceOptions

log = logging.getLogger(__name__)

POLL_S = 0.05  # the longest that `Device.read` may wait
_SILENT_S = 1.0
_REOPEN_S = 3.0  # of silence on a port that still seems to be there
_RETRY_S = 0.25
_BUCKET_S = 5.0
_CLOCK_DOUBT_S = 0.5
_HELD_UP_S = 0.25
_LONGEST_BOOT_S = 48.0
_RATE_TOLERANCE = 0.02  # a ceramic resonator is within 0.5%


def _now() -> float:
    """Python's monotonic clock stops while Linux or macOS sleeps, and the signal does not."""
    if sys.platform == "linux" and hasattr(time, "CLOCK_BOOTTIME"):
        return time.clock_gettime(time.CLOCK_BOOTTIME)
    if sys.platform == "darwin":
        return time.clock_gettime(time.CLOCK_MONOTONIC)
    return time.monotonic()


def rate_alarm(stated_hz: float, measured_hz: float | None) -> str:
    if not measured_hz or abs(measured_hz / stated_hz - 1) <= _RATE_TOLERANCE:
        return ""
    about_hz = round(measured_hz, -1)
    return f"Samples come at {about_hz:g} Hz, not {stated_hz:g}, so all times are wrong. Check --rate and the device."


@dataclass(frozen=True, slots=True)
class Break:
    """Samples were lost, and the device cannot say how many, or says so by a counter that may have restarted."""

    reason: str
    counted: int | None = None
    wrap: int | None = None  # of a counter that cannot have restarted, the count at which it begins again


class Changed(UserError):
    """The device is back, but with a signal that this capture cannot hold."""


class RateMeter:
    """The true sampling rate. Delivery is only ever late, so each stretch's earliest arrival is the one to trust."""

    def __init__(self, nominal_hz: float) -> None:
        self._nominal_hz = nominal_hz
        self.rate_hz: float | None = None
        self._span = 0.0
        self.restart()

    def restart(self) -> None:
        self._first: tuple[float, float] | None = None
        self._best: tuple[float, float] | None = None
        self._previous: tuple[float, float] | None = None
        self._bucket_end = 0.0

    def note(self, position: int, now: float) -> None:
        stream_s = position / self._nominal_hz
        if self._best is None:
            self._bucket_end = now + _BUCKET_S
        if self._best is None or now - stream_s < self._best[1] - self._best[0]:
            self._best = (stream_s, now)
        if now >= self._bucket_end:
            self._previous, self._best = self._best, None
            self._first = self._first or self._previous
            span = self._previous[1] - self._first[1]
            if span > max(_BUCKET_S / 2, min(self._span, 600)):
                self._span, self.rate_hz = span, self._nominal_hz * (self._previous[0] - self._first[0]) / span

    def expected(self, now: float) -> int | None:
        """The stream position that an unbroken device would have reached."""
        rate_hz, known = self.rate_hz or self._nominal_hz, filter(None, (self._best, self._previous))
        return max((round(at_s * self._nominal_hz + (now - then) * rate_hz) for at_s, then in known), default=None)


class Device(Source):
    """A driver supplies `connect`, `read` and `close`, and sets `info` once it knows it."""

    live = True
    notices_overflow = True  # it can tell when the system's buffer dropped samples
    drain_s = 0.0  # how long a queue may take to empty, where it comes in blocks of the usual size

    def __init__(self, name: str, options: SourceOptions) -> None:
        self.name, self.options = name, options
        self.address = name.partition(":")[2]
        self.info: SourceInfo | None = None
        self.chosen: SourceInfo | None = None  # the same of the channels that are taken
        self.columns: list[int] = []
        self._refused = ""
        self._early: list[Piece | Break] = []

    @abstractmethod
    def connect(self) -> None:
        """Open the device, or raise UserError."""

    @abstractmethod
    def read(self) -> list[Piece | Break]:
        """What has arrived, with every channel. Raises OSError if the device has gone."""

    def describe(self, stop: Event) -> SourceInfo | None:
        while self.info is None:
            if stop.is_set():
                return None
            try:
                self._early += self.read()
            except OSError:
                for _ in self._reconnect(stop):
                    pass
        choices = self.choose(self.info)
        self.columns = [choice.column for choice in choices]
        self.chosen = selected(replace(self.info, name=self.name), choices, self.options.gain)
        return self.chosen

    def choose(self, info: SourceInfo) -> list[Choice]:
        return select(self.name, [channel.name for channel in info.channels], self.options, extras=info.extras)

    def _reconnect(self, stop: Event) -> Iterator[Problem]:
        self.close()
        while not stop.wait(_RETRY_S):
            try:
                return self.connect()
            except Changed as error:
                yield from [Problem(str(error))] * (str(error) != self._refused)
                self._refused = str(error)
            except (UserError, OSError):
                continue

    def pieces(self, stop: Event) -> Iterator[Piece]:
        assert self.info is not None
        channels, rate_hz = [self.info.channels[k] for k in self.columns], self.info.rate_hz
        return without_dropouts(self._timed(stop, rate_hz), channels, LIVE_PATIENCE_S * rate_hz)

    def _timed(self, stop: Event, rate_hz: float) -> Iterator[Piece]:
        meter, position, silent_s, failing = RateMeter(rate_hz), 0, 0.0, False
        broken: Break | None = None
        now, held_up, resumed, patience_s = _now(), False, 0.0, _REOPEN_S
        while not stop.is_set():
            began = _now()
            try:
                arrived, self._early = self._early or self.read(), []
            except OSError as error:
                failing, silent_s, broken = True, 0.0, Break("the device was unplugged")
                log.info("%s: %s", self.name, error)
                yield Problem(f"{self.name} has gone. Check its cable. Trying to open it again.")
                self._refused = ""
                yield from self._reconnect(stop)
                continue
            before, now = now, _now()
            if not any(isinstance(piece, np.ndarray) for piece in arrived):
                # Only time spent asking counts. If this process was held up, the samples are still queued.
                silent_s += min(now - began, 2 * POLL_S)
                if silent_s > _SILENT_S and not failing:
                    failing, broken = True, Break("the device stopped sending")
                    yield Problem(f"{self.name} is sending no samples.")
                if silent_s > patience_s and position:
                    # Opening a port resets many boards, so each try waits longer for one that is slow to start.
                    silent_s, patience_s = 0.0, min(2 * patience_s, _LONGEST_BOOT_S)
                    yield from self._reconnect(stop)
            to_come = sum(length_of(piece) for piece in arrived if not isinstance(piece, Break))
            if now - before > _HELD_UP_S:
                held_up, resumed = not self.notices_overflow, now
            elif held_up and 0 < to_come < POLL_S * rate_hz and now - resumed >= self.drain_s:
                held_up = False  # the queue has been read: was it all there?
                if (meter.expected(now) or 0) - position - to_come > _HELD_UP_S * rate_hz:
                    broken = broken or Break("the system's buffer overflowed")
            for piece in arrived:
                if isinstance(piece, Break):
                    # An unbroken count after a pause of our own is a queue, not a loss.
                    if broken or piece.counted != 0:
                        broken = replace(piece, reason=(broken or piece).reason)
                    continue
                if isinstance(piece, np.ndarray):
                    if broken and ((expected := meter.expected(now)) is not None or broken.wrap):
                        lost = _lost_samples(broken, (expected or 0) - position - to_come, rate_hz)
                        if lost != broken.counted:
                            meter.restart()
                        if lost:
                            position += lost
                            yield Gap(lost, broken.reason)
                    if failing:
                        yield Problem("")
                    broken, failing, silent_s, patience_s = None, False, 0.0, _REOPEN_S
                    piece = piece[:, self.columns].astype(np.int32, casting="same_kind", copy=False)
                position, to_come = position + length_of(piece), to_come - length_of(piece)
                yield piece
            if silent_s == 0 and position and not (broken or held_up):
                meter.note(position, now)
                self.measured_rate_hz = meter.rate_hz


def _lost_samples(broken: Break, by_clock: int, rate_hz: float) -> int:
    """A counter is exact, and is believed unless the clock says that the device restarted or paused."""
    if broken.counted is not None and broken.wrap:
        return broken.counted + broken.wrap * max(0, round((by_clock - broken.counted) / broken.wrap))
    if broken.counted is not None and abs(broken.counted - by_clock) < _CLOCK_DOUBT_S * rate_hz + 0.02 * by_clock:
        return broken.counted
    return max(1, by_clock)
