"""Record a source, decompose it as it comes, and publish the results over ZeroMQ.

SOURCE is a file, serial:PORT, audio:DEVICE, lsl:NAME, ni:DEVICE/ai0:3, trigno:HOST, otb:MODEL[@ADDRESS],
sim:needle, sim:surface or sim:lab.
It ends at the end of a file or of --duration, on Ctrl-C, or on `myostream ctl stop`.
"""

import argparse
import contextlib
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from ...daemon.config import Config, make_config
from ...daemon.service.daemon import Daemon
from ...errors import UserError
from ..curation.study import earlier_trial
from ..curation.tables import write_tables
from .options import add_config_flags, when_parent_ends


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", nargs="?", metavar="SOURCE")
    parser.add_argument("--out", metavar="DIR", help="the folder for the signal and the results")
    parser.add_argument("--config", type=Path, metavar="FILE", help="a TOML file of these options; flags override it")
    parser.add_argument("--with-parent", action="store_true", help=argparse.SUPPRESS)
    add_config_flags(parser, "daemon", "signal", "device", "analysis", "study")


@contextlib.contextmanager
def _monitor(daemon: Daemon, config: Config) -> Iterator[str]:
    """The monitor in a process of its own, where it cannot slow acquisition. Gives its address."""
    command = [sys.executable, "-m", "myostream", "monitor", "--port", str(config.web), "--with-parent"]
    command += ["--pub", daemon.pub.replace("0.0.0.0", "127.0.0.1"), *(["--keys", config.keys] if config.keys else [])]
    with subprocess.Popen(
        command,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    ) as child:
        try:
            line = child.stdout.readline().strip() if child.stdout else ""
            if "http://" not in line:
                raise UserError(
                    line.removeprefix("myostream: ").replace("--port", "--web") or "The monitor did not start."
                )
            threading.Thread(target=_drain, args=(child.stdout,), daemon=True).start()
            yield line.split()[-1]
            time.sleep(0.3)  # for the last status to reach the page
        finally:
            child.terminate()


def _drain(output: IO[str]) -> None:
    """A full pipe would stop the monitor. Nobody may be reading our own output, so none of it is passed on."""
    with contextlib.suppress(ValueError):
        while output.read(4096):
            pass


def run(args: argparse.Namespace) -> None:
    config = make_config(vars(args), args.config)
    daemon = Daemon(config, write_tables, earlier_trial(config))
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: daemon.request_stop())
    if args.with_parent:
        when_parent_ends(daemon.stop.set)
    with daemon, contextlib.ExitStack() as stack:
        if config.web is not None:
            print(f"The monitor is at {stack.enter_context(_monitor(daemon, config))}", flush=True)
        daemon.run()
