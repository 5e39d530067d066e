"""What `run` and `analyze` share: the engine's settings, the capture's description, and how pieces reach the engine."""

import hashlib
import logging
import uuid
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

from .. import __version__, dsp
from ..drivers.source import Gap, SourceInfo
from ..dsp.earlier import EarlierUnits
from ..dsp.events import Notice
from ..dsp.settings import Settings, check_signal
from ..errors import UserError
from .codec import build, pack
from .config import OPTIONS, Config
from .storage.meta import Meta, StoredSettings, stored_channels

_FLAC_CHANNELS = 8


def new_capture_id() -> str:
    return uuid.uuid4().hex


def engine_settings(config: Config, info: SourceInfo, live: bool) -> Settings:
    """Only a `live` run has anyone to show waveforms and interim updates to."""
    electrode = config.electrode or info.electrode
    spasms = config.spasms == "on" if config.spasms else None
    stimulus = None if config.stimulus is None else "auto" if config.stimulus == "auto" else "trigger"
    settings = Settings(
        electrode, info.calibrated, config.macro, config.jitter, config.jitter_window, live, spasms, live, stimulus
    )
    try:
        for columns in info.groups.values():
            check_signal(info.rate_hz, len(info.channels[columns]), settings)
    except ValueError as error:
        raise UserError(f"{info.name}: {error}") from None
    if (config.mvc or config.ramp) and info.force is None:
        raise UserError(f"--{'mvc' if config.mvc else 'ramp'} needs a force. Name its channel with --force.")
    if config.compress and len(info.channels) > _FLAC_CHANNELS:
        raise UserError(f"--compress takes up to {_FLAC_CHANNELS} channels, as FLAC does, not {len(info.channels)}.")
    return settings


def analysis_digest(settings: Settings, earlier: EarlierUnits | None) -> str:
    """Two runs with the same digest make the same results of the same signal."""
    digest = hashlib.sha256(repr(settings).encode() + pack(earlier))
    for path in sorted(Path(dsp.__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def settings_of(kind: str, config: Config) -> StoredSettings:
    groups = ("signal", "analysis", "study") + ("device",) * (kind == "run")
    names = [name for name, option in OPTIONS.items() if option.metadata["group"] in groups]
    return build(StoredSettings, {name: getattr(config, name) for name in names})


def describe_capture(kind: Literal["run", "analyze"], capture: str, config: Config, info: SourceInfo) -> Meta:
    """The `meta` table of a new results.sqlite."""
    return {
        "kind": kind,
        "capture": capture,
        "version": __version__,
        "source": info.name,
        "rate_hz": info.rate_hz,
        "channels": stored_channels(info),
        "amplitude_unit": info.unit,
        "electrode": config.electrode or info.electrode,
        "started": datetime.now(UTC).isoformat(timespec="seconds"),
        "recorded": info.started and info.started.isoformat(),
        "reading": info.reading,
        "settings": settings_of(kind, config),
        "duration_s": 0.0,
        "finished": False,
    }


def log_notice(log: logging.Logger, notice: Notice, at: str = "At") -> None:
    """Those that the user must not miss."""
    if notice.kind == "alarm" and notice.end_s is None:
        log.warning("%s %.1f s: Alarm: %s.", at, notice.time_s, notice.text.rstrip("."))
    elif notice.kind == "alarm":
        log.warning(
            "%s %.1f s: The alarm of %.1f s ended: %s.", at, notice.end_s, notice.time_s, notice.text.rstrip(".")
        )
    elif notice.kind in ("warning", "electrode"):
        log.log(
            logging.WARNING if notice.kind == "warning" else logging.INFO,
            "%s %.1f s: %s",
            at,
            notice.time_s,
            notice.text,
        )


def gap_notice(position: int, gap: Gap, rate_hz: float, lost_to: str = "signal") -> Notice:
    return Notice("gap", position / rate_hz, (position + gap.samples) / rate_hz, gap.reason, lost_to=lost_to)
