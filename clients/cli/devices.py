"""List the devices that can be found, each as a SOURCE for `myostream run`."""

import argparse

from ...drivers.amplifiers.ni import list_ni
from ...drivers.amplifiers.trigno import list_trigno
from ...drivers.audio import list_audio
from ...drivers.serial.port import list_serial
from ...errors import UserError

_FINDERS = {
    "serial ports": list_serial,
    "sound inputs": list_audio,
    "National Instruments cards": list_ni,
    "Trigno base stations": list_trigno,
}
_UNSOUGHT = {
    "otb:MODEL": "an OT Bioelettronica amplifier, which cannot be searched for",
    "sim:needle": "simulated concentric needle",
    "sim:surface": "simulated two-channel logger",
    "sim:lab": "two simulated muscles and a force",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It takes none."""


def run(args: argparse.Namespace) -> None:
    for kind, find in _FINDERS.items():
        try:
            print("\n".join(f"{source:<44} # {about}" for source, about in find()) or f"# No {kind} were found.")
        except UserError as error:
            print(f"# {error}")
    print("\n".join(f"{source:<44} # {about}" for source, about in _UNSOUGHT.items()))
