"""Captures that earlier releases made.

version_1.zip is `run sim:needle --rate 8000 --duration 6 --muscle frontalis`, with two edits.
version_2.zip is `run sim:surface --duration 10`, with a unit renamed and one rejected.
version_4.zip is `run sim:surface --duration 12 --compress`, whose checkpoint is at version 4.
exam_3.zip is `run sim:needle --rate 16000 --duration 9 --muscle deltoid`, with markers, and grades by time.
exam_2.zip is `run sim:needle --duration 8 --muscle biceps`, with a patient, a grade and four more edits.
"""

import zipfile
from pathlib import Path

import numpy as np
import pytest

from myostream import open_capture
from myostream.clients.report import render_report
from myostream.daemon.storage.store import Store
from support import rows, succeed


def unpacked(version, tmp_path, kind="version"):
    with zipfile.ZipFile(Path(__file__).with_name(f"{kind}_{version}.zip")) as archive:
        archive.extractall(tmp_path / "capture")
    return tmp_path / "capture"


@pytest.fixture
def released(tmp_path):
    return unpacked(1, tmp_path)


def test_a_released_capture_opens_whole_with_its_edits(released):
    capture = open_capture(released)
    assert capture.signal().shape == (48_000, 1)
    counts = {int(row["unit"]): int(row["discharges"]) for row in rows(released / "units.csv")}
    assert {unit: len(train) for unit, train in capture.trains.items()} == counts
    assert [(m.muscle, len(m.units)) for m in capture.muscles()] == [("frontalis", len(counts))]
    assert capture.measures(1)["name"] == "first"
    assert capture.measures(2)["duration_ms"] == pytest.approx(9, abs=0.1)
    assert "Frontalis" in render_report(capture)


def test_a_released_capture_resumes_with_its_units(released, tmp_path):
    valid = [int(row["unit"]) for row in rows(released / "units.csv") if row["valid"] == "true"]
    sockets = ["--pub", f"ipc://{tmp_path}/p", "--control", f"ipc://{tmp_path}/c"]
    succeed(
        "run", "sim:needle", "--rate", 8000, "--duration", 10, "--speed", 0, "--resume", "--out", released, *sockets
    )
    capture = open_capture(released)
    assert len(valid) >= 4
    for unit in valid:
        train, leeway = capture.trains[unit], 0.2 if capture.units[unit].valid else 0.4
        assert np.count_nonzero(train > 6) / 10 == pytest.approx(np.count_nonzero(train < 5) / 5, rel=leeway)
    # The first release also called three distant units valid, which are too close to the background.
    assert all(capture.units[unit].valid for unit in valid[:4])


def test_an_exam_of_version_2_opens_with_its_grades_and_edits(tmp_path):
    capture = open_capture(unpacked(2, tmp_path, "exam"))
    (muscle,) = capture.muscles()
    assert (capture.patient.id, muscle.muscle, muscle.side) == ("E1", "deltoid", "left")
    assert muscle.grades == {"fibrillations": "2+", "positive_waves": "2+"}
    assert capture.measures(1)["duration_ms"] == pytest.approx(9, abs=0.1) and 2 not in capture.units
    stored = rows(capture.folder / "units.csv")
    assert muscle.counted == [int(row["unit"]) for row in stored if row["counted"] == "true" and row["unit"] != "2"]
    assert [row.excluded for row in muscle.study.pairs].count("rejected") == 1
    assert all(row.pair.whole.blocking_low_pct == 0 < row.pair.whole.blocking_high_pct for row in muscle.study.pairs)
    assert "Fibrillations and positive waves graded 2+" in render_report(capture)
    capture.edit({"kind": "grade", "muscle": "deltoid", "side": "left", "findings": ["positive_waves"], "value": "1+"})
    capture = open_capture(capture.folder)
    assert len(capture.log.edits) == 6 and capture.muscles()[0].grades["positive_waves"] == "1+"


def test_a_surface_capture_of_version_2_opens_and_resumes_with_its_units(tmp_path):
    folder = unpacked(2, tmp_path)
    stored = {int(row["unit"]): row for row in rows(folder / "units.csv")}
    capture = open_capture(folder)
    assert {unit: len(train) for unit, train in capture.trains.items()} == {
        unit: int(row["discharges"]) for unit, row in stored.items() if unit != 2
    }
    assert capture.signal().shape == (32_000, 2) and ">1 first<" in render_report(capture)
    sockets = ["--pub", f"ipc://{tmp_path}/p", "--control", f"ipc://{tmp_path}/c"]
    succeed("run", "sim:surface", "--duration", 10, "--speed", 0, "--resume", "--compress", "--out", folder, *sockets)
    capture = open_capture(folder)
    tonic = [unit for unit, row in stored.items() if (row["firing"], row["valid"]) == ("tonic", "true") and unit != 2]
    assert len(tonic) >= 4 and capture.signal().shape == (64_000, 2)
    for unit in tonic:
        train = capture.trains[unit]
        assert capture.units[unit].valid
        assert np.count_nonzero(train > 10) == pytest.approx(np.count_nonzero(train < 10), rel=0.2)


def test_a_checkpoint_of_version_4_resumes_with_its_units(tmp_path):
    folder = unpacked(4, tmp_path)
    tonic = [
        int(row["unit"]) for row in rows(folder / "units.csv") if (row["firing"], row["valid"]) == ("tonic", "true")
    ]
    sockets = ["--pub", f"ipc://{tmp_path}/p", "--control", f"ipc://{tmp_path}/c"]
    succeed("run", "sim:surface", "--duration", 12, "--speed", 0, "--resume", "--out", folder, *sockets)
    capture = open_capture(folder)
    assert len(tonic) == 3 and all(capture.units[unit].valid for unit in tonic)
    for unit in tonic:
        train = capture.trains[unit]
        assert np.count_nonzero(train > 12) == pytest.approx(np.count_nonzero(train < 12), rel=0.2)


@pytest.mark.parametrize("upgraded_in_place", [False, True])
def test_an_exam_of_version_3_keeps_what_was_asked_and_graded(upgraded_in_place, tmp_path):
    folder = unpacked(3, tmp_path, "exam")
    if upgraded_in_place:
        Store(folder, durable=False).close()
    stored, capture = (folder / "results.sqlite").read_bytes(), open_capture(folder)
    assert [notice.command for notice in capture.notices if notice.kind == "marker"] == ["slight", "", "new-site"]
    assert [(muscle.muscle, muscle.grades) for muscle in capture.muscles()] == [
        ("biceps", {"positive_waves": "1+", "fibrillations": "3+"}),
        ("triceps", {"recruitment": "reduced"}),
    ]
    assert capture.measures(1)["doublets"] == 0 and capture.redo() == "Unit 1 rejected"
    assert (folder / "results.sqlite").read_bytes() == stored
