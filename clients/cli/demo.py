"""Run the simulator through the daemon and open the monitor. Ctrl-C ends it."""

import argparse
import os
import socket
import sys
import tempfile
import threading
import webbrowser

from ...daemon.config import make_config
from ...daemon.network.protocol import DEFAULT_CONTROL, DEFAULT_PUB
from ..monitor import DEFAULT_PORT
from .run import serve


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("kind", nargs="?", choices=("needle", "surface"), default="needle", help="default: needle")
    parser.add_argument("--out", metavar="DIR", help="keep the capture here (default: discard it)")
    parser.add_argument("--web", metavar="PORT", help=f"default: {DEFAULT_PORT}, or any free port")
    parser.add_argument("--duration", metavar="SECONDS", help="stop after this long")
    parser.add_argument("--no-browser", action="store_true", help="only print the address")


def _usual_or_any(port: int) -> int:
    with socket.socket() as probe:
        return 0 if probe.connect_ex(("127.0.0.1", port)) == 0 else port


def _open_browser(address: str) -> None:
    # Without a display, `webbrowser` would take over the terminal with a text browser.
    if sys.platform != "linux" or any(name in os.environ for name in ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")):
        threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()


def run(args: argparse.Namespace) -> None:
    pub, control = (_usual_or_any(int(endpoint.rpartition(":")[2])) for endpoint in (DEFAULT_PUB, DEFAULT_CONTROL))
    with tempfile.TemporaryDirectory(prefix="myostream-demo-") as scratch:
        flags = {"source": f"sim:{args.kind}", "out": args.out or scratch, "pub": pub, "control": control}
        flags |= {
            "web": args.web or _usual_or_any(DEFAULT_PORT),
            "duration": args.duration,
            "muscle": "extensor-digitorum",
        }
        serve(make_config(flags), None if args.no_browser else _open_browser)
