"""Run a day of needle exams from the browser. Ctrl-C ends it, and closes the exam in hand.

SOURCE is as for `run`. Each exam becomes an ordinary capture inside --exams, beside the laboratory's limits.
Its sockets are private, whatever their endpoints.
"""

import argparse
import asyncio
import contextlib
import dataclasses
import signal
import threading
from collections.abc import Callable
from pathlib import Path

from ...daemon.config import Config, make_config
from ...daemon.network.keys import own_keys
from ...daemon.network.protocol import DEFAULT_PUB
from ...daemon.warmup import compile_kernels
from ...drivers.sources import is_device, open_source
from ...errors import UserError
from ..web import DEFAULT_PORT
from ..web.desk import Desk
from ..web.server import Monitor
from .options import add_config_flags


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", nargs="?", metavar="SOURCE")
    parser.add_argument("--exams", type=Path, required=True, metavar="DIR", help="the folder that holds the exams")
    parser.add_argument("--config", type=Path, metavar="FILE", help="a TOML file of these options; flags override it")
    add_config_flags(parser, "daemon", "signal", "device", "analysis")


def serve(
    config: Config, desk: Desk, on_address: Callable[[str], object], over: Callable[[], bool] = lambda: False
) -> None:
    def announce(address: str) -> None:
        print(f"The monitor is at {address}", flush=True)
        on_address(address)

    async def until_over() -> None:
        port = DEFAULT_PORT if config.web is None else config.web
        monitor = Monitor(None, config.pub or DEFAULT_PUB, config.control, config.keys, desk)
        server = asyncio.create_task(monitor.serve("127.0.0.1", port, announce, "--web"))
        while not (await asyncio.wait([server], timeout=0.2))[0] and not (over() or ended):
            pass
        if server.done():
            server.result()

    ended: list[int] = []  # an exception from the handler could strike within the event loop, and leave it stuck
    signal.signal(signal.SIGTERM, lambda number, _: ended.append(number))
    try:
        with contextlib.suppress(KeyboardInterrupt):
            asyncio.run(until_over())
    finally:
        desk.finish()


def run(args: argparse.Namespace) -> None:
    config = make_config(vars(args), args.config)
    if not config.source:
        raise UserError("Give a SOURCE, on the command line or in the --config file.")
    ports = [endpoint.rpartition(":")[2] for endpoint in (config.pub, config.control) if endpoint]
    if config.resume or {"0", "*"} & set(ports):
        raise UserError(
            "bedside needs fixed sockets, and resumes an exam from the page. Leave out --resume and port 0."
        )
    if not is_device(config.source):  # a device may well be plugged in later
        open_source(config.source, config.source_options()).close()
    threading.Thread(target=compile_kernels, daemon=True).start()  # it may be done before the first patient comes
    config = dataclasses.replace(config, electrode=config.electrode or "needle", keys=config.keys or str(own_keys()))
    serve(config, Desk(config, args.exams), lambda _: None)
