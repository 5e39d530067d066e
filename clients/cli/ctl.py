"""Ask a running daemon for its status, or tell it what to do.

status       its state, as JSON
health       exit with 0 if all is well; else print what is not, and exit with 1
marker TEXT  put a marker in the capture
new-site     the needle has moved: close the units and learn afresh
muscle NAME  what follows is of this muscle, at a new site
ask EFFORT   what the patient is asked for from here on: rest, slight or strong
restart-count  of stimulated sweeps at this site, as after raising the stimulus
pause        stop the analysis; the recording goes on
resume       take the analysis up again
stop         end the run
"""

import argparse
import json

from ...daemon.network.protocol import COMMANDS, StatusDetails
from ...dsp.events import SIDES
from ...errors import UserError
from ..api.subscriber import request
from .options import add_daemon_address

_FAR_BEHIND_S = 20.0  # a file that is replayed as fast as possible runs up to 15 s ahead


def add_arguments(parser: argparse.ArgumentParser) -> None:
    choices = ["health", *(name for name in COMMANDS if name != "snapshot")]
    parser.add_argument("command", choices=choices, metavar="COMMAND")
    parser.add_argument("text", nargs="*", metavar="TEXT")
    parser.add_argument("--side", choices=SIDES[1:], default="", help="of the muscle")
    add_daemon_address(parser, pub=False)


def _health(status: StatusDetails) -> int:
    problems, lag_s = list(status["alarms"]), status.get("analysis_lag_s", 0)
    if not (problems or status["recording"]):
        problems.append(f"Nothing is being recorded: it is {status['state']}.")
    if status["state"] in ("paused", "compiling"):
        problems.append(f"Nothing is being analysed: it is {status['state']}.")
    if lag_s > _FAR_BEHIND_S:
        problems.append(f"The analysis is {lag_s:.0f} s behind the signal.")
    print("\n".join(problems) or "All is well.")
    return 1 if problems else 0


def run(args: argparse.Namespace) -> int | None:
    if args.text and args.command not in ("marker", "muscle", "ask"):
        raise UserError(f"{args.command} takes no text.")
    if args.side and args.command != "muscle":
        raise UserError("--side goes with muscle.")
    if args.command == "health":
        return _health(request(args.control, "status", keys=args.keys)["status"])
    reply = request(args.control, args.command, " ".join(args.text), args.keys, side=args.side)
    if args.command == "status":
        print(json.dumps(reply["status"], indent=2))
    else:
        print(f"{args.command} at {reply['time_s']:.3f} s" if "time_s" in reply else "stopping")
