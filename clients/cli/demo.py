"""Open the bedside page on the simulator, with an exam under way. Ctrl-C ends it."""

import argparse
import os
import socket
import sys
import tempfile
import threading
import webbrowser
from pathlib import Path

from ...daemon.config import make_config
from ...daemon.network.keys import own_keys
from ...daemon.network.protocol import DEFAULT_CONTROL, DEFAULT_PUB
from ...daemon.storage.folder import holds_results
from ...drivers.simulator.rig import RAMP
from ...errors import UserError
from ..web import DEFAULT_PORT
from ..web.desk import Desk
from .bedside import serve

_SOURCES = {
    "needle": "sim:healthy",
    "surface": "sim:surface",
    "stimulated": "sim:stimulated",
    "repetitive": "sim:repetitive",
    "lab": "sim:lab",
}
_STIMULATED = ("stimulated", "repetitive")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("kind", nargs="?", choices=_SOURCES, default="needle", help="default: needle")
    parser.add_argument("--out", type=Path, metavar="DIR", help="keep that exam's capture here (default: discard it)")
    parser.add_argument("--web", metavar="PORT", help=f"default: {DEFAULT_PORT}, or any free port")
    for name, usual in (("pub", DEFAULT_PUB), ("control", DEFAULT_CONTROL)):
        parser.add_argument(f"--{name}", metavar="ENDPOINT", help=f"plain ZeroMQ (default: {usual}, private)")
    parser.add_argument("--duration", metavar="SECONDS", help="stop after this long")
    parser.add_argument("--no-browser", action="store_true", help="only print the address")


def _is_free(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) != 0


def _usual_or_free(endpoint: str) -> str:
    if _is_free(int(endpoint.rpartition(":")[2])):
        return endpoint
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


def _open_browser(address: str) -> None:
    # Without a display, `webbrowser` would take over the terminal with a text browser.
    if sys.platform != "linux" or any(name in os.environ for name in ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")):
        threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()


def run(args: argparse.Namespace) -> None:
    sockets = {"pub": args.pub, "control": args.control}
    if not (args.pub or args.control):
        free = {"pub": _usual_or_free(DEFAULT_PUB), "control": _usual_or_free(DEFAULT_CONTROL)}
        sockets = free | {"keys": str(own_keys())}
    web = args.web or (DEFAULT_PORT if _is_free(DEFAULT_PORT) else 0)
    flags = {
        "source": _SOURCES[args.kind],
        "web": web,
        "duration": args.duration,
        "ramp": RAMP if args.kind == "lab" else None,
    }
    config = make_config(sockets | flags | {"stimulus": "auto" if args.kind in _STIMULATED else None})
    if args.out and holds_results(args.out):
        raise UserError(f"{args.out} already holds a capture. Choose another --out.")
    with tempfile.TemporaryDirectory(prefix="myostream-demo-") as scratch:
        desk, begun = Desk(config, Path(scratch)), threading.Event()

        def begin(address: str) -> None:
            desk.start(None, None if args.kind == "lab" else "extensor digitorum", None, args.out)
            begun.set()
            if not args.no_browser:
                _open_browser(address)

        serve(
            config,
            desk,
            begin,
            lambda: bool(desk.problem or (config.duration and begun.is_set() and not desk.recording)),
        )
    if desk.problem:
        raise UserError(desk.problem)
