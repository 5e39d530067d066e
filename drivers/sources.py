"""From the name that a user types to a source."""

from pathlib import Path

from .source import Source, SourceOptions


def open_source(name: str, options: SourceOptions) -> Source:
    """Each driver is imported only when asked for, so that a missing library hinders no other."""
    kind, colon, rest = name.partition(":")
    match kind if colon else "":
        case "sim":
            from .simulator.source import SimulatedSource

            return SimulatedSource(rest, options)
        case "serial":
            from .serial.port import SerialDevice

            return SerialDevice(rest, options)
        case "audio":
            from .audio import AudioDevice

            return AudioDevice(rest, options)
        case "lsl":
            from .lsl import LslDevice

            return LslDevice(rest, options)
    from .files.source import FileSource

    return FileSource(Path(name), options)


def is_device(name: str) -> bool:
    return name.startswith(("serial:", "audio:", "lsl:"))
