"""Find each channel's gain from a sine of known size at the amplifier's input.

Before a capture, give the printed --gain to `run`. After it, calibrate again with --capture DIR:
the result is stored with the capture, and the change in gain is shown here and in the report.
"""

import argparse
import contextlib
import threading
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from ...daemon.config import make_config, number, positive
from ...daemon.storage.folder import JOURNAL
from ...daemon.storage.journal import Calibrated, append_entries
from ...daemon.storage.meta import Calibration, info_of
from ...daemon.storage.results import Results
from ...daemon.storage.store import Store
from ...drivers.pacing import between
from ...drivers.source import Gap, Problem, SourceInfo
from ...drivers.sources import open_source
from ...dsp.metrics.calibration import fit_sine
from ...errors import UserError
from .options import add_config_flags, typed

_MIN_PURITY = 0.98


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="SOURCE")
    parser.add_argument("--mv", type=typed(positive), default=1.0, help="the sine's size, peak to peak (default: 1)")
    parser.add_argument("--hz", type=typed(positive), default=100.0, help="its frequency (default: 100)")
    parser.add_argument("--seconds", type=typed(number(0.5, 120)), default=5.0, help="how long to listen (default: 5)")
    parser.add_argument("--capture", type=Path, metavar="DIR", help="store the result with this capture")
    add_config_flags(parser, "signal", "device")


def _listen(args: argparse.Namespace) -> tuple[SourceInfo, np.ndarray]:
    """The longest unbroken stretch."""
    stop, stretches = threading.Event(), [[]]
    with contextlib.closing(
        open_source(args.source, make_config(vars(args) | {"gain": None}).source_options())
    ) as source:
        timer = threading.Timer(args.seconds + 15, stop.set)
        timer.daemon = True
        timer.start()
        info = source.describe(stop)
        for piece in between(source.pieces(stop), 0, round(args.seconds * info.rate_hz)) if info else ():
            if isinstance(piece, np.ndarray):
                stretches[-1].append(piece)
            elif isinstance(piece, Gap | Problem):
                stretches.append([])
        timer.cancel()
    longest = max(stretches, key=lambda stretch: sum(map(len, stretch)))
    if info is None or sum(map(len, longest)) < 10 * info.rate_hz / args.hz:
        raise UserError(
            f"{args.source} gave fewer than ten unbroken cycles. Check the connection, --protocol and --hz."
        )
    if args.hz > info.rate_hz / 3:
        raise UserError(f"--hz must be under a third of the sampling rate, {info.rate_hz:g} Hz.")
    return info, np.concatenate(longest).astype(np.float64)


def run(args: argparse.Namespace) -> None:
    info, counts = _listen(args)
    gains = []
    for channel, samples in zip(info.channels[: info.emg_count], counts.T, strict=False):
        sine = fit_sine(samples, info.rate_hz, args.hz)
        if sine.purity < _MIN_PURITY:
            raise UserError(
                f"Channel {channel.name} is not a clean {args.hz:g} Hz sine ({sine.purity:.0%} of it is). "
                "Check the generator, --hz and clipping."
            )
        if np.ptp(samples) < 0.97 * sine.peak_to_peak * np.cos(np.pi * sine.hz / info.rate_hz):
            raise UserError(f"Channel {channel.name} is clipping. Use a smaller sine, and give its size with --mv.")
        gains.append(sine.peak_to_peak / args.mv / (1 if channel.calibrated else channel.gain))
        print(f"Channel {channel.name}: {gains[-1]:.6g} counts in a mV, at {sine.hz:.2f} Hz")
    print("--gain", ",".join(f"{gain:.6g}" for gain in gains))
    if args.capture:
        _store(args.capture, gains, args)


def _store(folder: Path, gains: list[float], args: argparse.Namespace) -> None:
    with Results(folder) as results:
        meta = results.meta
    emg = [channel for channel in info_of(meta).channels if channel.role == "emg"]
    if len(gains) != len(emg):
        raise UserError(f"The capture has {len(emg)} channels, not {len(gains)}. Choose the same with --channels.")
    used = meta["settings"]["gain"] or [channel.gain for channel in emg if channel.calibrated]
    used = used * (len(gains) // len(used)) if used else []
    changes = [100 * (gain / before - 1) for gain, before in zip(gains, used, strict=False)]
    entry: Calibration = {
        "time": datetime.now(UTC).isoformat(timespec="seconds"),
        "mv": args.mv,
        "hz": args.hz,
        "gain": gains,
        "change_pct": changes,
    }
    if (folder / JOURNAL).exists():
        append_entries(folder, [Calibrated(entry)])
    with contextlib.closing(Store(folder, durable=True)) as store:
        store.write([], {"calibrations": [*meta.get("calibrations", []), entry]})
    print("Stored." + "".join(f" Channel {k} has changed by {change:+.1f}%." for k, change in enumerate(changes, 1)))
