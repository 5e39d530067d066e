"""Flags that several subcommands share."""

import argparse
import os
import sys
import threading
from collections.abc import Callable
from typing import Any

from ...daemon.config import OPTIONS, Check
from ...daemon.network.protocol import DEFAULT_CONTROL, DEFAULT_PUB


def add_config_flags(parser: argparse.ArgumentParser, *groups: str) -> None:
    for group in groups:
        section = parser.add_argument_group(f"{group} options")
        for name, option in OPTIONS.items():
            if option.metadata["group"] == group:
                how: dict[str, Any] = {"metavar": option.metadata["metavar"]}
                if option.metadata["repeated"]:
                    how["action"] = "append"
                if isinstance(option.default, bool):
                    how = {"action": argparse.BooleanOptionalAction if option.default else "store_true"}
                section.add_argument(f"--{name.replace('_', '-')}", default=None, help=option.metadata["help"], **how)


def add_daemon_address(parser: argparse.ArgumentParser, pub: bool = True) -> None:
    if pub:
        parser.add_argument(
            "--pub", default=DEFAULT_PUB, metavar="ENDPOINT", help="the daemon's (default: %(default)s)"
        )
    default = None if pub else DEFAULT_CONTROL
    parser.add_argument(
        "--control",
        default=default,
        metavar="ENDPOINT",
        help=f"the daemon's (default: {default or 'the one it announces'})",
    )
    parser.add_argument("--keys", metavar="DIR", help="if the daemon was started with --keys")


def typed(check: Check) -> Check:
    """A configuration check as an argparse type."""

    def convert(text: str) -> Any:
        try:
            return check(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


def when_parent_ends(action: Callable[[], object]) -> None:
    """For --with-parent: the parent holds standard input open for as long as it lives and wants this process."""

    # On Windows, a library that is being loaded looks at standard input, and would wait behind a pending read of it.
    pipe, nothing = os.dup(sys.stdin.fileno()), os.open(os.devnull, os.O_RDONLY)
    os.dup2(nothing, sys.stdin.fileno())
    os.close(nothing)

    def wait() -> None:
        while os.read(pipe, 4096):
            pass
        action()

    threading.Thread(target=wait, daemon=True).start()
