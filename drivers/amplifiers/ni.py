"""National Instruments' DAQ cards, through nidaqmx."""

import contextlib
import time
from dataclasses import replace
from threading import Event
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval

from ...errors import UserError
from ..device import Break, Changed, Device
from ..source import GATHER_S, Channel, Piece, SourceInfo, SourceOptions

_USUAL_RATE_HZ = 10_000.0
_BUFFER_S = 10.0
_GATHER_S = 0.01
_OVERRUNS = (-200279, -200361)  # of the computer's buffer, and of the card's
_TIMEOUT = -200284


def _import_nidaqmx() -> Any:
    try:
        import nidaqmx
        import nidaqmx.stream_readers
        import nidaqmx.system
    except ImportError:
        raise UserError("A National Instruments card needs nidaqmx. Install myostream's ni extra.") from None
    return nidaqmx


def _one_line(error: Exception) -> str:
    return " ".join(str(error).partition("Task Name:")[0].split()).rstrip(".")


class NiDevice(Device):
    def __init__(self, name: str, options: SourceOptions) -> None:
        super().__init__(name, options)
        self._ni, self._task = _import_nidaqmx(), None
        self._inputs, _, server = self.address.partition("@")
        self._remote: dict[str, object] = {}
        if server:
            try:
                import grpc
            except ImportError:
                raise UserError("NI's gRPC device server needs nidaqmx[grpc]. Install it with pip.") from None
            self._remote = {"grpc_options": self._ni.GrpcSessionOptions(grpc.insecure_channel(server), "")}

    def connect(self) -> None:
        try:
            self._start()
        except (self._ni.errors.Error, UserError) as error:
            self.close()
            raise error if isinstance(error, UserError) else self._refusal(error) from None

    def _refusal(self, error: Exception) -> UserError:
        if isinstance(error, self._ni.errors.DaqNotFoundError):
            return UserError(f"Cannot open {self.name}: NI-DAQmx, the card's driver, is not installed.")
        return UserError(f"Cannot open {self.name}: {_one_line(error)}.")

    def _start(self) -> None:
        asked_hz, volts = self.options.rate_hz or _USUAL_RATE_HZ, self.options.range_v
        self._task = task = self._ni.Task(**self._remote)
        task.ai_channels.add_ai_voltage_chan(self._inputs, min_val=-volts, max_val=volts)
        continuous = self._ni.constants.AcquisitionType.CONTINUOUS
        task.timing.cfg_samp_clk_timing(asked_hz, sample_mode=continuous, samps_per_chan=round(_BUFFER_S * asked_hz))
        inputs, rate_hz = list(task.ai_channels), task.timing.samp_clk_rate
        self._volts = [each.ai_dev_scaling_coeff for each in inputs]  # a polynomial in counts, constant first
        if self.info and (rate_hz, len(inputs)) != (self.info.rate_hz, len(self.info.channels)):
            raise Changed(f"{self.name} is back with other channels or another rate. Start a new capture for it.")
        self.info = self.info or self._description([each.name for each in inputs], asked_hz, rate_hz)
        reader, wide = self._ni.stream_readers.AnalogUnscaledReader(task.in_stream), inputs[0].ai_raw_samp_size > 16
        self._read, self._sample = (reader.read_int32, np.int32) if wide else (reader.read_int16, np.int16)
        reader.verify_array_shape = False  # that asks the card about its channels at every read
        task.start()

    def _description(self, names: list[str], asked_hz: float, rate_hz: float) -> SourceInfo:
        channels = tuple(
            Channel(name.rpartition("/")[2], 1 / (1000 * slope), round(-offset / slope), True)
            for name, (offset, slope, *_) in zip(names, self._volts, strict=True)
        )
        notes = [f"The card cannot sample at {asked_hz:g} Hz, and chose {rate_hz:.8g} Hz."] * (rate_hz != asked_hz)
        if not (self.options.amplification or self.options.gain):
            notes.append(
                "Amplitudes are those at the card's inputs. If an amplifier comes first, give --amplification."
            )
        return SourceInfo(self.name, rate_hz, channels, notes=tuple(notes))

    def describe(self, stop: Event) -> SourceInfo | None:
        info, times = super().describe(stop), self.options.amplification
        if info and times and not self.options.gain:  # a calibration has measured the amplifier too
            channels = (
                each if each.role == "force" else replace(each, gain=times * each.gain) for each in info.channels
            )
            self.chosen = replace(info, channels=tuple(channels))
        return self.chosen

    def read(self) -> list[Piece | Break]:
        assert self._task is not None
        time.sleep(GATHER_S if self.unhurried else _GATHER_S)
        try:
            if not (count := self._task.in_stream.avail_samp_per_chan):
                return []
            raw = np.empty((len(self._volts), count), self._sample)
            count = self._read(raw, count, timeout=1.0)
        except self._ni.errors.Error as error:
            code = getattr(error, "error_code", None)
            if code not in (*_OVERRUNS, _TIMEOUT):
                raise OSError(_one_line(error)) from None
            self.close()
            try:
                self.connect()
            except UserError as refusal:
                raise OSError(str(refusal)) from None
            return [Break("the card's buffer overflowed" if code in _OVERRUNS else "the card stopped sending")]
        return [self._on_a_line(raw[:, :count])] if count else []

    def _on_a_line(self, raw: np.ndarray) -> np.ndarray:
        """A capture has one gain and zero a channel. So where the card's curve leaves that line, the count is moved."""
        assert self.info is not None
        counts = [
            1000 * channel.gain * polyval(row.astype(float), volts) + channel.zero
            for row, volts, channel in zip(raw, self._volts, self.info.channels, strict=True)
        ]
        return np.round(np.column_stack(counts)).astype(np.int32)

    def close(self) -> None:
        task, self._task = self._task, None
        if task is not None:
            with contextlib.suppress(self._ni.errors.Error):
                task.close()


def list_ni() -> list[tuple[str, str]]:
    """None where nidaqmx or NI's driver is not installed."""
    try:
        ni = _import_nidaqmx()
    except UserError:
        return []
    with contextlib.suppress(ni.errors.Error):
        cards = [(card, len(card.ai_physical_chans)) for card in ni.system.System.local().devices]
        return [(f"ni:{card.name}/ai0:{count - 1}", card.product_type) for card, count in cards if count]
    return []
