"""Every option once: its TOML key, its flag, its check and its help."""

import difflib
import math
import tomllib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Literal

from ..drivers.source import SourceOptions
from ..dsp.clinical.jitter_limits import MUSCLES
from ..dsp.text import printable
from ..errors import UserError
from .network.protocol import DEFAULT_CONTROL, DEFAULT_PUB

Check = Callable[[Any], Any]


def number(low: float, high: float = math.inf, whole: bool = False, above: bool = False) -> Check:
    def check(value: Any) -> float:
        try:
            result = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError):
            result = math.nan
        if not (math.isfinite(result) and low <= result <= high) or (above and result == low) or (whole and result % 1):
            bounds = (
                f"from {low:g} to {high:g}" if high < math.inf else f"above {low:g}" if above else f"{low:g} or more"
            )
            raise ValueError(f"must be a {'whole ' * whole}number {bounds}, not {value!r}")
        return int(result) if whole else result

    return check


positive = number(0, above=True)


def one_of(*choices: Any) -> Check:
    def check(value: Any) -> Any:
        for choice in choices:
            if str(choice) == str(value):
                return choice
        raise ValueError(f"must be {' or '.join(map(str, choices))}, not {value!r}")

    return check


def _text(value: Any) -> str:
    if not isinstance(value, str) or not value:
        raise ValueError(f"must be text, not {value!r}")
    return value


def _switch(value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"must be true or false, not {value!r}")
    return value


def _on_off(value: Any) -> str:
    return one_of("on", "off")(("off", "on")[value] if isinstance(value, bool) else value)


def _list_of(check: Check, count: int | None = None) -> Check:
    def check_all(value: Any) -> tuple[Any, ...]:
        items = value if isinstance(value, list | tuple) else str(value).split(",")
        if not items or (count and len(items) != count):
            raise ValueError(f"must be {count or 'one or more'} values with commas between, not {value!r}")
        return tuple(check(item) for item in items)

    return check_all


_channels = _list_of(lambda word: str(word).strip())


def parse_groups(texts: Sequence[str] | None) -> tuple[tuple[str, tuple[str, ...]], ...]:
    parts = (text.partition("=") for text in texts or ())
    return tuple((" ".join(printable(name).split()), _channels(words)) for name, _, words in parts)


def _groups(value: Any) -> tuple[str, ...]:
    texts = tuple(map(_text, value if isinstance(value, list | tuple) else [value]))
    names = [name.casefold() for name, words in parse_groups(texts) if 0 < len(name) <= 60 and all(words)]
    if len(set(names)) < len(texts):
        raise ValueError(f"must be NAME=LIST, each with a name of its own, not {' '.join(texts)!r}")
    return texts


def _maximum(value: Any) -> tuple[float, float]:
    given = _list_of(number(-1e12, 1e12))(value)
    readings = (0.0, *given) if len(given) == 1 else given
    if len(readings) != 2 or readings[0] == readings[1]:
        raise ValueError(f"must be the reading in a maximal effort, or that at rest and then that, not {value!r}")
    return readings


def _ramp(value: Any) -> tuple[float, ...]:
    if not all((ramp := _list_of(number(0), 4)(value))[:2]):
        raise ValueError(f"needs a peak and a rise above 0, not {value!r}")
    return ramp


def _option(default: Any, check: Check, metavar: str, text: str, group: str = "signal", repeated: bool = False) -> Any:
    about = {"check": check, "metavar": metavar, "help": text, "group": group, "repeated": repeated}
    return field(default=default, metadata=about)


@dataclass(frozen=True, slots=True)
class Config:
    source: str | None = _option(None, _text, "", "", "")
    out: str | None = _option(None, _text, "", "", "")
    rate: float | None = _option(None, positive, "HZ", "the sampling rate, where the source does not state it")
    channels: tuple[str, ...] | None = _option(None, _channels, "LIST", "up to eight names, or numbers from 1")
    group: tuple[str, ...] | None = _option(
        None, _groups, "NAME=LIST", "channels to decompose on their own, as of one muscle; repeat it", repeated=True
    )
    aux: tuple[str, ...] | None = _option(None, _channels, "LIST|all", "further channels, which are only recorded")
    force: str | None = _option(None, lambda v: _text(str(v)), "CHANNEL", "what thresholds are measured against")
    unit: str | None = _option(None, _text, "UNIT", "what a file's values are in (V, mV, uV), where it does not say")
    gain: tuple[float, ...] | None = _option(None, _list_of(positive), "LIST", "counts in a mV, from `calibrate`")
    sheet: str | None = _option(None, lambda v: _text(str(v)), "NAME", "of a workbook, or its number from 1")
    decimal: str | None = _option(
        None, one_of("comma", "point"), "comma|point", "a text file's decimal mark, where its cells could mean either"
    )
    raw: str | None = _option(
        None, _text, "LAYOUT", "read headerless binary: TYPE[,CHANNELS[,HEADER_BYTES]], as int16,2"
    )

    electrode: Literal["needle", "surface"] | None = _option(
        None, one_of("needle", "surface"), "needle|surface", "default: worked out", "analysis"
    )
    spasms: str | None = _option(
        None, _on_off, "on|off", "leave spasms and artefacts out (default: on the skin only)", "analysis"
    )
    macro: bool = _option(False, _switch, "", "the second channel is a macro electrode", "analysis")
    stimulus: str | None = _option(
        None, lambda v: _text(str(v)), "auto|CHANNEL", "find stimuli by their artefact, or by a trigger", "analysis"
    )
    jitter: bool = _option(True, _switch, "", "estimate jitter (default: yes)", "analysis")
    jitter_window: int = _option(
        100, number(20, 1000, whole=True), "N", "discharges in the rolling MCD (default: 100)", "analysis"
    )
    muscle: str | None = _option(None, _text, "NAME", f"any name; {', '.join(MUSCLES)} have jitter limits", "study")
    side: str | None = _option(None, one_of("left", "right"), "left|right", "of the muscle", "study")
    limits: tuple[float, float] | None = _option(
        None, _list_of(positive, 2), "MEAN,PAIR", "your laboratory's MCD limits in µs", "study"
    )
    m_wave: float | None = _option(
        None, positive, "MV", "peak-to-peak M-wave, to give amplitudes relative to it", "study"
    )
    units_from: str | None = _option(None, _text, "DIR", "start with the units of this earlier trial", "study")
    mvc: tuple[float, float] | None = _option(
        None, _maximum, "[REST,]MAX", "the force's reading in a maximal effort, to give it in percent of that", "study"
    )
    ramp: tuple[float, ...] | None = _option(
        None, _ramp, "PEAK,RISE,HOLD,REST", "a target for the force, shown over and over; times in seconds", "study"
    )

    protocol: str = _option(
        "logger",
        one_of("logger", "spikerbox", "text"),
        "NAME",
        "of a serial source: logger (default), spikerbox or text",
        "device",
    )
    baud: int | None = _option(None, number(300, 2e7, whole=True), "N", "default: the protocol's", "device")
    bits: int = _option(16, one_of(16, 24), "16|24", "of a soundcard (default: 16)", "device")
    inputs: int | None = _option(None, number(1, whole=True), "N", "of an otb: amplifier, how many to send", "device")
    range: float = _option(10.0, positive, "VOLTS", "of an ni: card's inputs (default: 10)", "device")
    amplification: float | None = _option(None, positive, "TIMES", "of the amplifier before an ni: card", "device")

    pub: str | None = _option(
        None, str, "ENDPOINT", f"send messages here, as plain ZeroMQ (default: {DEFAULT_PUB}, private)", "daemon"
    )
    control: str | None = _option(
        None, str, "ENDPOINT", f"take requests here, likewise (default: {DEFAULT_CONTROL}, private)", "daemon"
    )
    web: int | None = _option(None, number(0, 65535, whole=True), "PORT", "also serve the monitor", "daemon")
    speed: float = _option(
        1.0, number(0), "X", "of a file or simulator; 0 is as fast as possible (default: 1)", "daemon"
    )
    duration: float | None = _option(None, positive, "SECONDS", "stop after this much signal", "daemon")
    resume: bool = _option(False, _switch, "", "go on with the capture that is in the folder", "daemon")
    compress: bool = _option(False, _switch, "", "store closed segments of the signal as FLAC", "daemon")
    on_alarm: str | None = _option(
        None, _text, "COMMAND", "run this when an alarm starts or ends; it finds MYOSTREAM_ALARM set", "daemon"
    )
    keys: str | None = _option(None, _text, "DIR", "encrypt both sockets with the keys from `myostream keys`", "daemon")
    insecure: bool = _option(False, _switch, "", "allow binding beyond loopback without keys", "daemon")
    lsl_outlet: str | None = _option(None, _text, "NAME", "also send discharges as this LSL stream", "daemon")

    def __post_init__(self) -> None:
        for name in ("channels", "muscle", "side", "macro", "stimulus") if self.group else ():
            if getattr(self, name):
                raise UserError(f"--{name} cannot go with --group, which names each muscle and its channels.")

    def source_options(self) -> SourceOptions:
        return SourceOptions(
            self.rate,
            self.channels,
            self.unit,
            self.gain,
            self.raw,
            self.protocol,
            self.baud,
            self.bits,
            self.sheet,
            trigger=None if self.stimulus == "auto" else self.stimulus,
            decimal=self.decimal,
            groups=parse_groups(self.group),
            aux=self.aux or (),
            force=self.force,
            inputs=self.inputs,
            range_v=self.range,
            amplification=self.amplification,
            ramp=self.ramp,
        )


OPTIONS = {option.name: option for option in fields(Config)}


def make_config(flags: Mapping[str, Any], path: Path | None = None) -> Config:
    """Flags that are not None override the file."""
    given = {key: (value, f"{key} in {path}") for key, value in _read_toml(path).items()} if path else {}
    given |= {
        key: (value, f"--{key.replace('_', '-')}")
        for key, value in flags.items()
        if key in OPTIONS and value is not None
    }
    values = {}
    for key, (value, where) in given.items():
        if key not in OPTIONS:
            near = difflib.get_close_matches(key, OPTIONS, 1)
            raise UserError(
                f"{path} has an unknown key {key!r}. "
                + (f"Did you mean {near[0]!r}?" if near else "Keys are the flags of `run`, without tables.")
            )
        try:
            values[key] = OPTIONS[key].metadata["check"](value)
        except ValueError as error:
            raise UserError(f"{where} {error}.") from None
    return Config(**values)


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        data = path.read_bytes()
        return tomllib.loads(data.decode("utf-16" if data.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig"))
    except OSError as error:
        raise UserError(f"Cannot read the configuration {path}: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise UserError(f"{path} is not valid TOML in UTF-8: {error}.") from None
