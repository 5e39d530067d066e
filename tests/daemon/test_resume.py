"""The stored signal is the source of truth: after a kill or damage, the results are made again from it."""

import shutil
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pytest

from myostream import Subscriber, Trains, open_capture
from myostream.clients.curation.tables import write_tables
from myostream.daemon.service.backlog import Backlog
from myostream.daemon.storage.writer import SignalWriter
from myostream.drivers.ring import Ring
from myostream.drivers.simulator.scene import SURFACE
from myostream.drivers.simulator.truth import simulate
from myostream.drivers.source import Channel, Gap, SourceInfo
from support import COMMAND, Running, answers_plainly, frames, next_message, rows, shared, succeed, until

RESULTS = ("firings.csv", "live.csv", "units.csv", "jitter.csv", "validity.csv", "spasms.csv", "events.csv")
KILL_AT = """
import os, sys, time
from myostream.clients.cli import main
from myostream.dsp.engine import Engine
push = Engine.push
def kill():
    time.sleep({1})
    os.kill(os.getpid(), 9)
Engine.push = lambda self, block: kill() if self.time_s > {0} else push(self, block)
sys.exit(main())
"""
AS_AFTER_DAYS = """
import sys
from myostream.clients.cli import main
from myostream.daemon.service import resume
resume._AFRESH_S = dict.fromkeys(resume._AFRESH_S, -1)
sys.exit(main())
"""
DAY = ["--rate", 3200, "--unit", "uV"]


def run_to_the_end(source, out, *flags, **options):
    with Running(source, out, "--speed", 0, *flags, **options) as daemon:
        assert daemon.process.wait(300) == 0, daemon.log()
        return daemon.log()


def refusal(source, out, *flags):
    before = {path: path.read_bytes() for path in out.rglob("*") if path.suffix in (".csv", ".dat", ".jsonl")}
    with Running(source, out, "--resume", *flags) as daemon:
        assert daemon.process.wait(60) == 1
        assert before == {path: path.read_bytes() for path in before}
        return daemon.log().splitlines()[-1]


def kill_at(time_s, source, out, *flags, wait_s=0):
    """`wait_s` lets the results so far reach the disk."""
    with Running(source, out, *flags, command=[sys.executable, "-c", KILL_AT.format(time_s, wait_s)]) as daemon:
        assert daemon.process.wait(300) == -9, daemon.log()


def agreement(train_s, other_s):
    hits = np.count_nonzero(np.abs(train_s[:, None] - other_s).min(axis=1) < 0.001)
    return hits / (len(train_s) + len(other_s) - hits)


@pytest.mark.long
def test_a_real_record_through_a_kill_with_private_defaults(default_ports, tmp_path):
    record, out, trains = shared("records/R00108.hea"), tmp_path / "out", Trains()
    words = [*COMMAND, "run", record, "--out", out]
    with Subscriber(topics=Trains.TOPICS) as subscriber:
        with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as daemon:
            try:
                next_message(subscriber, lambda message: trains.add(message) is None or message.time_s > 3)
                assert "private" in next(line for line in daemon.stderr if line.startswith("Recording"))
                assert not answers_plainly("tcp://127.0.0.1:5571")
                assert subscriber.snapshot().units
            finally:
                daemon.kill()
        with subprocess.Popen([*words, "--resume"], stderr=subprocess.DEVNULL) as daemon:
            next_message(subscriber, lambda message: trains.add(message) is None or trains.final_s >= 10)
            assert daemon.wait(60) == 0
    succeed("analyze", record, "--out", tmp_path / "unbroken")
    for name in RESULTS:
        assert (out / name).read_text() == (tmp_path / "unbroken" / name).read_text(), name
    np.testing.assert_equal(trains.times, open_capture(out).trains)
    assert trains.missed  # it cannot know what the first run's last words were


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    """A logger's signal with spasms: killed when its first epoch was final, and analysed unbroken."""
    folder = tmp_path_factory.mktemp("day")
    np.save(
        folder / "day.npy", simulate(replace(SURFACE, units=2, sporadic_units=0, spasms_per_hour=60), 520).signal_uv
    )
    kill_at(490, folder / "day.npy", folder / "killed", *DAY, "--speed", 80, wait_s=2)
    succeed("analyze", folder / "day.npy", "--out", folder / "unbroken", *DAY)
    return folder


def test_a_kill_costs_no_spasm_no_validity_and_no_edit(day, tmp_path):
    out = shutil.copytree(day / "killed", tmp_path / "out")
    capture = open_capture(out)
    taken = capture.firings[(capture.firings["unit"] == 1) & (capture.firings["time_s"] > 300)][0]
    capture.edit({"kind": "reassign", "id": int(taken["id"]), "unit": 2})
    run_to_the_end(day / "day.npy", out, *DAY, "--resume")
    assert np.abs(open_capture(out).trains[2] - taken["time_s"]).min() < 0.0005
    (out / "edits.json").unlink()
    write_tables(out)
    for name in RESULTS:
        assert (out / name).read_text() == (day / "unbroken" / name).read_text(), name
    assert len(rows(out / "spasms.csv")) > 3


def test_after_days_only_the_unfinished_stretch_is_analysed_again(day, tmp_path):
    out = shutil.copytree(day / "killed", tmp_path / "out")
    early = open_capture(out).firings_between(0, 179)
    run_to_the_end(day / "day.npy", out, *DAY, "--resume", command=[sys.executable, "-c", AS_AFTER_DAYS])
    ours, unbroken = open_capture(out), open_capture(day / "unbroken")
    assert ours.firings_between(0, 179).tobytes() == early.tobytes()
    for unit in (1, 2):
        assert agreement(ours.trains[unit], unbroken.trains[unit]) > 0.99
    for name, keys in (("spasms.csv", ["start_s", "end_s"]), ("validity.csv", ["unit", "start_s", "discharges"])):
        mine, theirs = ([[float(r[key]) for key in keys] for r in rows(c.folder / name)] for c in (ours, unbroken))
        np.testing.assert_allclose(mine, theirs, rtol=0.01)


def test_an_analysis_that_was_overrun_goes_on_from_the_disk(tmp_path):
    info, ring, position = SourceInfo("test", 1000, (Channel("a"),)), Ring(500, 1, start=700), 0
    backlog, writer = Backlog(ring.reader(), tmp_path, 1, 100), SignalWriter(tmp_path, info)
    for piece in (
        np.arange(700)[:, None],
        np.arange(700, 2000)[:, None],
        Gap(3000, "x"),
        np.arange(5000, 6000)[:, None],
    ):
        writer.write(position, piece, 1.8e9)
        if position:
            ring.skip(piece) if isinstance(piece, Gap) else ring.write(piece)
        position += piece.samples if isinstance(piece, Gap) else len(piece)
    writer.close()
    ring.close()
    pieces = []
    while (piece := backlog.read(64)) is not None:
        pieces.append(piece)
    assert backlog.finished and [piece for piece in pieces if isinstance(piece, Gap)] == [Gap(3000, "x")]
    samples = np.concatenate([piece[:, 0] for piece in pieces if not isinstance(piece, Gap)])
    assert samples.tolist() == [*range(100, 2000), *range(5000, 6000)]


@pytest.fixture(scope="module")
def _recorded(tmp_path_factory):
    """12 s of a biceps, with a marker and a named unit."""
    out = tmp_path_factory.mktemp("recorded") / "out"
    with Running("sim:surface", out, "--speed", 4, "--duration", 12, "--muscle", "biceps") as daemon:
        daemon.reach(0.1)
        daemon.ask("marker", "asleep")
        assert daemon.process.wait(120) == 0
    open_capture(out).edit({"kind": "rename", "unit": 2, "name": "second"})
    return out


@pytest.fixture
def recorded(_recorded, tmp_path):
    return shutil.copytree(_recorded, tmp_path / "out")


def scribble(path, at):
    with path.open("r+b") as file:
        file.seek(at)
        file.write(bytes(range(256)) * 32)


@pytest.mark.parametrize("fault", ["removed", "head", "middle", "header", "both"])
def test_damage_is_set_aside_under_an_alarm_and_costs_nothing(fault, recorded):
    before, database, header = open_capture(recorded), recorded / "results.sqlite", recorded / f"signal/{0:014d}.hea"
    signal, units = before.signal(), (recorded / "units.csv").read_bytes()
    if fault == "removed":
        database.unlink()
    if fault in ("head", "middle", "both"):
        scribble(database, (fault == "middle") * 4096 * (database.stat().st_size // 8192))
    if fault in ("header", "both"):
        scribble(header, 0)
    assert "Alarm" in run_to_the_end("sim:surface", recorded, "--resume", "--duration", 4)
    after, aside = open_capture(recorded), {path.name: path for path in recorded.glob("damaged-*/*")}
    assert (after.meta["capture"], after.meta["duration_s"]) == (before.meta["capture"], 16)
    np.testing.assert_array_equal(after.signal(0, 12), signal)
    assert (header.name in aside) == (fault in ("header", "both"))
    assert fault == "header" or aside["units.csv"].read_bytes() == units
    assert [n.text for n in after.notices if n.kind == "marker"] == ["asleep"] and after.muscles()[0].muscle == "biceps"
    assert after.measures(2)["name"] == "second"
    if fault != "header":
        succeed("analyze", recorded, "--out", recorded.parent / "afresh")
        np.testing.assert_equal(after.trains, open_capture(recorded.parent / "afresh").trains)
    assert max(before.trains, key=lambda unit: agreement(before.trains[unit], after.trains[2])) == 2


def test_units_that_cannot_keep_their_numbers_take_none_of_the_old_ones(recorded):
    run_to_the_end("sim:surface", recorded, "--resume", "--duration", 1)
    old = set(open_capture(recorded).units)
    (recorded / "results.sqlite").unlink()
    assert "new numbers" in run_to_the_end("sim:surface", recorded, "--resume", "--duration", 1)
    after = open_capture(recorded)
    assert len(after.units) >= 5 and not old & set(after.units)


def test_a_segment_with_no_header_left_is_a_gap(recorded):
    for path in recorded.glob("signal/*.hea*"):
        scribble(path, 0)
    run_to_the_end("sim:surface", recorded, "--resume", "--duration", 2)
    capture = open_capture(recorded)
    assert [(gap.time_s, gap.end_s) for gap in capture.gaps()] == [(0, 12)]
    assert np.isfinite(capture.signal(12, 14)).all() and (recorded / f"signal/{0:014d}.dat").exists()


def test_another_rate_is_refused_whatever_else_is_gone(recorded):
    for name in ("results.sqlite", "journal.jsonl"):
        (recorded / name).unlink()
        assert "at 3200 Hz" in refusal("sim:surface", recorded, "--rate", 4000)


def test_the_csv_files_of_an_analysis_are_not_overwritten(analysis):
    (analysis / "results.sqlite").unlink()
    assert "holds an analysis" in refusal("sim:surface", analysis)


def test_a_file_goes_on_only_from_itself(tmp_path):
    rng, flags = np.random.default_rng(0), ["--rate", 4000, "--duration", 3]
    first = rng.integers(-99, 99, 24_000)
    for name, values in (("a", first), ("moved", first), ("b", np.append(first[:6000], first[:18_000]))):
        np.save(tmp_path / f"{name}.npy", values)
    run_to_the_end(tmp_path / "a.npy", tmp_path / "out", *flags)
    assert "is not the signal" in refusal(tmp_path / "b.npy", tmp_path / "out", *flags)
    run_to_the_end(tmp_path / "moved.npy", tmp_path / "out", *flags, "--resume")
    assert open_capture(tmp_path / "out").signal()[:, 0].tolist() == first.tolist()


def test_another_muscle_is_a_new_site_and_the_same_is_not(recorded):
    old = set(open_capture(recorded).units)
    for _ in range(2):
        run_to_the_end("sim:surface", recorded, "--resume", "--duration", 8, "--muscle", "left triceps")
    capture = open_capture(recorded)
    biceps, triceps = capture.muscles()
    assert (biceps.muscle, triceps.muscle, triceps.side) == ("biceps", "triceps", "left")
    assert set(biceps.units) == old and triceps.units and not old & set(triceps.units)
    assert sum(notice.kind == "site" for notice in capture.notices) == 1
    assert all(capture.trains[unit][-1] < 12.1 and capture.measures(unit)["amplitude"] for unit in old)


def test_another_device_is_a_new_site(line, tmp_path):
    (tmp_path / "other").symlink_to(line.path)
    for port in (line.path, tmp_path / "other"):
        with Running(f"serial:{port}", tmp_path / "out", "--duration", 1, "--resume") as daemon:
            daemon.reach()
            line.write(b"".join(frames(np.full((3200, 2), 7, np.int32))))
            until(lambda d=daemon: d.process.poll() is not None or line.write(frames(np.ones((32, 2), int))[0]))
    assert [notice.kind for notice in open_capture(tmp_path / "out").notices].count("site") == 1


def test_an_outage_until_the_stop_is_a_gap_and_a_marker_in_it_has_its_time(line, tmp_path):
    with Running(f"serial:{line.path}", tmp_path / "out") as daemon:
        daemon.reach()
        line.write(b"".join(frames(np.full((320, 2), 7, np.int32))))
        sent_s = until(lambda: daemon.status()["time_s"] >= 0.1 and time.monotonic())
        until(lambda: daemon.status()["state"] == "stalled")
        least_s = time.monotonic() - sent_s
        marked_s = daemon.ask("marker", "unplugged")["time_s"]
        daemon.stop()
    capture = open_capture(tmp_path / "out")
    (gap,) = capture.gaps()
    assert gap.time_s == 0.1 and 0.1 + least_s <= marked_s <= gap.end_s == capture.meta["duration_s"]
