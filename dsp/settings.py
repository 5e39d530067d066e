"""What a user may tell the engine. Everything else is derived from the signal."""

from dataclasses import dataclass
from typing import Literal

from ._kernels.records import MAX_CHANNELS

Electrode = Literal["needle", "surface"]

MIN_RATE_HZ = 950  # on the skin: 1 kHz, with room for slow clocks
MIN_NEEDLE_RATE_HZ = 1_900  # 2 kHz, with room for loggers at 1,926 Hz
MAX_RATE_HZ = 200_000


@dataclass(frozen=True, slots=True)
class Settings:
    electrode: Electrode | None = None  # None: decide from the first potentials
    calibrated: bool = True  # the samples are in µV; otherwise limits stated in µV are not applied
    macro: bool = False  # the second channel is a macro electrode: averaged, not decomposed
    jitter: bool = True
    jitter_window: int = 100  # discharges
    waveforms: bool = False  # attach waveforms to potentials and to jitter updates
    spasms: bool | None = None  # leave spasms and artefacts out; None: only on the skin
    interim: bool = True  # give updates of units and jitter while they fire; else only each one's last
    stimulus: Literal["auto", "trigger"] | None = None  # from its artefact, or from the last channel


def check_signal(rate_hz: float, channels: int, settings: Settings) -> None:
    if not rate_hz >= MIN_RATE_HZ:
        raise ValueError(f"A rate of {rate_hz:g} Hz is too low for motor unit potentials, which need 1000 Hz or more.")
    if settings.electrode == "needle" and rate_hz < MIN_NEEDLE_RATE_HZ:
        raise ValueError(f"A rate of {rate_hz:g} Hz is too low for a needle's potentials, which need 2000 Hz or more.")
    if rate_hz > MAX_RATE_HZ:
        raise ValueError(f"A rate of {rate_hz:g} Hz is above the limit of {MAX_RATE_HZ} Hz.")
    if not 1 <= channels <= MAX_CHANNELS:
        raise ValueError(f"One to {MAX_CHANNELS} channels can be analysed, not {channels}.")
    if settings.macro and channels != 2:
        raise ValueError("A macro electrode must be the second of two channels.")
    if settings.stimulus not in (None, "auto", "trigger"):
        raise ValueError(f"Stimuli are found by auto or trigger, not {settings.stimulus!r}.")
    if settings.stimulus == "trigger" and (channels != 2 or settings.macro):
        raise ValueError("A trigger must be the second of two channels. With a macro electrode, use --stimulus auto.")
    if settings.electrode not in (None, "needle", "surface"):
        raise ValueError(f"The electrode is needle or surface, not {settings.electrode!r}.")
    if not 20 <= settings.jitter_window <= 1000:
        raise ValueError("The jitter window must be from 20 to 1000 discharges.")
