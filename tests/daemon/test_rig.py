"""Several muscles and a force, from the command line to the files."""

import socket
import sys
from pathlib import Path

import numpy as np
import pyedflib
import pytest

from myostream import open_capture
from myostream.clients.api.scoring import mean_accuracy
from myostream.drivers.simulator.rig import MUSCLE
from myostream.drivers.simulator.schedule import force_at
from myostream.dsp.events import Notice
from myostream.dsp.groups import Groups
from myostream.dsp.metrics.thresholds import ForceTrace, find_ramps, thresholds_of
from myostream.dsp.settings import Settings
from support import ROOT, Running, cli, next_message, read_file, rows, succeed, until


def true_trains(record):
    labels = rows(record.with_suffix(".firings.csv"))
    units = {int(row["unit"]) for row in labels}
    return {unit: np.array([float(row["time_s"]) for row in labels if int(row["unit"]) == unit]) for unit in units}


def test_a_groups_trains_are_those_of_its_channels_alone(lab_record, lab, tmp_path):
    succeed("analyze", lab_record, "--channels", "5-8", "--out", tmp_path / "alone")
    alone, both = open_capture(tmp_path / "alone"), open_capture(lab)
    own = [train for unit, train in both.trains.items() if both.units[unit].group == "VM"]
    assert len(own) == 5 and all(map(np.array_equal, own, alone.trains.values()))
    assert [row["group"] for row in rows(lab / "units.csv")] == ["VL", "VM"] * 5
    assert [(muscle.muscle, len(muscle.units)) for muscle in both.muscles()] == [("VL", 5), ("VM", 5)]


def test_thresholds_are_within_one_percent_in_each_ramp_and_as_their_mean(lab_record, lab):
    capture, ramps = open_capture(lab), rows(lab / "ramps.csv")
    for train in true_trains(lab_record).values():
        unit = max(capture.trains, key=lambda unit: mean_accuracy({1: train}, {unit: capture.trains[unit]}))
        true = [force_at(MUSCLE, train[train // 25 == k][[0, -1]]) for k in (0, 1)]
        found = [[float(row["recruitment"]), float(row["derecruitment"])] for row in ramps if row["unit"] == str(unit)]
        (row,) = (row for row in rows(lab / "units.csv") if row["unit"] == str(unit))
        assert np.abs(np.subtract(found, true)).max() < 1
        assert [float(row["recruitment"]), float(row["derecruitment"])] == pytest.approx(np.mean(found, 0), abs=1e-3)
        assert 5 < float(row["recruitment_rate_hz"]) < 12 and 5 < float(row["derecruitment_rate_hz"]) < 12


def test_a_threshold_that_was_not_seen_is_not_given_and_a_transducer_may_be_reversed():
    times_s = np.arange(0, 50, 0.02)
    trace = ForceTrace(2 - force_at(MUSCLE, times_s) / 10, times_s, 50, "V")
    train_s = np.concatenate([[1.0], np.arange(9, 21, 0.1), np.arange(34, 50, 0.1)])  # a stray, and no last stop
    ramps = find_ramps(trace, trace.direction([train_s]))
    first, second = thresholds_of(train_s, trace, ramps, np.array([[33, 33.9]]))
    assert (first.recruitment, first.recruitment_rate_hz) == pytest.approx((0.5, 10), abs=0.01)
    assert second.recruitment is None and second.derecruitment is None
    noise = ForceTrace(np.random.default_rng(0).normal(size=len(times_s)), times_s, 50, "V")
    assert not find_ramps(noise, 1)


def test_a_files_force_may_be_slower_and_is_scaled_to_a_maximum(lab_record, lab, tmp_path):
    _, samples = read_file(lab_record)
    newtons = 5 + 4 * samples[: 26 * 2048 : 32, 8].astype(float)
    headers = pyedflib.highlevel.make_signal_headers(list("abcd"), "uV", 2048, -2000, 2000)
    headers.append(pyedflib.highlevel.make_signal_header("load cell", "N", 64, 0, 200))
    pyedflib.highlevel.write_edf(
        str(tmp_path / "t.edf"), [*samples[: 26 * 2048, :4].T.astype(float, order="C"), newtons], headers
    )
    flags = ["--channels", "1-4", "--force", "load cell", "--mvc", "5,405"]
    succeed("analyze", tmp_path / "t.edf", *flags, "--out", tmp_path / "out")
    capture, first = open_capture(tmp_path / "out"), open_capture(lab)
    assert capture.info.units[-1] == "N" and capture.force.unit == "%MVC"
    expected = sorted(first.thresholds(unit)[0].recruitment for unit in first.units if first.units[unit].group == "VL")
    assert sorted(capture.measures(unit)["recruitment"] for unit in capture.units) == pytest.approx(expected, abs=0.5)


def test_every_channel_is_published_stored_and_exported_and_a_kill_changes_no_train(lab_record, tmp_path):
    flags = ["--group", "A=1,2", "--group", "B=VM1,VM2", "--force", "force", "--aux", "all"]
    out, duration = tmp_path / "out", ["--duration", 30]
    with Running(lab_record, out, *flags, *duration, "--speed", 6) as daemon, daemon.subscribe() as messages:
        raw = next_message(messages, lambda message: message.topic == "raw")
        assert next_message(messages, lambda message: message.topic == "unit").group in "AB"
        assert daemon.status()["groups"] == {"A": [0, 1], "B": [2, 3]}
        until(lambda: daemon.status()["recorded_s"] > 15)
    with Running(lab_record, out, *flags, *duration, "--speed", 0, "--resume") as daemon:
        assert daemon.process.wait(60) == 0, daemon.log()
    capture, expected = open_capture(out), read_file(lab_record)[1][:, [0, 1, 4, 5, 8, 2, 3, 6, 7]]
    assert np.array_equal(raw.samples, expected[raw.sample :][: len(raw.samples)])
    assert np.array_equal(capture.signal(), expected[: len(capture.signal())])
    succeed("analyze", out, "--out", tmp_path / "again")
    again = open_capture(tmp_path / "again")
    assert {train.tobytes() for train in again.trains.values()} == {t.tobytes() for t in capture.trains.values()}
    assert np.array_equal(again.force.values, capture.force.values)
    for name in ("edf", "wfdb"):
        succeed("export", out, "--format", name, "--out", path := tmp_path / f"x.{name.replace('wfdb', 'hea')}")
        info, samples = read_file(path, channels=("1",), aux=("all",), force="force")
        assert info.units[:3] == ["uV", "%MVC", "uV"]
        assert samples[: 25 * 2048, [0, 1, 8]] == pytest.approx(expected[: 25 * 2048, [0, 4, 8]], abs=0.02)


def test_samples_that_one_channel_lacks_are_a_gap_for_its_group_alone():
    signal = np.random.default_rng(0).normal(0, 5, (8000, 3)).astype(np.float32)
    signal[3000:3100, 2] = np.nan
    engine = Groups(2000, {"A": slice(0, 1), "B": slice(1, 3)}, False, Settings("surface"))
    events = [*engine.push(signal[:3050]), *engine.push(signal[3050:]), *engine.finish()]
    gaps = [(event.group, event.time_s, event.end_s) for event in events if isinstance(event, Notice) and event.lost_to]
    assert gaps == [("B", 1.5, 1.55)]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--group", "A=VL1,VL9"], "no single channel 'VL9'"),
        (["--group", "A=1-4", "--group", "B=4-8"], "VL4 is in both --group A and --group B"),
        (["--group", "A=1-9"], "from 1 to 8"),
        (["--group", "A=1", "--group", "a=2"], "a name of its own"),
        (["--channels", "1,9", "--force", "force"], "both --channels and --force"),
        (["--channels", "1", "--mvc", "300"], "--mvc needs a force"),
    ],
)
def test_a_wrong_choice_is_one_line_and_leaves_nothing(flags, cause, lab_record, tmp_path):
    result = cli("run", lab_record, *flags, "--out", tmp_path / "out")
    assert result.returncode and cause in result.stderr and len(result.stderr.splitlines()) == 1
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("installed", [False, True])
def test_a_laboratorys_own_device_runs_from_its_script_or_an_entry_point(installed, tmp_path, monkeypatch):
    command = [sys.executable, ROOT / "examples/own_device.py"]
    if installed:
        (package := tmp_path / "bench-1.dist-info").mkdir()
        (package / "METADATA").write_text("Name: bench\nVersion: 1\n")
        (package / "entry_points.txt").write_text("[myostream.sources]\nudp = own_device:UdpAmplifier\n")
        monkeypatch.setenv("PYTHONPATH", f"{tmp_path}:{ROOT / 'examples'}")
        command = [Path(sys.executable).with_name("myostream")]
    with socket.socket(type=socket.SOCK_DGRAM) as link:
        link.bind(("127.0.0.1", 0))
        place = link.getsockname()
    counts = np.random.default_rng(0).integers(1, 999, (20, 50, 2)).astype("<i2")
    with Running(f"udp:{place[1]}", tmp_path / "out", "--duration", 0.5, command=command) as daemon:
        daemon.reach()
        with socket.socket(type=socket.SOCK_DGRAM) as link:
            for number in (*range(7), *range(8, 20)):
                link.sendto(number.to_bytes(2, "little") + counts[number].tobytes(), place)
        assert daemon.process.wait(60) == 0, daemon.log()
    expected = np.where(np.arange(20)[:, None, None] == 7, np.nan, counts / 2).reshape(-1, 2)
    assert np.array_equal(open_capture(tmp_path / "out").signal(), expected, equal_nan=True)


def test_a_slower_force_in_text_has_its_unit_and_costs_no_emg(tmp_path):
    emg = np.random.default_rng(0).normal(0, 0.1, 1200).round(4)
    lines = (f"{k / 2000},{value},{round(k / 7, 3) if k % 20 == 0 else ''}\n" for k, value in enumerate(emg))
    (tmp_path / "a.csv").write_text("Time (s),EMG (mV),Force (N)\n" + "".join(lines))
    info, samples = read_file(tmp_path / "a.csv", force="force")
    assert info.units == ["uV", "N"] and samples[:, 0] == pytest.approx(1000 * emg, abs=0.01)
    assert samples[:1180, 1] == pytest.approx(np.arange(1180) / 7, abs=0.002)
