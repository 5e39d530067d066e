"""The `myostream` command. Each subcommand is a module with `add_arguments(parser)` and `run(args)`."""

import argparse
import atexit
import gc
import importlib
import io
import os
import sqlite3
import sys
from collections.abc import Sequence
from typing import NoReturn

from ... import __version__

COMMANDS = {
    "demo": "run the simulator, the daemon and the monitor",
    "run": "record and decompose a source, live",
    "bedside": "run a day of needle exams from the browser",
    "analyze": "decompose files or captures as fast as possible",
    "watch": "show a daemon's units in the terminal",
    "monitor": "serve the browser page for a daemon or a finished capture",
    "ctl": "ask a running daemon for its status, or tell it what to do",
    "devices": "list the devices that can be found",
    "calibrate": "find each channel's gain from a known sine",
    "simulate": "write a simulated record, or play a logger on a pseudo-terminal",
    "report": "write a capture's report as HTML or PDF",
    "export": "write a capture for other programs",
    "table": "write one table of the units of several trials",
    "compare": "score a result against an .eaf file or another result",
    "keys": "make the keys that a daemon needs to serve beyond loopback",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}. See `{self.prog} --help`.\n")


def main(argv: Sequence[str] | None = None) -> int:
    # The matrices are small. More threads would only spin, and could change the order of sums.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(name, "1")
    # numba makes over 100,000 lasting objects. Searching them for garbage slows the start and the exit.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # not every terminal has µ
    argv = sys.argv[1:] if argv is None else list(argv)
    parser = _Parser(
        prog="myostream",
        description="Live motor unit decomposition and jitter estimation for EMG.",
        epilog="Research software, not a certified medical device. Start with `myostream demo`.",
    )
    parser.add_argument("--version", action="version", version=f"myostream {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, formatter_class=argparse.RawDescriptionHelpFormatter)
        if argv[:1] == [name]:  # import only what will run
            module = importlib.import_module(f".{name}", __name__)
            command.description = module.__doc__
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    args = parser.parse_args(argv or ["--help"])

    from ...daemon.service.systemd import start_logging
    from ...dsp.text import printable
    from ...errors import UserError

    start_logging()
    try:
        return args.run(args) or 0
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (UserError, OSError, sqlite3.DatabaseError) as error:
        text = f"{error.filename}: {error.strerror}." if isinstance(error, OSError) and error.filename else str(error)
        print("myostream:", printable(text), file=sys.stderr)
        return 1
