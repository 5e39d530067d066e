"""Ask a running daemon for its status, or tell it what to do.

status       its state, as JSON
marker TEXT  put a marker in the capture
new-site     the needle has moved: close the units and learn afresh
muscle NAME  what follows is of this muscle, at a new site
pause        stop the analysis; the recording goes on
resume       take the analysis up again
stop         end the run
"""

import argparse
import json

from ...daemon.network.protocol import COMMANDS, SIDES
from ...drivers.source import UserError
from ..subscriber import request
from .options import add_daemon_address


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("command", choices=[name for name in COMMANDS if name != "snapshot"], metavar="COMMAND")
    parser.add_argument("text", nargs="*", metavar="TEXT")
    parser.add_argument("--side", choices=SIDES[1:], default="", help="of the muscle")
    add_daemon_address(parser, pub=False)


def run(args: argparse.Namespace) -> None:
    if args.text and args.command not in ("marker", "muscle"):
        raise UserError(f"{args.command} takes no text.")
    if args.side and args.command != "muscle":
        raise UserError("--side goes with muscle.")
    reply = request(args.control, args.command, " ".join(args.text), args.keys, side=args.side)
    if args.command == "status":
        print(json.dumps(reply["status"], indent=2))
    else:
        print(f"{args.command} at {reply['time_s']:.3f} s" if "time_s" in reply else "stopping")
