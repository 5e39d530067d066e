import os
import signal
import socket
import subprocess
import sys
import tempfile
from dataclasses import replace

import numpy as np
import pytest
import wfdb

from myostream import UserError, open_capture
from myostream.clients.report import render_report
from myostream.daemon.config import make_config
from myostream.drivers.simulator.scene import SURFACE
from myostream.drivers.simulator.truth import simulate
from support import COMMAND, ROOT, Running, need, next_message, rows, shared, stored_counts, succeed, until


def test_run_and_analyze_agree_and_a_subscriber_can_rebuild_the_result(needle_record, analysis, tmp_path):
    out, assignments, topics = tmp_path / "out", {}, set()
    with Running(needle_record, out, "--speed", 3) as daemon, daemon.subscribe() as subscriber:
        for m in iter(lambda: subscriber.receive(60), None):
            topics.add(m.topic)
            if m.topic in ("potential", "revision"):
                assignments[m.id] = (m.time_s, m.unit)
            if m.topic == "potential":
                assert m.waveform.shape[1] == 1 and m.published_s > 0
            elif m.topic == "unit" and m.merged_into:
                assignments |= {
                    k: (t + m.shift_s, m.merged_into) for k, (t, unit) in assignments.items() if unit == m.unit
                }
            elif m.topic == "status" and m.state == "stopped":
                break
        assert daemon.process.wait(60) == 0
    succeed("analyze", needle_record, "--out", tmp_path / "small", "--block-ms", 3)
    for name in ("firings.csv", "live.csv", "units.csv", "jitter.csv"):
        assert (out / name).read_text() == (analysis / name).read_text() == (tmp_path / "small" / name).read_text()
    assert topics >= {"raw", "potential", "revision", "unit", "jitter", "status"}
    assert sorted((f"{t:.6f}", str(unit)) for t, unit in assignments.values() if unit) == sorted(
        (r["time_s"], r["unit"]) for r in rows(out / "firings.csv") if r["unit"]
    )
    (header,) = (out / "signal").glob("*.hea")
    stored, original = (wfdb.rdrecord(str(path.with_suffix(""))) for path in (header, needle_record))
    assert np.array_equal(stored.p_signal, original.p_signal) and stored.base_datetime
    assert all(path.stat().st_mode & 0o077 == 0 for path in (out, *out.rglob("*")))


@pytest.mark.parametrize(("name", "least"), [("R00108", 95), ("needle_light", 90), ("surface_3min", 95)])
def test_labelled_records_score(name, least, tmp_path):
    record, scorer = shared(f"records/{name}.hea"), ROOT / "benchmarks/score.py"
    succeed("analyze", record, "--out", tmp_path / "out")
    last = subprocess.check_output([sys.executable, scorer, record, tmp_path / "out"], text=True).splitlines()[-1]
    assert float(last.split()[2].rstrip("%,")) >= least


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_the_run_cleanly(number, tmp_path):
    with Running("sim:needle", tmp_path / "out") as daemon:
        daemon.reach(0.3)
        daemon.process.send_signal(number)
        assert daemon.process.wait(60) == 0
    assert open_capture(tmp_path / "out").meta["finished"] and (tmp_path / "out/live.csv").exists()


def test_ctl_watch_and_a_late_snapshot(tmp_path):
    out = tmp_path / "out"
    with Running("sim:surface", out, "--speed", 8) as daemon, daemon.subscribe(topics=["unit"]) as subscriber:
        next_message(subscriber, lambda unit: unit.valid)
        snapshot = subscriber.snapshot()
        assert snapshot.units[min(snapshot.units)].template.samples.shape[1] == 2 and snapshot.firings
        assert "yes" in succeed("watch", "--pub", daemon.pub, "--duration", 3)
        succeed("ctl", "marker", "=baclofen", "given", "--control", daemon.control)
        daemon.ask("pause")
        paused_s = until(lambda: (s := daemon.status())["state"] == "paused" and s["time_s"])
        daemon.reach(paused_s + 3)
        daemon.ask("resume")
        daemon.reach(daemon.status()["time_s"] + 3)
        daemon.ask("new-site")
        next_message(subscriber, lambda unit: unit.site == 2)
        succeed("ctl", "stop", "--control", daemon.control)
        assert daemon.process.wait(60) == 0
    capture = open_capture(out)
    (pause,) = [notice for notice in capture.notices if notice.kind == "pause"]
    assert not np.any(
        (capture.firings["time_s"] > pause.time_s + 0.1) & (capture.firings["time_s"] < pause.end_s - 0.1)
    )
    assert len(stored_counts(out, 2)) == round(capture.meta["duration_s"] * 3200)
    assert "'=baclofen given" in [row["text"] for row in rows(out / "events.csv")]


def test_a_failing_analysis_never_stops_the_recording(needle_record, tmp_path):
    program = """
import sys
from myostream.clients.cli import main
from myostream.dsp.engine import Engine
push = Engine.push
def faulty(self, block):
    if self.time_s <= 3 < self.time_s + len(block) / 24000:
        raise ArithmeticError("planted")
    return push(self, block)
Engine.push = faulty
sys.exit(main())
"""
    with Running(needle_record, tmp_path / "out", "--speed", 0, command=[sys.executable, "-c", program]) as daemon:
        assert daemon.process.wait(90) == 0
    capture = open_capture(tmp_path / "out")
    assert stored_counts(tmp_path / "out", 1).tobytes() == needle_record.with_suffix(".dat").read_bytes()
    assert any("planted" in notice.text for notice in capture.notices)
    assert max(train[-1] for train in capture.trains.values()) > 9.5


def test_systemd_hears_ready_and_the_watchdog(tmp_path):
    with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.bind(f"{folder}/notify")
        listener.settimeout(60)
        env, heard = os.environ | {"NOTIFY_SOCKET": f"{folder}/notify", "JOURNAL_STREAM": "1:1"}, ""
        with Running("sim:surface", tmp_path / "out", env=env) as daemon:
            while "WATCHDOG=1" not in heard.partition("READY=1")[2]:
                heard += listener.recv(4096).decode()
            daemon.reach(0.1)
            daemon.stop()
            assert daemon.log().startswith("<6>")


def test_the_unit_file_and_its_example_configuration(tmp_path):
    unit = (ROOT / "systemd/myostream@.service").read_text().replace("/opt/myostream/bin/myostream", " ".join(COMMAND))
    (tmp_path / "myostream@logger.service").write_text(unit)
    result = subprocess.run(
        [need("systemd-analyze"), "verify", tmp_path / "myostream@logger.service"], capture_output=True, text=True
    )
    assert (result.returncode, "myostream" in result.stderr) == (0, False), result.stderr
    assert make_config({}, ROOT / "systemd/logger.toml").electrode == "surface"


def test_flags_override_a_checked_configuration(tmp_path):
    (path := tmp_path / "c.toml").write_text('rate = 3200\nchannels = [2, "left"]\njitter = false')
    config = make_config({"rate": "4000", "speed": None}, path)
    assert (config.rate, config.channels, config.jitter, config.speed) == (4000, ("2", "left"), False, 1)
    for text, words in (
        ("elektrode = 'needle'", "mean 'electrode'"),
        ("speed = -1", "speed in"),
        ("rate = ", "valid TOML"),
    ):
        path.write_text(text)
        with pytest.raises(UserError, match=words):
            make_config({}, path)


def test_every_one_of_five_channels_is_stored_and_reported(tmp_path):
    pair = simulate(replace(SURFACE, units=2, sporadic_units=0), 12).signal_uv
    signal = np.column_stack([pair, pair[:, ::-1] / 2, pair[:, 0] / 3])
    signal = np.round(signal + np.random.default_rng(1).normal(0, 3, signal.shape)).astype(np.int16)
    np.save(tmp_path / "array.npy", signal)
    flags = "--rate", 3200, "--unit", "uV", "--channels", "1,2,3,4,5", "--speed", 0, "--compress"
    with Running(tmp_path / "array.npy", tmp_path / "out", *flags) as daemon:
        assert daemon.process.wait(120) == 0, daemon.log()
    capture = open_capture(tmp_path / "out")
    np.testing.assert_allclose(capture.signal(), signal, atol=0.01)
    assert [unit.template.samples.shape[1] for unit in capture.units.values() if unit.valid] == [5, 5]
    assert "Unit 2" in render_report(capture)
