"""One suite for every driver, each through a real daemon and a real port."""

import contextlib
import subprocess
import sys
import threading
import time
import uuid
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile

from myostream import open_capture
from myostream.clients.api.scoring import mean_accuracy
from myostream.drivers.device import RateMeter
from myostream.drivers.simulator.scene import SURFACE
from myostream.drivers.simulator.truth import simulate
from myostream.drivers.source import Gap, SourceOptions
from myostream.drivers.sources import open_source
from support import (
    Running,
    cli,
    frames,
    next_message,
    spikerbox_bytes,
    spikerbox_message,
    stored_counts,
    succeed,
    until,
)

COUNTS = np.random.default_rng(0).integers(1, 1000, (6400, 2), dtype=np.int32)


class Serial:
    def __init__(self, line, protocol):
        self.source, self.options, self.line, self.protocol = f"serial:{line.path}", {}, line, protocol
        self.flags = ["--protocol", protocol, *(["--rate", 3200] if protocol == "text" else [])]
        self.unplug, self.plug = line.unplug, line.plug

    def send(self, counts):
        if self.protocol == "spikerbox":  # a frame is judged by the two after it
            self.line.write(spikerbox_message(b"HWT:MSBPCDC;") + spikerbox_bytes(np.concatenate([counts, counts[:2]])))
        else:
            self.line.write(
                b"".join(frames(counts) if self.protocol == "logger" else (b"%d %d\n" % tuple(row) for row in counts))
            )


class Audio:
    source, flags = "audio:pulse", ()

    def __init__(self, server, folder):
        self.options, self.server, self.path = {"env": server.env}, server, folder / "signal.wav"
        self.unplug, self.plug = server.stop, server.start

    def send(self, counts):
        soundfile.write(self.path, np.pad(counts, ((96_000, 24_000), (0, 0))).astype(np.int16), 48_000)
        self.server.play(self.path)


class Lsl:
    flags = ()

    def __init__(self):
        self.name, self.options = uuid.uuid4().hex, {}
        self.source = f"lsl:{self.name}"
        self.plug()

    def plug(self):
        import pylsl

        self.outlet = pylsl.StreamOutlet(pylsl.StreamInfo(self.name, "EMG", 2, 3200, "int16", self.name))

    def unplug(self):
        self.outlet = None

    def send(self, counts):
        until(self.outlet.have_consumers)
        self.outlet.push_chunk(counts.astype(np.int16))


@pytest.fixture(params=["logger", "spikerbox", "text", "audio", "lsl"])
def device(request, tmp_path):
    if request.param == "audio":
        yield Audio(request.getfixturevalue("sound_server"), tmp_path)
    elif request.param == "lsl":
        yield (made := Lsl())
        made.unplug()
    else:
        yield Serial(request.getfixturevalue("line"), request.param)


def holds(folder, counts):
    with contextlib.suppress(ValueError):
        return counts.astype("<i2").tobytes() in stored_counts(folder, 2).tobytes()


def test_samples_are_stored_exactly_and_unplugging_is_a_reported_gap(device, tmp_path):
    out = tmp_path / "out"
    with (
        Running(device.source, out, *device.flags, **device.options) as daemon,
        daemon.subscribe(topics=["event"]) as events,
    ):
        until(lambda: daemon.status()["state"] in ("waiting", "running", "stalled"))
        device.send(COUNTS)
        until(lambda: holds(out, COUNTS))
        device.unplug()
        until(lambda: daemon.status()["state"] == "stalled")
        assert any(device.source in alarm for alarm in daemon.ask("status")["status"]["alarms"])
        device.plug()
        until(lambda: device.send(COUNTS[:640] + 1) or daemon.status()["state"] == "running")
        gap = next_message(events, lambda event: event.kind == "gap")
        assert gap.lost_to == "signal" and gap.end_s > gap.time_s
        device.send(COUNTS[::-1])
        until(lambda: holds(out, COUNTS[::-1][:-2]))
        daemon.stop()
    assert open_capture(out).gaps()


@pytest.mark.long
def test_a_record_through_a_port_decomposes_as_the_file_does(line, tmp_path):
    recording = simulate(SURFACE, 40)
    counts = np.round(recording.signal_uv * 0.682).astype(np.int32) + 2048
    with Running(f"serial:{line.path}", tmp_path / "out", "--duration", 40, "--gain", 682) as daemon:
        daemon.reach()
        line.write(b"boot noise" + b"".join(frames(counts)))
        assert daemon.process.wait(60) == 0
    succeed("analyze", tmp_path / "out", "--out", tmp_path / "again")
    assert np.array_equal(stored_counts(tmp_path / "out", 2), counts)
    assert (tmp_path / "out/firings.csv").read_bytes() == (tmp_path / "again/firings.csv").read_bytes()
    assert mean_accuracy(recording.trains, open_capture(tmp_path / "out").trains) > 0.93


def test_a_silent_device_is_an_alarm_and_its_gap_has_the_counters_length(line, tmp_path):
    with (
        Running(f"serial:{line.path}", tmp_path / "out") as daemon,
        daemon.subscribe(topics=["event", "status"]) as messages,
    ):
        daemon.reach()
        line.write(b"".join(frames(COUNTS[:32])))
        began = time.monotonic()
        next_message(messages, lambda m: m.topic == "status" and m.state == "stalled" and m.time_s > 0 and m.alarms)
        counter = round((time.monotonic() - began) * 3200)
        line.write(b"".join(frames(COUNTS[:32], counter)))
        gap = next_message(messages, lambda m: m.topic == "event" and m.kind == "gap")
    assert (gap.time_s, gap.end_s) == pytest.approx((0.01, counter / 3200))


@pytest.mark.parametrize("protocol", ["logger", "text"])
@pytest.mark.parametrize("queued", [40, 800])
def test_after_a_hold_up_the_queue_keeps_its_place_and_an_overflow_is_a_gap(protocol, queued, line, monkeypatch):
    """The process stops for 8 s, or 800 frames, of which the system's buffer holds `queued`."""
    clock, stop = SimpleNamespace(now=0.0), threading.Event()
    for module in ("device", "serial.port"):
        monkeypatch.setattr(f"myostream.drivers.{module}.time", SimpleNamespace(monotonic=lambda: clock.now))
    reads = [(k + 1, [k]) for k in range(100)] + [(900, range(k, k + 10)) for k in range(100, 100 + queued, 10)]
    reads += [(k + 1, [k]) for k in range(900, 920)]
    port = open_source(f"serial:{line.path}", SourceOptions(rate_hz=3200, protocol=protocol))
    read = port.read

    def next_read():
        tick, numbers = reads.pop(0)
        clock.now = tick / 100
        data = b"".join(
            frames(np.full((32, 2), k), 32 * k)[0] if protocol == "logger" else b"%d 0\n" % k * 32 for k in numbers
        )
        line.write(data)
        until(lambda: port._port.in_waiting == len(data))
        reads or stop.set()
        return read()

    monkeypatch.setattr(port, "read", next_read)
    with contextlib.closing(port):
        port.describe(stop)
        stream = np.concatenate([np.full(p.samples, -1) if isinstance(p, Gap) else p[:, 0] for p in port.pieces(stop)])
    kept = np.flatnonzero(stream >= 0)
    assert len(stream) - len(kept) == 32 * (800 - queued)
    assert np.array_equal(stream[kept], (kept + 32 * 920 - len(stream)) // 32)


def test_the_true_rate_is_measured_through_bursts_and_delays():
    meter, rng = RateMeter(10_000), np.random.default_rng(0)
    for now in np.arange(0.016, 120, 0.016):  # a USB adapter that delivers every 16 ms
        meter.note(int(now * 10_050), now + rng.exponential(0.005))
    assert meter.rate_hz == pytest.approx(10_050, abs=0.5)
    assert meter.expected(130) == pytest.approx(130 * 10_050, abs=30)


def test_a_soundcard_opens_at_its_own_rate_and_is_decimated_without_aliases(sound_server, tmp_path):
    times = np.arange(5 * 48_000) / 48_000
    tones = 5000 * (np.sin(2 * np.pi * 500 * times) + np.sin(2 * np.pi * 2500 * times))
    soundfile.write(tmp_path / "tones.wav", np.column_stack([tones, tones]).astype(np.int16), 48_000)
    assert "audio:" in succeed("devices", env=sound_server.env)
    with Running("audio:pulse", tmp_path / "out", "--rate", 3200, "--channels", 1, env=sound_server.env) as daemon:
        daemon.reach(0.1)
        sound_server.play(tmp_path / "tones.wav")
        daemon.stop()
    stored = stored_counts(tmp_path / "out", 1)[:, 0]
    second = stored[np.flatnonzero(np.abs(stored) > 2000)[-1] - 4000 :][:3200]
    spectrum = np.abs(np.fft.rfft(second * np.hanning(3200))) / 800
    assert spectrum[500] == pytest.approx(5000, rel=0.02) and spectrum[700] < 10


def test_without_portaudio_only_the_soundcard_fails(tmp_path):
    (tmp_path / "sounddevice.py").write_text("raise OSError('PortAudio library not found')")
    result = cli("run", "audio:0", "--out", "out", "--pub", "ipc://pub", "--control", "ipc://control", cwd=tmp_path)
    assert result.returncode == 1 and "libportaudio2" in result.stderr
    assert "libportaudio2" in succeed("devices", cwd=tmp_path)


def test_lsl_stamps_that_run_backward_move_no_sample(tmp_path):
    device = Lsl()
    with Running(device.source, tmp_path / "out", "--duration", 2) as daemon:
        until(device.outlet.have_consumers)
        for k, stamp in enumerate((100.0, 50.0)):
            device.outlet.push_chunk(COUNTS[3200 * k :][:3200].astype(np.int16), stamp)
        assert daemon.process.wait(60) == 0
    assert np.array_equal(stored_counts(tmp_path / "out", 2), COUNTS)


def test_discharges_go_out_over_lsl(tmp_path):
    import pylsl

    name = uuid.uuid4().hex
    with Running("sim:surface", tmp_path / "out", "--speed", 5, "--lsl-outlet", name):
        inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", name, timeout=40)[0])
        (unit, certainty, time_s), _ = inlet.pull_sample(40)
        inlet.close_stream()
    assert unit >= 1 and 0 < certainty <= 1 and time_s > 0


def test_the_simulator_plays_a_logger(tmp_path):
    with subprocess.Popen(
        [sys.executable, "-m", "myostream", "simulate", "--pty"], stdout=subprocess.PIPE, text=True
    ) as logger:
        try:
            with Running(logger.stdout.readline().strip(), tmp_path / "out", "--duration", 1) as daemon:
                assert daemon.process.wait(60) == 0
        finally:
            logger.terminate()
    assert np.median(stored_counts(tmp_path / "out", 2)) == pytest.approx(2048, abs=20)
