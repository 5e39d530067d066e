"""Serve the monitor: for a running daemon or, given DIR, for a capture to review. Ctrl-C ends it.

The printed address carries a token that the page needs.
"""

import argparse
import asyncio
import contextlib
import os
from pathlib import Path

from ...daemon.config import number
from ..web import DEFAULT_PORT
from ..web.server import Monitor
from .options import add_daemon_address, typed, when_parent_ends


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", nargs="?", type=Path, metavar="DIR", help="the output of `run` or `analyze`")
    parser.add_argument(
        "--port", type=typed(number(0, 65535, whole=True)), default=DEFAULT_PORT, help="default: %(default)s"
    )
    parser.add_argument("--host", default="127.0.0.1", help="the address to listen on (default: %(default)s)")
    parser.add_argument("--with-parent", action="store_true", help=argparse.SUPPRESS)
    add_daemon_address(parser)


def run(args: argparse.Namespace) -> None:
    if args.with_parent:
        when_parent_ends(lambda: os._exit(0))
    monitor = Monitor(args.folder, args.pub, args.control, args.keys)
    with contextlib.suppress(KeyboardInterrupt):
        asyncio.run(
            monitor.serve(args.host, args.port, lambda address: print(f"The monitor is at {address}", flush=True))
        )
