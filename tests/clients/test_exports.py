"""Exports read back by other libraries, and jobs that are run again."""

import functools
import signal
import sqlite3
import subprocess
from datetime import datetime

import numpy as np
import pyedflib
import pyedflib.highlevel as edf
import pynwb
import pytest
import soundfile
import wfdb

from myostream import UserError, open_capture
from myostream.clients.api.trains import read_trains
from myostream.clients.curation.tables import write_tables
from myostream.clients.export import export
from myostream.daemon.config import make_config
from myostream.daemon.jobs.analyze import analyze_exam
from support import COMMAND, cli, succeed, until


def analysed(path, **flags):
    analyze_exam([path], path.parent / "out", make_config(flags, None), write_tables)
    return open_capture(path.parent / "out")


@pytest.mark.parametrize("seed", range(8))
def test_every_export_holds_the_signal_whatever_its_scale(seed, tmp_path):
    rng, limit = np.random.default_rng(seed), 2 ** (15, 30)[seed % 2]
    counts = np.append(rng.integers(-limit, limit, 3998), [-limit, limit - 1]).astype(np.int32)
    np.save(tmp_path / "a.npy", counts)
    capture = analysed(tmp_path / "a.npy", rate=4000.0, gain=None if seed < 2 else (10 ** rng.uniform(-2, 12),))
    signal_uv, mv = capture.signal(0, 1)[:, 0], 1000 if capture.info.calibrated else 1
    for kind, suffix in (("edf", "edf"), ("wfdb", "hea"), ("wav", "wav"), ("nwb", "nwb")):
        export(capture, kind, tmp_path / f"e.{suffix}")
    assert np.allclose(edf.read_edf(str(tmp_path / "e.edf"))[0][0], signal_uv, 0, np.ptp(signal_uv) / 30_000)
    record, digital = (wfdb.rdrecord(str(tmp_path / "e"), physical=physical) for physical in (True, False))
    assert np.allclose(record.p_signal[:, 0] * mv, signal_uv, 1e-5, 0)
    assert (digital.checksum[0] - digital.calc_checksum()[0]) % 65536 == 0 and digital.init_value == [counts[0]]
    assert np.array_equal(soundfile.read(tmp_path / "e.wav", dtype=("int16", "int32")[seed % 2])[0], counts)
    with pynwb.NWBHDF5IO(tmp_path / "e.nwb") as io:
        assert not pynwb.validate(io=io)
        assert (file := io.read()).subject and np.array_equal(file.acquisition["emg"].data[:, 0], signal_uv)


def test_a_files_start_and_annotations_come_out_again(tmp_path):
    began = datetime(2021, 5, 6, 23, 7, 8)
    head = edf.make_header(startdate=began) | {"annotations": [[1.25, -1, "cramp"]]}
    signals = np.random.default_rng(0).normal(0, 20, (1, 8000))
    edf.write_edf(str(tmp_path / "a.edf"), signals, edf.make_signal_headers(["EMG"], "uV", 4000), head)
    export(capture := analysed(tmp_path / "a.edf"), "edf", tmp_path / "e.edf")
    export(capture, "wfdb", tmp_path / "e.hea")
    with pyedflib.EdfReader(str(tmp_path / "e.edf")) as file:
        times_s, _, texts = file.readAnnotations()
        assert file.getStartdatetime() == began and times_s[list(texts).index("marker cramp")] == 1.25
    assert wfdb.rdheader(str(tmp_path / "e")).base_datetime == began


def test_a_name_that_is_not_latin_is_kept_in_an_annotation(tmp_path):
    (tmp_path / "a.csv").write_text("μυς (uV)\n" + "\n".join(str(k * 37 % 101) for k in range(4000)), "utf-8")
    export(analysed(tmp_path / "a.csv", rate=4000.0), "edf", tmp_path / "e.edf")
    with pyedflib.EdfReader(str(tmp_path / "e.edf")) as file:
        assert file.getLabel(0) == "EMG 1" and "marker channel μυς" in file.readAnnotations()[2]


def test_a_file_that_has_changed_is_not_shown_beside_old_results(tmp_path):
    np.save(tmp_path / "a.npy", np.arange(4000) % 7)
    capture = analysed(tmp_path / "a.npy", rate=4000.0)
    np.save(tmp_path / "a.npy", np.arange(4000) % 9)
    with pytest.raises(UserError, match="has changed"):
        capture.signal(0, 1)


@pytest.mark.long
def test_a_rerun_replaces_what_was_interrupted_and_skips_only_the_same_job(tmp_path):
    files = [tmp_path / name for name in ("a.npy", "b\udce9.npy")]
    for path in files:
        np.save(path, np.arange(4000) % 7)
    words = ["--out", tmp_path / "out", "--rate", 4000]
    succeed("analyze", *files, *words, errors="replace")
    with sqlite3.connect(tmp_path / "out/a/results.sqlite") as database:
        database.execute("UPDATE meta SET value = 'false' WHERE key = 'finished'")
    database.close()
    assert "4000 Hz from --rate" in succeed("analyze", files[0], "--out", tmp_path / "out/a", "--rate", 4000)
    assert cli("analyze", *files, *words, "--unit", "mV", errors="replace").stderr.count("another --unit") == 2
    assert "Traceback" not in cli("report", tmp_path / "out/b\udce9", errors="replace").stderr


def test_ctrl_c_stops_a_batch(needle_record, tmp_path):
    for k in range(12):
        (tmp_path / f"{k}.hea").write_text(needle_record.read_text())
    (tmp_path / "needle.dat").symlink_to(needle_record.with_suffix(".dat"))
    words = ["analyze", *tmp_path.glob("*.hea"), "--out", tmp_path / "out", "--jobs", "1"]
    heed = functools.partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # a background job inherits it ignored
    with subprocess.Popen([*COMMAND, *words], stderr=subprocess.PIPE, text=True, preexec_fn=heed) as batch:
        until(lambda: any(tmp_path.glob("out/*/results.sqlite")))
        batch.send_signal(signal.SIGINT)
        assert "Traceback" not in batch.communicate()[1] and batch.returncode == 130
    assert len(list(tmp_path.glob("out/*"))) < 3


def test_labels_that_mean_no_unit_are_no_unit(tmp_path):
    (tmp_path / "a.csv").write_text("# time_s is in seconds\ntime_s,unit\n1,2.0\n2,2\n3,0.0\n4,NA\n5,-1\n6,\n")
    assert {unit: list(train) for unit, train in read_trains(tmp_path / "a.csv").items()} == {"2": [1, 2]}
    (tmp_path / "a.csv").write_text("time_s,unit\n1,25,2\n")
    with pytest.raises(UserError, match="one number"):
        read_trains(tmp_path / "a.csv")


def test_a_capture_that_is_mostly_gap_exports_its_stretches_and_no_filler(tmp_path):
    counts, later_s = np.random.default_rng(0).integers(-900, 900, 8000), 23 * 3600
    times_s = np.arange(8000) / 4000 + np.repeat([0, later_s], 4000)
    table = np.column_stack([times_s, counts])
    np.savetxt(tmp_path / "a.csv", table, ["%.5f", "%d"], ",", header="time (s),EMG (uV)", comments="")
    capture = analysed(tmp_path / "a.csv")
    for kind, suffix in (("edf", "edf"), ("wfdb", "hea"), ("nwb", "nwb"), ("wav", "wav")):
        written = export(capture, kind, tmp_path / f"e.{suffix}")
    assert [path.name for path in written] == ["e.wav", f"e-from{4000 * (later_s + 1)}.wav"]
    assert np.array_equal(np.concatenate([soundfile.read(path, dtype="int16")[0] for path in written]), counts)
    assert sum(path.stat().st_size for path in tmp_path.glob("e*")) < 1_000_000
