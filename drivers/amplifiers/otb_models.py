"""What each OT Bioelettronica amplifier is told, and what it then sends. From the vendor's example programs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from ...errors import UserError
from ..source import Channel

_WIRELESS_UV = 0.2861  # a count
_QUATTROCENTO_AUX_UV = 5e6 / 65536 * 2
_QUATTROCENTO_UV = 5e6 / 65536 / 150
_MOTION = ("quaternion w", "quaternion x", "quaternion y", "quaternion z")
COUNTER = "counter"


@dataclass(frozen=True)
class Setup:
    start: bytes
    stop: bytes
    channels: tuple[Channel, ...]


@dataclass(frozen=True)
class Model:
    rates_hz: tuple[int, ...]  # in the order of their codes
    usual_rate_hz: int
    inputs: tuple[int, ...]  # likewise
    setup: Callable[[int, int], Setup]  # from those two codes
    sample: str
    host: str  # empty if it is the device that connects
    port: int
    surely_counts: bool = True


def _voltages(prefix: str, count: int, uv_a_count: float) -> list[Channel]:
    return [Channel(f"{prefix}{k}", 1000 / uv_a_count, 0, True) for k in range(1, count + 1)]


def _wireless(emg: int, others: Sequence[str]) -> tuple[Channel, ...]:
    return (*_voltages("EMG", emg, _WIRELESS_UV), *map(Channel, others))


def _sessantaquattro(accessories: Sequence[str], rate: int, inputs: int) -> Setup:
    """Monopolar, 16 bits, gain code 0, with the high-pass on."""
    high_pass, go = 1 << 6, 1
    word = rate << 13 | inputs << 11 | high_pass
    channels = _wireless(8 << inputs, ["AUX1", "AUX2", *accessories, "buffer", COUNTER])
    return Setup((word | go).to_bytes(2, "big"), word.to_bytes(2, "big"), channels)


def _muovi(emg: int, rate: int, inputs: int) -> Setup:
    """Monopolar EMG."""
    return Setup(b"\x09", b"\x08", _wireless(emg, [*_MOTION, "buffer", COUNTER]))


def _with_crc(command: bytes) -> bytes:
    """CRC-8/MAXIM."""
    crc = 0
    for byte in command:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0x8C if crc & 1 else 0)
    return command + bytes([crc])


def _quattrocento(rate: int, inputs: int) -> Setup:
    """Monopolar, with a high-pass of 10 Hz."""
    always, decimate, go, from_10_hz = 1 << 7, 1 << 6, 1, 1 << 4
    low_pass = rate  # 130, 500, 900 and 4,400 Hz go with 512, 2,048, 5,120 and 10,240 Hz
    rest = bytes(2) + 12 * bytes([0, 0, from_10_hz | low_pass << 2])
    channels = []
    for socket in range(1, 2 * (inputs + 1) + 1):
        channels += _voltages(f"IN{socket}.", 16, _QUATTROCENTO_UV)
    for socket in range(1, inputs + 2):
        channels += _voltages(f"MI{socket}.", 64, _QUATTROCENTO_UV)
    channels += _voltages("AUX", 16, _QUATTROCENTO_AUX_UV)
    channels += map(Channel, [COUNTER, "trigger", "accessory 3", "buffer", *(f"accessory {k}" for k in range(5, 9))])
    start = always | decimate | rate << 3 | inputs << 1 | go
    return Setup(_with_crc(bytes([start]) + rest), _with_crc(bytes([always]) + rest), tuple(channels))


_64 = (500, 1000, 2000, 4000), 2000, (8, 16, 32, 64)
MODELS = {
    "quattrocento": Model(
        (512, 2048, 5120, 10240), 2048, (120, 216, 312, 408), _quattrocento, "<i2", "169.254.1.10", 23456
    ),
    "sessantaquattro": Model(*_64, partial(_sessantaquattro, ()), ">i2", "", 45454, surely_counts=False),
    "sessantaquattro+": Model(*_64, partial(_sessantaquattro, _MOTION), ">i2", "", 45454),
    "muovi": Model((2000,), 2000, (32,), partial(_muovi, 32), ">i2", "", 54321),
    "muovi+": Model((2000,), 2000, (64,), partial(_muovi, 64), ">i2", "", 54321),
}


def code_of(value: float, offered: tuple[int, ...], name: str, flag: str) -> int:
    if value not in offered:
        raise UserError(f"{name} has no {flag} {value:g}. It takes {', '.join(map(str, offered))}.")
    return offered.index(int(value))
