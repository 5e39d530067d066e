"""Ask a running daemon for its status, or tell it what to do.

status       its state, as JSON
marker TEXT  put a marker in the capture
new-site     the needle has moved: close the units and learn afresh
pause        stop the analysis; the recording goes on
resume       take the analysis up again
stop         end the run
"""

import argparse
import json

from ...daemon.network.protocol import COMMANDS
from ...drivers.source import UserError
from ..subscriber import request
from .options import add_daemon_address


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("command", choices=[name for name in COMMANDS if name != "snapshot"], metavar="COMMAND")
    parser.add_argument("text", nargs="*", metavar="TEXT")
    add_daemon_address(parser, pub=False)


def run(args: argparse.Namespace) -> None:
    if args.text and args.command != "marker":
        raise UserError(f"{args.command} takes no text.")
    reply = request(args.control, args.command, " ".join(args.text), args.keys)
    if args.command == "status":
        print(json.dumps(reply["status"], indent=2))
    else:
        print(f"{args.command} at {reply['time_s']:.3f} s" if "time_s" in reply else "stopping")
