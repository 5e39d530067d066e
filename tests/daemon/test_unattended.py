"""What must hold with nobody watching: alarms, restarts and the true trains."""

import contextlib
import json
import resource
import shlex
import signal
import sqlite3
import sys
import threading
import time
from dataclasses import replace

import numpy as np
import psutil
import pytest

from myostream import Trains, messages, open_capture
from myostream.clients.cli import ctl
from myostream.clients.report import render_report
from myostream.daemon.service.alarms import AlarmCommand, LossMeter
from myostream.dsp.events import Notice
from support import Running, cli, frames, next_message, rows, succeed, until

NOTE = "import json, os, sys; print(json.dumps([os.environ[f'MYOSTREAM_ALARM{k}'] for k in ('_STATE', '')]), file=open(sys.argv[1], 'a'))"  # noqa: E501


def health(daemon):
    result = cli("ctl", "health", "--control", daemon.control)
    return result.returncode, result.stdout


@contextlib.contextmanager
def playing(line, make, rate_hz=3200):
    """Send `make(samples)` as a logger, at this rate by the host's clock."""
    stop = threading.Event()

    def play():
        began, sent = time.monotonic(), 0
        while not stop.wait(0.01):
            due = int((time.monotonic() - began) * rate_hz) // 32 * 32
            line.write(b"".join(frames(make(due - sent), sent)))
            sent = due

    thread = threading.Thread(target=play, daemon=True)
    thread.start()
    yield
    stop.set()
    thread.join()


def test_dead_leads_are_an_alarm_everywhere_until_they_are_back(line, tmp_path):
    out, calls, size = tmp_path / "out", tmp_path / "calls; $(x)", [0]
    rng, command = np.random.default_rng(0), shlex.join([sys.executable, "-c", NOTE, str(calls)])
    with Running(f"serial:{line.path}", out, "--on-alarm", command) as daemon:
        daemon.reach()
        with playing(line, lambda count: rng.normal(2048, size[0], (count, 2)).astype(np.int32)):
            until(lambda: sum("lead" in alarm for alarm in daemon.status().get("alarms", [])) == 2)
            status, text = health(daemon)
            assert status == 1 and "The lead of channel 2 is off: its signal is flat" in text
            size[0] = 20
            until(lambda: health(daemon) == (0, "All is well.\n"))
        daemon.stop()
        assert "Alarm: The lead of channel 1" in daemon.log() and "ended: The lead of channel 1" in daemon.log()
    alarms = [row for row in rows(out / "events.csv") if row["kind"] == "alarm" and row["channel"]]
    assert [(row["channel"], float(row["start_s"])) for row in alarms] == [("1", 0), ("2", 0)]
    assert all(float(row["end_s"]) > 2 for row in alarms)
    heard = [state for state, text in map(json.loads, calls.read_text().splitlines()) if text == alarms[0]["text"]]
    assert heard == ["start", "end"] and alarms[0]["text"] in render_report(open_capture(out))
    assert health(daemon)[0] == 1  # no daemon at all


def test_a_wrong_rate_reaches_the_log_the_events_and_the_report(line, tmp_path):
    rng = np.random.default_rng(0)
    with Running(f"serial:{line.path}", tmp_path / "out") as daemon, daemon.subscribe(topics=["event"]) as subscriber:
        daemon.reach()
        with playing(line, lambda count: rng.integers(2000, 2100, (count, 2), np.int32), 1600):
            until(lambda: (m := subscriber.receive(0.1)) and m.kind == "alarm" and "not 3200" in m.text, 120)
        daemon.stop()
        assert "Alarm: Samples come at" in daemon.log()
    capture = open_capture(tmp_path / "out")
    assert all(notice.end_s for notice in capture.notices if notice.kind == "alarm")
    assert "so all times are wrong" in render_report(capture).partition("Settings and calibration")[0]


def test_a_line_that_keeps_losing_samples_is_an_alarm_and_one_long_gap_is_not():
    meter = LossMeter()
    meter.add(100, 150)
    assert not meter.alarm(151)
    for second in range(300, 360):
        meter.add(second, second + 0.2)
    assert meter.alarm(360) and not meter.alarm(420)


def test_an_alarm_command_that_cannot_run_is_refused_at_once(tmp_path):
    result = cli("run", "sim:surface", "--out", tmp_path / "out", "--on-alarm", "no-such-program now")
    assert result.returncode == 1 and "--on-alarm" in result.stderr and not (tmp_path / "out").exists()


def test_the_command_hears_every_end_and_leaves_no_process(tmp_path, monkeypatch):
    monkeypatch.setattr("myostream.daemon.service.alarms._LAST_S", 1.0)
    script = f"echo $MYOSTREAM_ALARM_STATE >> {tmp_path}/calls; sleep 600 & echo $! >> {tmp_path}/pids; wait"
    command, alarm = AlarmCommand(shlex.join(["sh", "-c", script]), tmp_path), Notice("alarm", 0.0, text="x")
    command.call(alarm)
    command.call(replace(alarm, end_s=1.0))
    command.close()
    assert (tmp_path / "calls").read_text().split() == ["start", "end"]

    def is_gone(pid):
        try:
            return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    until(lambda: all(is_gone(int(pid)) for pid in (tmp_path / "pids").read_text().split()))


def test_health_fails_while_the_analysis_is_paused_or_far_behind(tmp_path):
    with Running("sim:surface", tmp_path / "out") as daemon:
        until(lambda: health(daemon)[0] == 0)
        daemon.ask("pause")
        assert health(daemon) == (1, "Nothing is being analysed: it is paused.\n")
        status = daemon.status() | {"state": "running"}
    assert (ctl._health(status), ctl._health(status | {"analysis_lag_s": 60})) == (0, 1)


def test_trains_counts_a_loss_on_any_topic_at_the_next_message():
    def final(run, train_seq):
        return messages.Final(1.0, topic="final", capture="c", run=run, seq=0, sent=0.0, missed=0, train_seq=train_seq)

    trains = Trains()
    for message, missed in ((final("a", 5), 0), (final("a", 6), 0), (final("a", 9), 2), (final("b", 3), 5)):
        trains.add(message)
        assert trains.missed == missed


def run_briefly(out, *flags):
    sockets = ["--pub", f"ipc://{out.parent}/p", "--control", f"ipc://{out.parent}/c"]
    result = cli("run", "sim:surface", "--out", out, "--speed", 0, "--duration", 12, *sockets, *flags)
    assert result.returncode == 0 and "Traceback" not in result.stderr, result.stderr
    return result.stderr


def test_a_restart_on_a_full_disk_waits(tmp_path):
    def fill():
        resource.setrlimit(resource.RLIMIT_FSIZE, (4096, resource.RLIM_INFINITY))

    run_briefly(out := tmp_path / "out")
    capture = open_capture(out).meta["capture"]
    with Running("sim:surface", out, "--resume", "--speed", 0, "--duration", 5, preexec_fn=fill) as daemon:
        until(lambda: daemon.status().get("alarms"))
        assert health(daemon)[0] == 1
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        assert daemon.process.wait(120) == 0
    after = open_capture(out)
    assert (after.meta["capture"], after.meta["duration_s"]) == (capture, 17)
    assert any(notice.kind == "alarm" and "Waiting" in notice.text for notice in after.notices)


@pytest.mark.parametrize("fault", ["macro", "cut short"])
def test_a_checkpoint_that_does_not_fit_costs_the_units_and_not_the_recording(fault, tmp_path):
    run_briefly(out := tmp_path / "out", *["--macro"] * (fault == "macro"))
    before = set(open_capture(out).units)
    if fault == "cut short":
        with contextlib.closing(sqlite3.connect(out / "results.sqlite")) as database, database:
            database.execute("UPDATE checkpoint SET state = substr(state, 1, length(state) / 2)")
    assert "learned again" in run_briefly(out, "--resume")
    capture = open_capture(out)
    later = {unit for unit, train in capture.trains.items() if train[-1] > 12.1}
    assert capture.signal().shape == (24 * 3200, 2) and np.isfinite(capture.signal()).all()
    assert before and later and not before & later
    assert "learned again" not in run_briefly(out, "--resume")


def test_no_id_is_used_again_after_a_kill(tmp_path):
    heard = []
    for flags in ((), ("--resume",)):
        with (
            Running("sim:surface", tmp_path / "out", "--speed", 20, *flags) as daemon,
            daemon.subscribe(topics=["potential", "revision"]) as subscriber,
        ):
            first = next_message(subscriber, lambda message: message.unit)
            heard.append({first.id, *(subscriber.receive(60).id for _ in range(500))})
            daemon.process.send_signal(signal.SIGKILL)
            heard[-1] |= {message.id for message in iter(lambda: subscriber.receive(0.2), None)}
    assert max(heard[0]) < min(heard[1])


def test_trains_keeps_what_the_capture_keeps(line, tmp_path):
    succeed("simulate", "surface", "--units", 3, "--duration", 30, "--out", tmp_path / "record")
    counts = np.fromfile(tmp_path / "record.dat", "<i2").reshape(-1, 2).astype(np.int32) + 2048
    trains, final, first_assignments = Trains(), [], 0
    with (
        Running(f"serial:{line.path}", tmp_path / "out", "--duration", 30) as daemon,
        daemon.subscribe(topics=[*Trains.TOPICS, "status"]) as subscriber,
    ):
        next_message(subscriber, lambda message: getattr(message, "state", "") == "running")
        line.write(b"".join(frames(counts)))
        while trains.final_s < 30:
            message = subscriber.receive(60)
            final += trains.add(message)
            first_assignments += isinstance(message, messages.Potential) and message.unit is not None
        assert daemon.process.wait(60) == 0
    stored = open_capture(tmp_path / "out").trains
    np.testing.assert_equal(trains.times, stored)
    assert not trains.missed and first_assignments < len(final) == sum(map(len, stored.values()))
