import os
import shutil
import threading
from pathlib import Path

import numpy as np
import pytest
import wfdb

from myostream import UserError, open_capture
from myostream.daemon.storage import compress, writer
from myostream.drivers.files.capture import read_gaps, read_segments, read_stretch
from myostream.drivers.files.source import FileSource
from myostream.drivers.simulator.scene import SURFACE
from myostream.drivers.simulator.truth import simulate
from myostream.drivers.source import Channel, Gap, SourceInfo, SourceOptions
from support import read_file, succeed

INFO = SourceInfo("test", 3200, (Channel("a b"), Channel("c", 500, 7, True)), "surface")
BLOCK = np.random.default_rng(0).integers(-32767, 32768, (9000, 2), np.int32)


def record(folder, scale=1):
    """One segment with a gap in it, left open as by a crash."""
    folder.mkdir(exist_ok=True)
    signal_writer = writer.SignalWriter(folder / "signal", INFO)
    for position, piece in ((0, BLOCK * scale), (9000, Gap(5, "short")), (9005, BLOCK)):
        signal_writer.write(position, piece, 1.8e9)
    signal_writer._file.close()
    return folder / "signal/00000000000000.hea"


def contents(folder):
    pieces = list(FileSource(folder, SourceOptions()).pieces(threading.Event()))
    return np.concatenate([p for p in pieces if not isinstance(p, Gap)]).tobytes(), [
        p for p in pieces if isinstance(p, Gap)
    ]


@pytest.mark.parametrize(("scale", "stored_as"), [(1, "516"), (200, "524"), (60_000, "32")])
def test_a_segment_reads_the_same_to_us_and_to_wfdb(scale, stored_as, tmp_path):
    header = record(tmp_path, scale)
    ours, theirs = contents(tmp_path), wfdb.rdrecord(str(header.with_suffix("")))
    compress.compress_segment(header)
    after = wfdb.rdrecord(str(header.with_suffix("")))
    assert contents(tmp_path) == ours and (after.fmt, after.sig_name) == ([stored_as] * 2, theirs.sig_name)
    np.testing.assert_array_equal(after.p_signal, theirs.p_signal)
    assert len(list(header.parent.glob("*.dat"))) == 1


def test_a_reader_that_began_before_goes_on_after(tmp_path):
    header = record(tmp_path)
    segments, gaps = read_segments(header.parent), read_gaps(header.parent)
    compress.compress_segment(header)
    np.testing.assert_array_equal(np.vstack(list(read_stretch(segments, gaps, 4097, 6000, [1]))), BLOCK[4097:6000, 1:])


def test_a_kill_at_any_step_loses_nothing(tmp_path, monkeypatch):
    """The folder is copied before and after each operation that changes or syncs it."""
    header, states = record(tmp_path / "live"), []
    expected = contents(tmp_path / "live")

    def watched(operation):
        def step(*given, **named):
            states.append(shutil.copytree(tmp_path / "live", tmp_path / str(len(states))))
            operation(*given, **named)
            states.append(shutil.copytree(tmp_path / "live", tmp_path / str(len(states))))

        return step

    with monkeypatch.context() as patch:
        for owner, name in ((os, "fsync"), (Path, "replace"), (Path, "unlink")):
            patch.setattr(owner, name, watched(getattr(owner, name)))
        compress.compress_segment(header)
    assert len(states) > 10
    for state in states:
        assert contents(state) == expected
        compress.clear_spares(state / "signal")
        assert contents(state) == expected and len(list(state.glob("signal/*.dat"))) == 1
        compress.compress_segment(state / "signal" / header.name)
        assert contents(state) == expected


def test_the_original_stays_if_the_copy_differs(tmp_path, monkeypatch):
    header, encode = record(tmp_path), compress._encode
    expected = contents(tmp_path)
    monkeypatch.setattr(compress, "_encode", lambda values, bits: encode(values ^ 1, bits))
    with pytest.raises(UserError, match="differently"):
        compress.compress_segment(header)
    assert contents(tmp_path) == expected


def test_a_run_with_compress_is_smaller_and_resumes(tmp_path):
    words = ["run", "sim:surface", "--out", tmp_path / "out", "--speed", 0, "--duration", 6, "--resume"]
    words += ["--pub", f"ipc://{tmp_path}/p", "--control", f"ipc://{tmp_path}/c"]
    succeed(*words)
    succeed(*words, "--compress")
    files = sorted((tmp_path / "out/signal").glob("*.dat"))
    assert [path.read_bytes()[:4] for path in files] == [b"fLaC"] * 2
    assert sum(path.stat().st_size for path in files) < 0.5 * 12 * 3200 * 4
    np.testing.assert_allclose(open_capture(tmp_path / "out").signal(), simulate(SURFACE, 12).signal_uv, atol=1e-3)


def test_a_bad_byte_costs_only_its_stretch(tmp_path):
    header = record(tmp_path)
    compress.compress_segment(header)
    (path,), rng = header.parent.glob("*.dat"), np.random.default_rng(0)
    whole, data = read_file(tmp_path)[1], path.read_bytes()
    for at in (*range(0, 100, 3), *rng.integers(100, len(data), 60).tolist(), len(data) - 1):
        path.write_bytes(data[:at] + bytes([data[at] ^ rng.integers(1, 256)]) + data[at + 1 :])
        signal = read_file(tmp_path)[1]
        kept = np.isfinite(signal[:, 0])
        np.testing.assert_array_equal(signal[kept], whole[kept])
        assert len(signal) == len(whole) and np.count_nonzero(~kept) <= 2 * 4096 + 5, at
