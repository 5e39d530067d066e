"""Simulate EMG from a volume-conductor model, with its ground truth.

With --out NAME it writes the WFDB record NAME.hea and NAME.dat, and the truth as NAME.firings.csv,
NAME.pairs.csv and NAME.spasms.csv. With --pty it plays a 2-channel logger on a pseudo-terminal.
`day` is `surface` with 16 units, drift, long silences, spasms, interference and gaps.
`troubled` adds a heart, efforts, pops, slipping electrodes and a lead that comes off.
"""

import argparse
import contextlib
import dataclasses
import re
from pathlib import Path
from typing import get_args

from ...daemon.config import number, positive
from ...drivers.simulator.scene import Scene, Spontaneous
from ...drivers.simulator.source import KINDS
from ...errors import UserError
from ..api.simulation import play_logger, write_record
from .options import typed

_FLAGS = {  # the flag, with the scene's field, its check and its help
    "seed": ("seed", number(0, 2**32, whole=True), "another seed is another muscle"),
    "rate": ("rate_hz", number(2000, 96_000), "the sampling rate in Hz"),
    "units": ("units", number(0, 60, whole=True), "labelled motor units"),
    "jitter": ("jitter_us", number(0, 300), "MCD of each fibre pair in µs"),
    "blocking": ("blocking", number(0, 1), "chance that each unit's last fibre fails"),
    "noise": ("noise_uv", number(0), "RMS in µV"),
    "hum": ("hum_uv", number(0), "amplitude in µV"),
    "heart": ("heart_uv", number(0), "an ECG's size in µV"),
    "mains": ("hum_hz", number(40, 70), "the hum's frequency in Hz"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("kind", nargs="?", choices=KINDS, help="default: needle, or surface with --pty")
    target = parser.add_mutually_exclusive_group(required=True)
    target.add_argument("--out", type=Path, metavar="NAME", help="the record to write")
    target.add_argument(
        "--pty", action="store_true", help="play the logger protocol in real time, and print the source"
    )
    parser.add_argument(
        "--duration", type=typed(positive), metavar="SECONDS", help="default: 30, or endless with --pty"
    )
    parser.add_argument(
        "--spontaneous", nargs="+", default=(), choices=get_args(Spontaneous), metavar="KIND", help="of: %(choices)s"
    )
    for flag, (_, check, text) in _FLAGS.items():
        parser.add_argument(f"--{flag}", type=typed(check), metavar="N", help=text)


def _scene(args: argparse.Namespace) -> Scene:
    changes = {name: getattr(args, flag) for flag, (name, _, _) in _FLAGS.items() if getattr(args, flag) is not None}
    scene = dataclasses.replace(KINDS[args.kind or ("surface" if args.pty else "needle")], **changes)
    if args.spontaneous and scene.electrode != "needle":
        raise UserError("--spontaneous needs the needle simulator.")
    scene = dataclasses.replace(scene, spontaneous=tuple(args.spontaneous))
    if scene.electrode == "needle" and scene.rate_hz < 8000:  # closer fibres would be one spike at this rate
        scene = dataclasses.replace(scene, near_fibres=(2, 2), separation_ms=(3, 6))
    return dataclasses.replace(scene, sporadic_units=min(scene.sporadic_units, scene.units // 2))


def run(args: argparse.Namespace) -> None:
    scene = _scene(args)
    if args.pty:
        if (scene.channels, scene.rate_hz) != (2, 3200):
            raise UserError("The logger has two channels at 3200 Hz. Use `surface` or `day` with --pty, and no --rate.")
        with contextlib.suppress(KeyboardInterrupt):
            play_logger(scene, args.duration, lambda port: print(f"serial:{port}", flush=True))
        return
    path = args.out.with_suffix("") if args.out.suffix in (".hea", ".dat") else args.out
    if not re.fullmatch(r"[\w-]+", path.name):
        raise UserError("--out names a WFDB record, which may hold only letters, digits, - and _.")
    write_record(scene, args.duration or 30, path)
    print(f"Wrote {path}.hea, with its truth in {path}.firings.csv.")
