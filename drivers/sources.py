"""From the name that a user types to a source."""

import re
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path

from ..errors import UserError
from .device import Device
from .source import Source, SourceOptions

ENTRY_POINTS = "myostream.sources"
# Each is imported only when asked for, so that a missing library hinders no other.
_DRIVERS = {
    "serial": "serial.port:SerialDevice",
    "audio": "audio:AudioDevice",
    "lsl": "lsl:LslDevice",
    "ni": "amplifiers.ni:NiDevice",
    "otb": "amplifiers.otb:OtbDevice",
    "trigno": "amplifiers.trigno:TrignoDevice",
}
_registered: dict[str, type[Device]] = {}


def register(kind: str, driver: type[Device]) -> None:
    """From now on, this process opens a source named `KIND:ANYTHING` with that class."""
    _registered[kind] = driver


def _driver_of(name: str) -> type[Device] | EntryPoint | None:
    kind, colon, _ = name.partition(":")
    if not colon:
        return None
    if kind in _DRIVERS:
        return EntryPoint(kind, f"{__package__}.{_DRIVERS[kind]}", ENTRY_POINTS)
    return _registered.get(kind) or next(iter(entry_points(group=ENTRY_POINTS, name=kind)), None)


def is_device(name: str) -> bool:
    """Also of a kind that only the script which made a capture knew. C: is a drive, not a kind."""
    return bool(re.match(r"(?!sim:)\w{2,}:", name)) and (bool(_driver_of(name)) or not Path(name).exists())


def open_source(name: str, options: SourceOptions) -> Source:
    if name.startswith("sim:"):
        from .simulator.source import SimulatedSource

        return SimulatedSource(name.removeprefix("sim:"), options)
    if driver := _driver_of(name):
        device: Device = (driver.load() if isinstance(driver, EntryPoint) else driver)(name, options)
        try:
            device.connect()
        except OSError as error:
            raise UserError(f"Cannot open {name}: {error.strerror or error}.") from None
        return device
    from .files.source import FileSource

    return FileSource(Path(name), options)
