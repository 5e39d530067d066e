"""What a laboratory needs to add a device of its own. See docs/laboratory.md."""

from .clients.cli import main
from .drivers.device import Break, Device
from .drivers.source import Channel, SourceInfo
from .drivers.sources import register

__all__ = ["Break", "Channel", "Device", "SourceInfo", "main", "register"]
