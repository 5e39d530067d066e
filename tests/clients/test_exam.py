"""Muscles, sites and edits, without the page."""

from dataclasses import replace

import numpy as np
import pypdf
import pytest

from myostream import UserError, open_capture
from myostream.clients.review.limits import build_reference, marks_of, reference_for
from myostream.clients.simulation import write_record
from myostream.drivers.simulator.scene import NEEDLE
from support import Running, cli, rows, succeed


@pytest.fixture
def capture(analysis):
    return open_capture(analysis)


def test_files_are_the_sites_of_an_exam_and_a_potential_seen_twice_counts_once(tmp_path):
    for name, seed in (("a", 1), ("b", 2)):
        write_record(replace(NEEDLE, seed=seed, units=2, distant_units=0), 5, tmp_path / name)
    files = [tmp_path / f"{name}.hea" for name in "aba"]
    succeed("analyze", *files, "--exam", "--muscle", "Biceps", "--side", "left", "--out", tmp_path / "out")
    units = [row for row in rows(tmp_path / "out/units.csv") if row["valid"] == "true"]
    assert (
        sorted((row["site"], row["counted"]) for row in units)
        == [("1", "true")] * 2 + [("2", "true")] * 2 + [("3", "false")] * 2
    )
    (muscle,) = rows(tmp_path / "out/muscles.csv")
    assert list(muscle.values())[:3] == ["Biceps", "left", "4"]
    assert float(muscle["duration_ms"]) == pytest.approx(
        np.mean([float(r["duration_ms"]) for r in units if r["counted"] == "true"]), abs=0.01
    )
    signal = open_capture(tmp_path / "out").signal()
    assert np.array_equal(signal[:120_000], signal[240_000:]) and not np.array_equal(
        signal[:120_000], signal[120_000:240_000]
    )

    for _ in range(2):
        succeed("report", tmp_path / "out", "--out", tmp_path / "r.pdf")
    assert "Biceps, left" in pypdf.PdfReader(tmp_path / "r.pdf").pages[0].extract_text()
    write_record(replace(NEEDLE, rate_hz=16_000), 1, tmp_path / "slow")
    assert (
        "one sampling rate" in cli("analyze", files[0], tmp_path / "slow.hea", "--exam", "--out", tmp_path / "x").stderr
    )


def test_ctl_muscle_divides_a_run_and_analyze_follows_it(tmp_path):
    # The host's timing decides where the site falls. These two units are found wherever that is.
    succeed("simulate", "needle", "--out", tmp_path / "emg", "--duration", 120, "--units", 2, "--seed", 2)
    with Running(tmp_path / "emg.hea", tmp_path / "run", "--muscle", "biceps", "--speed", 3) as daemon:
        daemon.reach(4)
        succeed("ctl", "muscle", "tibialis", "anterior", "--side", "right", "--control", daemon.control)
        with daemon.subscribe(topics=["activity"]) as subscriber:
            assert subscriber.receive(30).turns_per_s > 0
        daemon.reach(daemon.status()["time_s"] + 5)
        daemon.stop()
    succeed("analyze", tmp_path / "run", "--out", tmp_path / "again")
    for name in ("run", "again"):
        muscles = rows(tmp_path / name / "muscles.csv")
        assert [(row["muscle"], row["side"]) for row in muscles] == [("biceps", ""), ("tibialis anterior", "right")]
        assert all(int(row["potentials"]) == 2 for row in muscles)


def test_an_impossible_merge_warns_and_a_split_mends_it(capture):
    a, b = capture.muscles()[0].counted[:2]
    before = {unit: (len(capture.trains[unit]), capture.measures(unit)["amplitude"]) for unit in (a, b)}
    assert "mixed train" in capture.edit({"kind": "merge", "unit": b, "into": a})
    assert not capture.units[a].valid and a not in capture.muscles()[0].counted
    capture.edit({"kind": "split", "unit": a})
    after = [(len(capture.trains[unit]), capture.measures(unit)["amplitude"]) for unit in (a, max(capture.units))]
    assert np.allclose(sorted(after), sorted(before.values()), rtol=0.06)
    assert capture.edited == {a, max(capture.units)}


def test_validity_follows_removed_and_added_discharges(capture):
    unit = capture.muscles()[0].counted[0]
    gone, accuracy = capture.firings[capture.firings["unit"] == unit][5:65:4], capture.units[unit].accuracy
    for id_ in gone["id"].tolist():
        capture.edit({"kind": "remove", "id": id_})
    assert not capture.units[unit].valid
    for time_s in gone["time_s"].tolist():
        capture.edit({"kind": "add", "unit": unit, "time_s": time_s + 0.001})
    assert capture.units[unit].accuracy == pytest.approx(accuracy, abs=0.01)
    assert np.abs(gone["time_s"][:, None] - capture.trains[unit]).min(axis=1).max() < 2e-4


def test_a_sweep_that_is_left_out_leaves_the_mcd(capture):
    row = capture.study().pairs[0]
    worst = np.abs(row.pair.intervals_us - row.pair.intervals_us.mean()).argmax()
    capture.edit({"kind": "sweep", "unit": row.unit, "pair": row.pair.pair, "time_s": float(row.pair.times_s[worst])})
    whole = capture.study().pairs[0].pair.whole
    assert whole.n == row.pair.whole.n - 1
    assert np.hypot(whole.mcd_us, whole.noise_us) == pytest.approx(
        np.abs(np.diff(np.delete(row.pair.intervals_us, worst))).mean(), rel=1e-3
    )


def test_limits_are_built_from_healthy_exams_and_apply_by_age(capture):
    muscle = capture.muscles()[0]
    exams = [(replace(muscle, figures=muscle.figures | {"duration_ms": ms}), capture.units) for ms in (9, 10, 11, 10)]
    reference = build_reference("Biceps", (20, 40), exams)
    assert reference.ranges["duration_ms"] == pytest.approx((7.09, 12.91), abs=0.01)  # t(3) × SD × √1.25
    assert marks_of(replace(muscle, figures=muscle.figures | {"duration_ms": 13}), reference)["duration_ms"] == 1
    assert [reference_for([reference], "biceps", age) for age in (30, 50, None)] == [reference, None, None]
    with pytest.raises(UserError, match="at least 3"):
        build_reference("Biceps", (None, None), exams[:2])


@pytest.mark.parametrize(("units", "listed"), [(0, "fasciculation"), (3, "")])
def test_a_fasciculation_is_a_finding_only_at_rest(units, listed, tmp_path):
    scene = replace(NEEDLE, seed=1, units=units, distant_units=0, spontaneous=("fasciculation",))
    write_record(scene, 12, tmp_path / "a")
    succeed("analyze", tmp_path / "a.hea", "--out", tmp_path / "out")
    assert "fasciculation" in {row["kind"] for row in rows(tmp_path / "out/units.csv")}
    assert rows(tmp_path / "out/muscles.csv")[0]["spontaneous"] == listed
