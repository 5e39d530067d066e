import contextlib
import errno
import os
import resource
import shutil
import signal
import sqlite3
import threading
from collections import namedtuple

import numpy as np
import pytest
import wfdb

from myostream import UserError, open_capture
from myostream.daemon.storage import writer
from myostream.daemon.storage.recorder import disk_state
from myostream.drivers.files.source import FileSource
from myostream.drivers.simulator.scene import SURFACE
from myostream.drivers.simulator.truth import simulate
from myostream.drivers.source import Channel, Gap, SourceInfo, SourceOptions
from support import Running, cli, frames, until

INFO = SourceInfo("test", 3200, (Channel("a"), Channel("b")), "surface")


def assert_exact_or_in_a_gap(capture, truth):
    stored = capture.signal()
    missing = np.isnan(stored[:, 0])
    reported = np.zeros(len(stored), bool)
    for gap in capture.gaps():
        reported[round(gap.time_s * 3200) : round(gap.end_s * 3200)] = True
    assert np.array_equal(missing, reported)
    assert np.allclose(stored[~missing], truth[: len(stored)][~missing], atol=1e-3)
    return missing


def test_segments_and_gaps_read_back(tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "SEGMENT_S", 1)
    block = np.arange(-32767, -32767 + 4000, dtype=np.int32).reshape(-1, 2)
    pieces, position = [block, Gap(5, "short"), block, block, Gap(10_000, "long"), block, block * 1000], 0
    signal_writer = writer.SignalWriter(tmp_path / "signal", INFO)
    for piece in pieces:
        signal_writer.write(position, piece, 1.8e9)
        position += piece.samples if isinstance(piece, Gap) else len(piece)
    got = list(FileSource(tmp_path, SourceOptions()).pieces(threading.Event()))  # the last segment is still open
    assert [piece for piece in got if isinstance(piece, Gap)] == [pieces[1], pieces[4]]
    assert np.array_equal(*(np.concatenate([p for p in side if not isinstance(p, Gap)]) for side in (got, pieces)))
    lengths = [wfdb.rdrecord(str(path.with_suffix(""))).sig_len for path in sorted(tmp_path.glob("signal/*.hea"))]
    assert lengths == [4005, 2000, 2000, 2000]
    signal_writer.close()


def test_after_a_kill_the_capture_opens_and_goes_on_with_the_same_units(tmp_path):
    out = tmp_path / "out"
    with Running("sim:surface", out, "--speed", 10) as daemon:
        status = until(lambda: (s := daemon.status())["time_s"] - s.get("analysis_lag_s", 0) > 45 and s)
        second = cli("run", "sim:surface", "--out", out, "--resume")
        assert second.returncode == 1 and "Another myostream" in second.stderr
        daemon.process.send_signal(signal.SIGKILL)
    before = open_capture(out)
    assert wfdb.rdrecord(str(out / "signal/00000000000000")).sig_len >= 3200 * status["recorded_s"]
    with Running("sim:surface", out, "--speed", 0, "--resume", "--duration", 30) as daemon:
        assert daemon.process.wait(60) == 0
    after = open_capture(out)
    assert after.meta["capture"] == before.meta["capture"]
    assert not assert_exact_or_in_a_gap(after, simulate(SURFACE, after.meta["duration_s"] + 1).signal_uv).any()
    valid = [unit for unit in before.units if before.units[unit].valid]
    assert valid and all(after.trains[unit][-1] > before.meta["duration_s"] + 10 for unit in valid)


@pytest.mark.parametrize("committed", [True, False])
def test_a_restart_on_a_device_leaves_a_gap(committed, line, tmp_path):
    for flags in ((), ("--resume",)):
        with Running(f"serial:{line.path}", tmp_path / "out", "--duration", 0.1, *flags) as daemon:
            daemon.reach()
            line.write(b"".join(frames(np.full((320, 2), 7, np.int32))))
            assert daemon.process.wait(60) == 0
        if not committed:  # as after a kill in the first moments
            with contextlib.closing(sqlite3.connect(tmp_path / "out/results.sqlite")) as database:
                database.executescript("DELETE FROM clock; DELETE FROM events")
    capture = open_capture(tmp_path / "out")
    assert [gap.text for gap in capture.gaps()] == ["the daemon was not running"]
    assert np.isfinite(capture.signal()).sum() == 2 * 640


@pytest.mark.parametrize("fault", ["full", "vanished"])
def test_a_failed_disk_is_an_alarm_and_writing_resumes(fault, tmp_path):
    out = tmp_path / "out"

    def limit(size):  # writes past it fail, as on a full disk
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    with Running("sim:surface", out, "--speed", 20) as daemon, daemon.subscribe(topics=["potential"]) as subscriber:
        daemon.reach(10)
        limit(0) if fault == "full" else out.rename(tmp_path / "away")
        status = until(lambda: (s := daemon.status()).get("recording") is False and len(s["alarms"]) == 2 and s)
        assert os.strerror(errno.EFBIG if fault == "full" else errno.ENOENT) in status["alarms"][0]
        end_s = status["time_s"] + (130 if fault == "full" else 5)  # the first outlasts the ring
        until(lambda: any(m.time_s > end_s and m.unit for m in iter(lambda: subscriber.receive(0), None)))
        limit(resource.RLIM_INFINITY) if fault == "full" else (tmp_path / "away").rename(out)
        until(lambda: (s := daemon.status()).get("recording") and not s["alarms"])
        daemon.stop()
    capture = open_capture(out)
    missing = assert_exact_or_in_a_gap(capture, simulate(SURFACE, capture.meta["duration_s"] + 1).signal_uv)
    assert missing.any() == (fault == "full")
    (alarm,) = [n for n in capture.notices if n.kind == "alarm" and "signal is not" in n.text]
    assert missing.sum() / 3200 <= max(0, alarm.end_s - alarm.time_s - 100)  # what the ring still held is kept
    assert np.diff(capture.firings["time_s"]).max() < 1


def test_a_filling_disk_is_announced_and_a_huge_one_is_not(tmp_path, monkeypatch):
    usage = namedtuple("usage", "free")
    for free, low in ((2 * 10**12, False), (5 * 10**8, True)):
        monkeypatch.setattr(shutil, "disk_usage", lambda _, free=free: usage(free))
        state = disk_state(tmp_path, INFO)
        assert state["low"] == low and state["hours_left"] == pytest.approx(free / 16_800 / 3600)


def test_a_later_format_is_refused(analysis):
    with sqlite3.connect(analysis / "results.sqlite") as database:
        database.execute("PRAGMA user_version = 99")
    database.close()
    with pytest.raises(UserError, match="later myostream"):
        open_capture(analysis)
