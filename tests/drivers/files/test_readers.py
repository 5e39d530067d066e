import contextlib
import struct
import threading

import h5py
import numpy as np
import pyedflib.highlevel as edf
import pytest
import scipy.io
import soundfile
import wfdb
from hypothesis import given, settings
from hypothesis import strategies as st

from myostream import UserError
from myostream.drivers.files.source import FileSource, read_table
from myostream.drivers.source import Gap, SourceOptions
from support import frames, shared
from support import read_file as read

COUNTS = np.random.default_rng(0).integers(-2000, 2000, (6400, 2), dtype=np.int32)
TIMES = np.arange(len(COUNTS)) / 3200


def write_edf(path, kind=0):
    headers = edf.make_signal_headers(["a", "b"], "uV", 3200, -32768, 32767)
    edf.write_edf(str(path), np.ascontiguousarray(COUNTS.T), headers, digital=True, file_type=kind)


@pytest.mark.parametrize("kind", ["16", "24", "32", "212"])
def test_wfdb_as_its_library_writes_it(kind, tmp_path):
    wfdb.wrsamp(
        "r",
        23437.5,
        ["mV", "mV"],
        ["a", "b"],
        d_signal=COUNTS,
        fmt=[kind] * 2,
        adc_gain=[500.0] * 2,
        baseline=[10] * 2,
        write_dir=str(tmp_path),
    )
    info, samples = read(tmp_path / "r.hea", channels=("b", "1"))
    assert (info.rate_hz, info.unit) == (23437.5, "uV") and np.array_equal(samples, 2 * (COUNTS[:, ::-1] - 10))


def test_big_endian_wfdb_with_old_line_ends_and_missing_samples(tmp_path):
    (tmp_path / "r.hea").write_bytes(b"r 1 10000\rr.dat 61 1000/mV\r# electrode: monopolar needle\r")
    np.array([5, -32768, -7], ">i2").tofile(tmp_path / "r.dat")
    info, samples = read(tmp_path / "r.dat")
    assert info.electrode == "needle" and np.array_equal(samples[:, 0], [5, np.nan, -7], equal_nan=True)


@pytest.mark.parametrize(
    ("container", "kind", "scale"),
    [
        ("WAV", "PCM_16", 1),
        ("WAVEX", "PCM_24", 256),
        ("WAV", "PCM_32", 65536),
        ("WAV", "FLOAT", 1 / 32768),
        ("RF64", "PCM_16", 1),
    ],
)
def test_wav_as_libsndfile_writes_it(container, kind, scale, tmp_path):
    soundfile.write(
        tmp_path / "s.wav", COUNTS / 32768 if kind == "FLOAT" else COUNTS.astype(np.int16), 3200, kind, format=container
    )
    info, samples = read(tmp_path / "s.wav")
    assert (info.rate_hz, info.unit) == (3200, "counts") and np.allclose(samples / scale, COUNTS, atol=0.01)


@pytest.mark.parametrize("stated", [0, 400, 25_604, 10**8, 0xFFFFFFFF])
def test_wav_with_a_wrong_size(stated, tmp_path):
    soundfile.write(path := tmp_path / "s.wav", COUNTS.astype(np.int16), 3200)
    path.write_bytes(path.read_bytes()[:40] + struct.pack("<I", stated) + path.read_bytes()[44:])
    assert np.array_equal(read(path)[1], COUNTS)


def test_wav_whose_size_overflowed_past_4_gib(tmp_path):
    soundfile.write(path := tmp_path / "s.wav", COUNTS.astype(np.int16), 3200)
    with path.open("r+b") as file:
        file.truncate(path.stat().st_size + 2**32)  # sparse
    assert read_table(path, SourceOptions()).columns[0].length == len(COUNTS) + 2**30


@pytest.mark.parametrize(("name", "kind"), [("s.edf", 0), ("s.edf", 1), ("s.bdf", 3)])
def test_edf_and_bdf_also_while_growing(name, kind, tmp_path):
    write_edf(path := tmp_path / name, kind)
    assert np.allclose(read(path)[1], COUNTS)
    data = path.read_bytes()
    path.write_bytes(data[:236] + b"-1      " + data[244:-500])
    info, samples = read(path)
    assert np.allclose(samples, COUNTS[:3200]) and "growing" in info.notes[0]


def test_discontinuous_edf(tmp_path):
    write_edf(path := tmp_path / "s.edf", 1)
    path.write_bytes(
        path.read_bytes()
        .replace(b"EDF+C", b"EDF+D")
        .replace(b"+1\x14\x14", b"+4\x14\x14")
        .replace(b"+1.0000000\x14", b"+4.0000000\x14")
    )
    assert np.allclose(read(path)[1], np.insert(COUNTS.astype(float), [3200] * 9600, np.nan, axis=0), equal_nan=True)


def test_arrays_raw_binary_and_a_card_dump(tmp_path):
    np.save(tmp_path / "a.npy", COUNTS.T)
    np.savez(tmp_path / "a.npz", emg=COUNTS * 1.0, fs=3200)
    scipy.io.savemat(tmp_path / "a.mat", {"rec": {"emg": COUNTS, "Fs": 3200.0}})
    with h5py.File(tmp_path / "b.mat", "w", userblock_size=512) as file:
        file.update(emg=COUNTS.T, time=TIMES[None])
    with (tmp_path / "b.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    (tmp_path / "a.bin").write_bytes(bytes(9) + COUNTS.astype(">i2").tobytes())
    (tmp_path / "card.img").write_bytes(bytes(512) + b"".join(frames(COUNTS + 2048)) + b"\xff" * 999)
    cases = {
        "a.npy": {"rate_hz": 3200},
        "a.npz": {},
        "a.mat": {},
        "b.mat": {},
        "a.bin": {"raw": "int16be,2,9", "rate_hz": 3200},
        "card.img": {},
    }
    for name, options in cases.items():
        info, samples = read(tmp_path / name, **options)
        assert info.rate_hz == 3200 and np.array_equal(samples, COUNTS), name


def test_a_vendor_format_through_neo(tmp_path):
    header = b"Sample rate = 3200\r\nADC zero = 0\r\nEl = 0.5\xb5V/AD\r\nStreams = El_1;El_2\r\nEOH\r\n"
    (tmp_path / "mcs.raw").write_bytes(
        b"MC_DataTool binary conversion\r\n" + header + (COUNTS + 2000).astype("<u2").tobytes()
    )
    info, samples = read(tmp_path / "mcs.raw")
    assert (info.rate_hz, info.unit) == (3200, "uV") and np.allclose(samples, (COUNTS + 2000) / 2)
    assert "has not checked" in info.notes[0]


@settings(max_examples=60)
@given(
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), (" ", "."), ("|", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.sampled_from([("Time (s)", 1, 4), ("time_ms", 1000, 4), ("t [s]", 1, 7), None]),
    st.sampled_from([("µV", 1), ("mV", 1e-3)]),
    st.sampled_from(["", "Subject 12, trial 3\n\n"]),
)
def test_the_same_signal_in_any_form_of_text(tmp_path_factory, marks, encoding, end, clock, unit, title):
    separator, decimal = marks
    lines = [([clock[0]] if clock else []) + [f"left ({unit[0]})", f"right [{unit[0]}]"]]
    for time_s, row in zip(TIMES[:2000], COUNTS * unit[1], strict=False):
        cells = ([f"{time_s * clock[1]:.{clock[2]}f}"] if clock else []) + [f"{value:.3f}" for value in row]
        lines.append([cell.replace(".", decimal) for cell in cells])
    path = tmp_path_factory.mktemp("text") / "emg.csv"
    path.write_bytes((title + end.join(map(separator.join, lines))).encode(encoding))
    info, samples = read(path, rate_hz=None if clock else 3200)
    assert (info.rate_hz, info.unit, [c.name for c in info.channels]) == (3200, "uV", ["left", "right"])
    assert np.array_equal(samples, COUNTS[:2000])


@pytest.mark.parametrize("head", ["Time (s);EMG (mV)\ns;-", "Time （s）;EMG （mV）"])
@pytest.mark.parametrize("first", ["#DIV/0!;0.5", "inf;0.5"])
@pytest.mark.parametrize("negative", ["(1.25)", "1.25-"])
def test_what_a_spreadsheet_writes(head, first, negative, tmp_path):
    lines = [head, first, *(f"{k / 4000:.5f};{negative if k % 2 else 0.5}" for k in range(1, 400))]
    (tmp_path / "a.csv").write_text("\n".join(lines), "utf-8")
    info, samples = read(tmp_path / "a.csv")
    assert info.rate_hz == 4000 and samples[:, 0].tolist() == [500, -1250] * 200


def test_missing_cells_and_rows_are_gaps(tmp_path):
    lines = [f"{t:.6f},{a},{b}" for t, (a, b) in zip(TIMES, COUNTS, strict=True)]
    lines[10], lines[11] = f"{TIMES[10]:.6f},,5", f"{TIMES[11]:.6f},4,NaN"
    (tmp_path / "a.csv").write_text("\n".join(lines[:100] + lines[130:]))
    expected = COUNTS.astype(float)
    expected[10:12] = expected[100:130] = np.nan
    info, samples = read(tmp_path / "a.csv")
    assert info.rate_hz == 3200 and np.array_equal(samples, expected, equal_nan=True)


@pytest.mark.parametrize(
    ("name", "data", "words"),
    [
        ("a.csv", b"", "is empty"),
        ("a.csv", b"1.5,2\n" * 50, "--rate"),
        ("a.csv", b"fs = 4000 Hz\na,b,c\n" + b"1,2,3\n" * 50, r"1 \(a\).*--channels"),
        ("a.csv", b"fs = 500 Hz\n" + b"1\n" * 50, "too low"),
        ("a.csv", b"1," * 200_000, "line of over"),
        ("a.txt", b"just words\n" * 9, "no rows of numbers"),
        ("a.hea", b"a 1 10000\nnone.dat 16\n", "not beside it"),
        ("a.hea", b"a 1 10000 5000\na.hea 16\n", "cut off"),
        ("a.hea", b"a 99999 10000\n" + b"a.dat 16\n" * 99999, "4096"),
        (
            "a.wav",
            b"RIFF\x24\x10\0\0WAVEfmt \x10\0\0\0" + struct.pack("<HHIIHH", 1, 1, 8000, 0, 2, 16) + b"data\0\x10\0\0ab",
            "cut off",
        ),
        ("a.xyz", bytes(range(256)), "--raw"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_refused_with_its_cause(name, data, words, tmp_path):
    (tmp_path / name).write_bytes(data)
    with pytest.raises(UserError, match=words):
        read(tmp_path / name)


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    write_edf(folder / "a.edf", 1)
    soundfile.write(folder / "a.wav", COUNTS.astype(np.int16), 3200)
    np.save(folder / "a.npy", COUNTS)
    scipy.io.savemat(folder / "a.mat", {"emg": COUNTS})
    np.savetxt(folder / "a.csv", np.column_stack([TIMES, COUNTS])[:60], "%.6f", ",", header="time,a,b")
    (folder / "a.hea").write_text("a 2 3200 600\na.wav 16+44 500(3)/mV 16 0 0 0 0 a\na.wav 16+44 500/mV\n")
    return folder


@settings(max_examples=400)
@given(st.sampled_from(["edf", "wav", "npy", "csv", "hea"]), st.integers(0, 1100), st.binary(max_size=6), st.booleans())
def test_a_damaged_file_is_read_or_refused_but_never_crashes(samples, kind, at, damage, cut):
    data = (samples / f"a.{kind}").read_bytes()
    at %= {"wav": 50, "npy": 128}.get(kind, len(data))
    (path := samples / f"damaged.{kind}").write_bytes(data[:at] + damage + (b"" if cut else data[at + len(damage) :]))
    with contextlib.suppress(UserError):
        source = FileSource(path, SourceOptions(rate_hz=3200))
        for piece in source.pieces(threading.Event()):
            assert isinstance(piece, Gap) or piece.dtype == np.int32


@pytest.mark.parametrize(
    ("name", "rate_hz", "channel", "per_mv"),
    [
        ("R00108_6.hea", 10_000, "1", None),
        ("emg_healthy.txt", 4000, "1", None),
        ("EMG_example_1_90s_fs_2k.csv", None, "2", None),
        ("pulse_max.wav", 44_100, "1", None),
        ("spikerbox_1.wav", 10_000, "1", None),
        ("sub-01_task-grasping_emg.edf", 2000, "EMG6", "as pyedflib"),
        ("labchart_export.txt", 100, "EMG", 1),
        ("openbci_gui.txt", 250, "EXG Channel 7", 1000),
        ("truncated_trigno_sample.csv", 1259.259, "Mini sensor 11: EMG 11", 0.001),
    ],
)
def test_files_that_other_programs_saved(name, rate_hz, channel, per_mv):
    path = shared(f"files/{name}")
    (column,) = [column for column in read_table(path, SourceOptions()).columns if column.name == channel]
    assert column.rate_hz == rate_hz
    if per_mv == "as pyedflib":
        signals, headers, _ = edf.read_edf(str(path), ch_names=[channel])
        scale = {"uV": 1, "mV": 1e3, "V": 1e6}[headers[0]["dimension"]]
        assert np.allclose(
            read(path, channels=(channel,))[1][:, 0], signals[0] * scale, atol=1e-3 * scale * np.ptp(signals[0])
        )
    else:
        assert column.per_mv == per_mv
    if rate_hz and rate_hz < 950:
        with pytest.raises(UserError, match="too low"):
            read(path)
