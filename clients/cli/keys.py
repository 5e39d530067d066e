"""Make CURVE keys. Start the daemon and its clients with --keys DIR.

A client on another machine needs only client.key_secret and server.key.
"""

import argparse
from pathlib import Path

from ...daemon.network.keys import make_keys


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR")


def run(args: argparse.Namespace) -> None:
    make_keys(args.folder)
    print(f"Keys are in {args.folder}. Give clients client.key_secret and server.key.")
