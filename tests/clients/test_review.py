import re
from xml.etree import ElementTree

import numpy as np
import pyedflib
import pynwb
import pytest
import soundfile
import wfdb

from myostream import UserError, open_capture
from myostream.clients.curation.close_ups import take_apart
from myostream.clients.curation.remeasure import conditioned
from myostream.clients.export import export
from myostream.clients.report import render_report
from support import rows, shared, succeed


@pytest.fixture
def capture(analysis):
    return open_capture(analysis)


def test_edits_carry_into_measures_report_and_exports_and_can_be_undone(capture, tmp_path):
    a, b, c = list(capture.trains)[:3]
    counts, automatic = (
        {unit: len(train) for unit, train in capture.trains.items()},
        (capture.folder / "results.sqlite").read_bytes(),
    )
    edits = [
        {"kind": "reassign", "id": int(capture.firings["id"][capture.firings["unit"] == a][0]), "unit": 0},
        {"kind": "merge", "unit": b, "into": a},
        {"kind": "reject", "unit": c},
        {"kind": "rename", "unit": a, "name": "=<script>x</script>"},
        {"kind": "markers", "unit": a, "onset_ms": -4, "end_ms": 7},
        {"kind": "period", "name": "asleep", "start_s": 0, "end_s": 5},
        {"kind": "m_wave", "mv": 10},
    ]
    for edit in edits:
        capture.edit(edit)
    edited = open_capture(capture.folder)
    export(edited, "csv", tmp_path / "csv")
    listed = {int(row["unit"]): row for row in rows(tmp_path / "csv/units.csv")}
    assert b not in listed and c not in listed
    assert (int(listed[a]["discharges"]), float(listed[a]["duration_ms"]), listed[a]["name"][0]) == (
        counts[a] + counts[b] - 1,
        11,
        "'",
    )
    assert float(listed[a]["m_wave_pct"]) == pytest.approx(float(listed[a]["amplitude"]) / 100, rel=0.001)
    report = render_report(edited)
    assert "<script" not in report and "&lt;script" in report and "asleep" in report
    for _ in edits:
        edited.undo()
    assert {unit: len(train) for unit, train in edited.trains.items()} == counts
    assert (capture.folder / "results.sqlite").read_bytes() == automatic


@pytest.mark.parametrize(
    "edit",
    [None, {"kind": "x"}, {"kind": "reject", "unit": 999}, {"kind": "period", "name": "a", "start_s": 5, "end_s": 1}],
)
def test_a_bad_edit_is_refused(capture, edit):
    with pytest.raises(UserError):
        capture.edit(edit)
    assert not open_capture(capture.folder).log.edits


def test_the_parts_of_a_stretch_account_for_it(capture):
    signal = conditioned(capture.source, capture.info, 120_000, 132_000)
    parts, residual = take_apart(capture, "", signal, 120_000)
    assert len(parts) > 10 and residual.std() < 0.3 * signal.std()


def test_the_report_is_self_contained(analysis):
    succeed("report", analysis, "--limits", "20,22", "--full")
    page = (analysis / "report.html").read_text()
    assert all(
        words in page
        for words in ("Motor unit potentials", "Decomposition", "This laboratory", "over the limit", "5000 counts")
    )
    assert "src=" not in page and not re.search('href="[^#]', page)


def test_exports_read_back_with_their_users_libraries(capture, needle_record, tmp_path):
    for kind, name in {"edf": "e.edf", "wav": "e.wav", "wfdb": "e.hea", "eaf": "e.eaf", "nwb": "e.nwb"}.items():
        export(capture, kind, tmp_path / name)
    counts = np.fromfile(needle_record.with_suffix(".dat"), "<i2")
    firings = capture.firings[capture.firings["unit"] > 0]

    assert np.array_equal(soundfile.read(tmp_path / "e.wav", dtype="int16")[0], counts)
    with pyedflib.EdfReader(str(tmp_path / "e.edf")) as file:
        onsets, _, texts = file.readAnnotations()
        assert file.getSampleFrequency(0) == 24_000 and np.allclose(file.readSignal(0), counts / 5, atol=0.01)
    assert np.allclose(onsets, firings["time_s"], atol=1e-5) and list(texts) == [
        f"MU {unit}" + " not valid" * (not capture.units[unit].valid) for unit in firings["unit"]
    ]
    notes = wfdb.rdann(str(tmp_path / "e"), "mu")
    assert np.allclose(wfdb.rdrecord(str(tmp_path / "e")).p_signal[:, 0], counts / 5000)
    assert np.allclose(notes.sample, firings["time_s"] * 24_000, atol=1) and notes.aux_note == [
        str(unit) for unit in firings["unit"]
    ]
    events = ElementTree.parse(tmp_path / "e.eaf").find("{*}emglab_spike_events").text
    assert np.array_equal(np.loadtxt(events.splitlines())[:, 1], firings["unit"])
    with pynwb.NWBHDF5IO(tmp_path / "e.nwb") as io:
        file = io.read()
        assert np.allclose(file.acquisition["emg"].get_data_in_units()[:, 0], counts / 5e6, atol=1e-9)
        assert np.array_equal(file.units["spike_times"][0], capture.trains[min(capture.trains)])
    assert "mean accuracy 100.0%" in succeed("compare", capture.folder, tmp_path / "e.eaf")


def test_compare_counts_misses_and_false_discharges(tmp_path):
    (tmp_path / "truth.csv").write_text("time_s,unit\n" + "".join(f"{k / 10},a\n" for k in range(100)))
    (tmp_path / "found.csv").write_text("time_s,unit\n" + "".join(f"{k / 10 + 0.01},7\n" for k in range(10, 120)))
    assert succeed("compare", tmp_path / "found.csv", tmp_path / "truth.csv").splitlines()[1].split() == [
        "a",
        "7",
        "90",
        "10",
        "20",
        "75.0%",
    ]


def test_compare_reads_an_emglab_file():
    assert "mean accuracy 100.0%" in succeed(
        "compare", shared("records/R00108.firings.csv"), shared("records/R00108.eaf")
    )
