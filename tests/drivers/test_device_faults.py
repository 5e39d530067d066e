"""Each fault of a device ends in a true gap or an alarm."""

import contextlib
import os
import select
import signal
import subprocess
import threading
import time
import uuid

import numpy as np
import pytest

from myostream import Subscriber, open_capture
from myostream.drivers.audio import _without_number
from myostream.drivers.device import Break, Changed, rate_alarm
from myostream.drivers.lsl import import_pylsl
from myostream.drivers.serial.spikerbox import SpikerBoxParser
from myostream.drivers.source import SourceOptions
from myostream.drivers.sources import open_source
from support import COMMAND, Line, Running, cli, frames, need, spikerbox_bytes, spikerbox_message, until

VOLTS = np.random.default_rng(0).normal(0, 1e-4, (3200, 1)).astype(np.float32)


def outlet_of(name, channels=1, unit="", factor=""):
    pylsl = import_pylsl()
    info = pylsl.StreamInfo(name, "EMG", channels, 3200, "float32", name)
    channel = info.desc().append_child("channels").append_child("channel")
    channel.append_child_value("unit", unit).append_child_value("scaling_factor", factor)
    return pylsl.StreamOutlet(info)


def through_lsl(stamps, unit="", factor="", values=VOLTS):
    outlet = outlet_of(name := uuid.uuid4().hex, unit=unit, factor=factor)
    with contextlib.closing(open_source(f"lsl:{name}", SourceOptions())) as device:
        for block, stamp in zip(np.split(values, len(stamps)), stamps, strict=True):
            outlet.push_chunk(block, 100 + stamp)
        pieces = []
        until(lambda: pieces.extend(device.read()) or sum(len(p) for p in pieces if isinstance(p, np.ndarray)) == 3200)
    samples = device.info.physical(np.concatenate([piece for piece in pieces if isinstance(piece, np.ndarray)]))
    return samples, [piece.counted for piece in pieces if isinstance(piece, Break)]


@pytest.mark.parametrize(("unit", "scale"), [("", 1), ("0", 1e6), ("volts", 1e6)])
def test_lsl_floats_in_volts_keep_their_detail(unit, scale):
    assert np.allclose(through_lsl([1], unit)[0], VOLTS * scale, 0, 1e-7 * scale)


def test_lsl_values_are_scaled_by_their_factor_and_may_be_volts():
    assert np.allclose(through_lsl([1], "volts", "0.5")[0], VOLTS * 5e5, 0, 0.1)
    assert np.allclose(through_lsl([1], "volts", values=VOLTS + 5)[0], (VOLTS + 5) * 1e6, 0, 1)


def test_a_late_lsl_chunk_is_no_gap_and_a_lost_one_is():
    on_time = np.arange(10) / 10
    assert through_lsl(np.where(on_time > 0.25, np.maximum(on_time, 0.6), on_time))[1] == []
    assert through_lsl(on_time + 0.3 * (on_time > 0.25))[1] == [960]


def test_an_lsl_stream_that_returns_in_another_form_is_refused():
    outlet = outlet_of(name := uuid.uuid4().hex, unit="uV")
    device = open_source(f"lsl:{name}", SourceOptions())
    device.close()
    del outlet
    _outlet = outlet_of(name, channels=2)
    with pytest.raises(Changed, match="other channels"):
        device.connect()


def test_an_input_that_the_sound_server_replaces_is_an_alarm_until_it_is_back(sound_server, tmp_path):
    def pactl(*words):
        return subprocess.run(["pactl", *words], env=sound_server.env, check=True, capture_output=True, text=True)

    needle = ["load-module", "module-null-sink", "sink_name=needle", "rate=48000", "norewinds=1"]
    module, env = pactl(*needle).stdout.strip(), sound_server.env | {"PULSE_SOURCE": "needle.monitor"}
    with Running("audio:pulse", tmp_path / "out", env=env) as daemon:
        daemon.reach(0.3)
        pactl("unload-module", module)
        stopped_s = until(lambda: (status := daemon.status())["alarms"] and status["time_s"])
        time.sleep(1)
        assert daemon.status()["time_s"] == stopped_s
        pactl(*needle)
        until(lambda: not daemon.status()["alarms"])
        daemon.stop()
    assert any(end - start > 1 for start, end in gaps_of(tmp_path / "out"))


def gaps_of(folder):
    return [(notice.time_s, notice.end_s) for notice in open_capture(folder).notices if notice.kind == "gap"]


def test_what_the_sound_server_drops_is_a_gap(sound_server, tmp_path):
    """Its queue holds 4 MB, which is 2.7 s of this input."""
    wide = ["load-module", "module-null-sink", "sink_name=wide", "rate=192000", "norewinds=1"]
    subprocess.run(["pactl", *wide], env=sound_server.env, check=True, capture_output=True)
    flags, env = ["--bits", 24, "--no-jitter"], sound_server.env | {"PULSE_SOURCE": "wide.monitor"}
    with Running("audio:pulse", tmp_path / "out", *flags, env=env) as daemon:
        daemon.reach(1)
        daemon.process.send_signal(signal.SIGSTOP)
        time.sleep(5)
        daemon.process.send_signal(signal.SIGCONT)
        until(lambda: daemon.status()["gap_s"] > 1)
        daemon.stop()
    assert sum(end - start for start, end in gaps_of(tmp_path / "out")) < 8


@contextlib.contextmanager
def board(line, rate_hz, sends=lambda: True):
    """A line of text for each sample, in real time. What the port cannot take is lost, as from a real board."""
    done = threading.Event()

    def work():
        began, sent = time.monotonic(), 0
        while not done.wait(0.01):
            due = int((time.monotonic() - began) * rate_hz)
            with contextlib.suppress(OSError):
                os.write(line.ours, b"512\n" * (due - sent) * sends())
            sent = due

    os.set_blocking(line.ours, False)
    (thread := threading.Thread(target=work)).start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def text_daemon(line, out):
    return Running(f"serial:{line.path}", out, "--protocol", "text", "--rate", 3200)


def test_a_rate_far_from_the_stated_one_is_an_alarm(line, tmp_path):
    assert not rate_alarm(3200, 3215) and not rate_alarm(3200, None)
    with board(line, 4000), text_daemon(line, tmp_path / "out") as daemon:
        until(lambda: any("not 3200" in alarm for alarm in daemon.status().get("alarms", [])))


def test_a_host_that_was_suspended_leaves_a_gap(line, tmp_path):
    asleep = threading.Event()
    with board(line, 3200, lambda: not asleep.is_set()), text_daemon(line, tmp_path / "out") as daemon:
        daemon.reach(1)
        daemon.process.send_signal(signal.SIGSTOP)
        asleep.set()
        time.sleep(2)
        asleep.clear()
        daemon.process.send_signal(signal.SIGCONT)
        assert 1.5 < until(lambda: daemon.status()["gap_s"]) < 3.5


def test_a_board_that_boots_slowly_whenever_its_port_is_opened_comes_back(line, tmp_path):
    awake_at, poller = [0.0], select.poll()

    def is_awake():
        if any(events & select.POLLHUP for _, events in poller.poll(0)) and awake_at[0]:  # nobody holds the port
            awake_at[0] = time.monotonic() + 4
        return time.monotonic() > awake_at[0]

    poller.register(line.ours)
    with board(line, 3200, is_awake), text_daemon(line, tmp_path / "out") as daemon:
        daemon.reach(0.5)
        os.dup2(line.ours, line.theirs)  # so that the daemon alone holds the far end
        awake_at[0] = time.monotonic() + 4
        assert until(lambda: daemon.status()["gap_s"]) > 6


def test_a_card_is_known_by_its_name_whatever_its_number():
    assert _without_number("EMG: USB Audio (hw:1,0)") == _without_number("EMG: USB Audio (hw:12,0)")
    assert _without_number("EMG: USB Audio (hw:1,0)") != _without_number("EMG: USB Audio (hw:1,1)")


def test_a_crashed_capture_opens_on_read_only_media(tmp_path):
    if subprocess.run([need("unshare"), "-rm", "true"], capture_output=True).returncode:
        pytest.skip("this system allows no private mounts")
    with Running("sim:needle", out := tmp_path / "out", "--speed", 3) as daemon:
        daemon.reach(6)
    assert (out / "results.sqlite-wal").stat().st_size
    mount = 'mount --bind "$0" "$0" && mount -o remount,bind,ro "$0" && ! touch "$0/x" && exec "$@"'
    words = ["unshare", "-rm", "sh", "-c", mount, out, *COMMAND, "export", out, "--out", tmp_path / "a.edf"]
    done = subprocess.run(words, capture_output=True, text=True)
    assert done.returncode == 0 and (tmp_path / "a.edf").stat().st_size > 100_000, done.stderr


def test_a_shield_is_given_time_to_start_its_second_channel():
    parser, counts = SpikerBoxParser(SourceOptions(channels=("1", "2"))), np.full((200, 2), 500)
    parser.feed(spikerbox_message(b"HWT:MUSCLESS;") + spikerbox_bytes(counts[:, :1]), 0)
    parser.feed(spikerbox_bytes(counts), 0.5)
    assert (len(parser.info.channels), parser.info.rate_hz) == (2, 5000)


def test_a_board_that_reads_nothing_does_not_hold_up_the_port(line):
    with contextlib.closing(open_source(f"serial:{line.path}", SourceOptions(protocol="spikerbox"))) as device:
        device._parser.greeting = bytes(1 << 20)
        reader = threading.Thread(target=device.read, daemon=True)
        reader.start()
        until(lambda: not reader.is_alive())


def test_unattended_it_waits_for_a_missing_device_with_an_alarm(tmp_path):
    with Running(f"serial:{tmp_path / 'port'}", tmp_path / "out", "--resume") as daemon:
        assert "Cannot open" in until(lambda: daemon.status().get("alarms"))[0]
        line = Line(tmp_path / "port")
        until(lambda: not daemon.status()["alarms"])
        line.write(b"".join(frames(np.ones((320, 2), int))))
        daemon.reach(0.05)
        daemon.stop()
    line.unplug()


def test_a_subscriber_knows_a_dead_link_and_a_second_daemon_cannot_take_the_first_ones_path(tmp_path):
    with Running("sim:surface", tmp_path / "out") as daemon, Subscriber(daemon.pub, topics=["jitter"]) as quiet:
        until(lambda: quiet.connected)
        second = cli("run", "sim:surface", "--out", tmp_path / "b", "--pub", daemon.pub, "--control", daemon.control)
        assert second.returncode == 1 and "in use" in second.stderr
        daemon.process.kill()
        until(lambda: not quiet.connected)
