"""Show a running daemon's units as a live table. Ctrl-C ends it."""

import argparse
import contextlib
import time

from rich.console import Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from ...daemon.config import positive
from ...daemon.network.messages import Jitter, Status, Unit, typed_snapshot
from ...dsp.events import JitterUpdate, UnitUpdate
from ...dsp.text import printable
from ...errors import UserError
from ..api.subscriber import Subscriber, control_of, request
from ..labels import figure
from .options import add_daemon_address, typed

_STALE_S = 2.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_daemon_address(parser)
    parser.add_argument("--duration", type=typed(positive), metavar="SECONDS", help="stop after this long")


def _jitter_text(update: JitterUpdate | None) -> str:
    rolling = [pair.rolling for pair in update.pairs if pair.rolling] if update else []
    return ", ".join(f"{e.mcd_us:.0f} ({e.mcd_low_us:.0f}-{e.mcd_high_us:.0f})" for e in rolling) or (
        update.reason if update else ""
    )


def _draw(
    latest: Status | None,
    silent_s: float,
    units: dict[int, UnitUpdate],
    jitter: dict[int, JitterUpdate],
    pub: str,
) -> Group:
    if latest is None:
        return Group(Text(f"Waiting for a daemon at {pub}"))
    status, stale = latest.details, latest.state != "stopped" and silent_s > _STALE_S
    alarms = (
        ["The daemon is silent: these figures are old."] * stale
        + status["alarms"]
        + status.get("quality", {}).get("faults", [])
    )
    title = f"{status['source']}  {status['time_s']:.0f} s  {status['state']}  {status.get('gaps', 0)} gaps"
    size = "µV" if status.get("amplitude_unit") == "uV" else "counts"
    table = Table("Unit", "Valid", "Rate Hz", f"Ampl. {size}", "Dur. ms", "Accuracy %", "MCD µs", box=None)
    for number, unit in sorted(units.items()):
        if unit.state in ("appeared", "changed", "silent"):
            rate = "silent" if unit.state == "silent" else figure(unit.measures.get("rate_hz"), 1)
            shape = figure(unit.measures.get("amplitude")), figure(unit.measures.get("duration_ms"), 1)
            accuracy = figure(unit.accuracy and 100 * unit.accuracy)
            table.add_row(
                str(number),
                "yes" if unit.valid else "no",
                rate,
                *shape,
                accuracy,
                _jitter_text(jitter.get(number)),
                style="" if unit.valid else "dim",
            )
    return Group(Text(printable(title), "bold"), *(Text(printable(alarm), "bold red") for alarm in alarms), table)


def run(args: argparse.Namespace) -> None:
    status: Status | None = None
    units: dict[int, UnitUpdate] = {}
    jitter: dict[int, JitterUpdate] = {}
    end, drawn, heard = time.monotonic() + (args.duration or float("inf")), 0.0, 0.0
    with (
        Subscriber(args.pub, topics=("unit", "jitter", "status"), keys=args.keys) as subscriber,
        Live(auto_refresh=False) as live,
        contextlib.suppress(KeyboardInterrupt),
    ):
        while (now := time.monotonic()) < end:
            match message := subscriber.receive(0.2):
                case Status():
                    if status is None or status.run != message.run:
                        units, jitter = {}, {}
                        with contextlib.suppress(UserError):
                            snapshot = typed_snapshot(
                                request(args.control or control_of(args.pub, message), "snapshot", keys=args.keys)
                            )
                            units, jitter = {**snapshot.units}, {**snapshot.jitter}
                    status, heard = message, time.monotonic()
                case Unit():
                    units[message.unit] = message
                case Jitter():
                    jitter[message.unit] = message
            if now - drawn > 0.25:
                drawn = now
                live.update(_draw(status, now - heard, units, jitter, args.pub), refresh=True)
