"""List serial ports and sound inputs, each as a SOURCE for `myostream run`."""

import argparse

from ...drivers.audio import list_audio
from ...drivers.serial.port import list_serial
from ...errors import UserError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It takes none."""


def run(args: argparse.Namespace) -> None:
    for kind, find in (("serial ports", list_serial), ("sound inputs", list_audio)):
        try:
            print("\n".join(f"{source:<44} # {about}" for source, about in find()) or f"# No {kind} were found.")
        except UserError as error:
            print(f"# {error}")
    print(f"{'sim:needle':<44} # simulated concentric needle\n{'sim:surface':<44} # simulated two-channel logger")
