"""Muscles, sites and edits, without the page."""

import re
from dataclasses import replace

import numpy as np
import pypdf
import pytest

from myostream import UserError, open_capture
from myostream.clients.api.simulation import write_record
from myostream.clients.curation.documents import Impression
from myostream.clients.report import ReportOptions, render_report
from myostream.drivers.simulator.scene import NEEDLE
from myostream.dsp.clinical.anatomy import muscle_key, name_and_side
from myostream.dsp.clinical.at_rest import finding_of
from myostream.dsp.clinical.limits import limits_for
from myostream.dsp.clinical.muscles import build_reference
from myostream.dsp.events import Notice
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
    # The host's timing decides where the site falls. These two units are found wherever that is, and a distant one
    # might be too.
    write_record(replace(NEEDLE, units=2, distant_units=0, seed=2), 120, tmp_path / "emg")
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
    gone, accuracy = capture.firings[capture.firings["unit"] == unit][5:80:4], capture.units[unit].accuracy
    for id_ in gone["id"].tolist():
        capture.edit({"kind": "remove", "id": id_})
    assert not capture.units[unit].valid
    for time_s in gone["time_s"].tolist():
        capture.edit({"kind": "add", "unit": unit, "time_s": time_s + 0.001})
    assert capture.units[unit].accuracy == pytest.approx(accuracy, abs=0.01)
    assert np.abs(gone["time_s"][:, None] - capture.trains[unit]).min(axis=1).max() < 2e-4


def test_a_sweep_that_is_left_out_leaves_the_mcd(capture):
    row = capture.muscle_at().study.pairs[0]
    worst = np.abs(row.pair.intervals_us - row.pair.intervals_us.mean()).argmax()
    capture.edit({"kind": "sweep", "unit": row.unit, "pair": row.pair.pair, "time_s": float(row.pair.times_s[worst])})
    whole = capture.muscle_at().study.pairs[0].pair.whole
    assert whole.n == row.pair.whole.n - 1
    assert np.hypot(whole.mcd_us, whole.noise_us) == pytest.approx(
        np.abs(np.diff(np.delete(row.pair.intervals_us, worst))).mean(), rel=1e-3
    )


def test_limits_are_built_from_healthy_exams_and_apply_by_age(capture):
    muscle = capture.muscles()[0]
    exams = [(replace(muscle, figures=muscle.figures | {"duration_ms": ms}), capture.units) for ms in (9, 10, 11, 10)]
    reference = build_reference("Biceps", (20, 40), exams)
    assert reference.ranges["duration_ms"] == pytest.approx((7.09, 12.91), abs=0.01)  # t(3) × SD × √1.25
    assert [bool(limits_for(("biceps", ""), age, [reference], None)) for age in (30, 50, None)] == [True, False, False]
    spread = [(replace(muscle, figures={"polyphasic_pct": share}), capture.units) for share in (0, 100, 50)]
    assert build_reference("Biceps", (None, None), spread).ranges["polyphasic_pct"] == (None, 100)
    with pytest.raises(UserError, match="at least 3"):
        build_reference("Biceps", (None, None), exams[:2])


@pytest.mark.parametrize(
    ("units", "flags", "finding"),
    [(0, ["--rest", 1], "found"), (0, [], "not examined"), (3, ["--rest", "a"], "not examined")],
)
def test_a_fasciculation_is_a_finding_only_at_a_rest_that_was_asked_for_and_kept(units, flags, finding, tmp_path):
    scene = replace(NEEDLE, seed=1, units=units, distant_units=0, spontaneous=("fasciculation",))
    write_record(scene, 12, tmp_path / "a")
    succeed("analyze", tmp_path / "a.hea", *flags, "--out", tmp_path / "out")
    assert ("fasciculation" in {row["kind"] for row in rows(tmp_path / "out/units.csv")}) == (not units)
    assert finding_of(open_capture(tmp_path / "out").muscles()[0], "fasciculations") == finding


def test_rest_and_strong_effort_are_reported_only_where_they_were_examined(tmp_path):
    quiet = replace(NEEDLE, rate_hz=16_000, units=0, distant_units=0)
    for name, scene in (("rest", quiet), ("strong", replace(quiet, units=2, efforts_s=((0, 5),)))):
        write_record(scene, 5, tmp_path / name)
    words = "analyze", tmp_path / "rest.hea", tmp_path / "strong.hea", "--exam", "--muscle", "left deltoid"
    succeed(*words, "--rest", 1, "--strong", "strong", "--out", tmp_path / "out")
    capture = open_capture(tmp_path / "out")
    (muscle,) = capture.muscles()
    assert [muscle.figures[name] for name in ("muscle", "side", "nerve", "root")] == [
        "deltoid",
        "left",
        "axillary",
        "C5–C6",
    ]
    assert muscle.figures["turns_per_s"] > 250 and not muscle.counted
    page = render_report(capture)
    assert "None found in 5 s at rest" in page and "turns/s" in page
    assert page.count("Not examined: no slight effort") == 2 and "None counted" not in page

    capture.edit({"kind": "asked", "effort": "", "start_s": 0, "end_s": 10})
    page = render_report(capture)
    assert "none found" not in page.lower() and "turns/s" not in page and "Strong effort: not examined" in page
    assert "none of the files" in cli(*words, "--rest", 3, "--out", tmp_path / "x").stderr
    assert "cannot be both" in cli(*words, "--rest", 1, "--strong", 1, "--out", tmp_path / "x").stderr


@pytest.mark.parametrize(
    ("text", "key", "side"),
    [
        ("left deltoid", "deltoid", "left"),
        ("Extensor digitorum communis (R)", "extensor-digitorum", "right"),
        ("rt. biceps brachii", "biceps", "right"),
        ("rectus femoris", "rectus-femoris", ""),
        ("tibialis anterior, left", "tibialis-anterior", "left"),
    ],
)
def test_muscles_are_known_by_their_usual_names(text, key, side):
    name, found_side = name_and_side(text)
    assert (muscle_key(name), found_side) == (key, side)


def test_the_examiner_overrules_a_potential_either_way(capture):
    unit = capture.muscles()[0].counted[0]
    other = next(number for number in capture.muscles()[0].left_out if capture.units[number].template)
    capture.edit({"kind": "count", "unit": unit, "counted": False})
    capture.edit({"kind": "count", "unit": other, "counted": True})
    (muscle,) = open_capture(capture.folder).muscles()
    assert other in muscle.counted and "by the examiner" in muscle.left_out[unit]
    assert f"Unit {unit} taken out of the study" in render_report(capture)


def test_spikes_that_the_examiner_chooses_give_the_same_jitter(capture):
    row = capture.muscle_at().study.pairs[0]
    first_ms, second_ms = row.pair.fibres_ms
    assert not capture.edit(
        {"kind": "spikes", "unit": row.unit, "first_ms": first_ms - 0.1, "second_ms": second_ms + 0.1}
    )
    (pair,) = open_capture(capture.folder).jitter[row.unit].pairs
    assert pair.methods == ("examiner",) and pair.ipi_us == pytest.approx(row.pair.ipi_us, rel=0.02)
    assert pair.whole.mcd_us == pytest.approx(row.pair.whole.mcd_us, rel=0.15)
    with pytest.raises(UserError, match="no two steady spikes"):
        capture.edit({"kind": "spikes", "unit": row.unit, "first_ms": first_ms, "second_ms": 40})


def test_the_report_speaks_plainly(capture):
    capture.edit({"kind": "grade", "muscle": "", "side": "", "findings": ["positive_waves"], "value": "2+"})
    capture.edit({"kind": "trace", "name": "a burst", "start_s": 1 / 3, "end_s": 2 / 3})
    Impression("My <own> words", "Examiner B").save(capture.folder)
    capture.notices = [*capture.notices, *(Notice("gap", k, k + 0.25, "unplugged") for k in range(4))]
    text = " ".join(re.sub("<style.*?</style>|<[^>]*>", " ", render_report(capture), flags=re.DOTALL).split())
    for words in ("Positive waves graded 2+", "a burst", "My &lt;own&gt; words", "Examiner B", "Signature", "4 gaps"):
        assert words in text
    assert text.count("unplugged") == 1 and "sharp edges rise" in text
    assert not re.search(r"\b[a-z]+_(s|ms|us|waves|window)\b|\.\d{5}|\b1 (turns|phases|sites)", text)
    anonymous = render_report(capture, ReportOptions(anonymous=True))
    assert not any(words in anonymous for words in ("a burst", "own&gt;", "Examiner B"))
    with pytest.raises(UserError, match="The grades are"):
        capture.edit({"kind": "grade", "muscle": "", "side": "", "findings": ["recruitment"], "value": "2+"})
