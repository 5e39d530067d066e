"""A file's rate, unit and columns come from evidence that agrees. Anything else is an error that names a flag."""

import warnings

import c3d
import numpy as np
import openpyxl
import pytest
import scipy.io
import soundfile
import wfdb

from myostream import UserError
from myostream.drivers.files import arrays
from support import DATA, markers_of, read_file, rows

UV = np.random.default_rng(1).integers(-900, 900, 3000).astype(float)
TIMES = np.arange(len(UV)) / 4000
PAIRS = list(enumerate(zip(TIMES, UV, strict=True)))


def text(tmp_path, head, *columns, separator=",", encoding="utf-8"):
    lines = (separator.join(f"{value:.15g}" for value in row) for row in zip(*columns, strict=True))
    (tmp_path / "a.txt").write_text(head + "\n" + "\n".join(lines), encoding)
    return tmp_path / "a.txt"


def is_right(path, **options):
    info, samples = read_file(path, **options)
    return (info.rate_hz, info.unit, samples.shape) == (4000, "uV", (len(UV), 1)) and np.allclose(samples.T, UV, 0, 0.1)


@pytest.mark.parametrize(
    "head",
    [
        "Frame rate: 100\nSampleRate = 4000",
        "Repetition rate: 2 Hz\nNotch frequency: 50\nSampling frequency (kHz): 4",
        "rate: 9600\nfs: 4,000 Hz",
        "Stimulus interval: 500 ms\nSample period: 250 us",
        "Force sampling rate: 100 Hz\nEMG sampling rate: 4000 Hz",
    ],
)
def test_only_a_sampling_rate_is_taken_for_one(head, tmp_path):
    assert is_right(text(tmp_path, f"{head}\nEMG (uV)", UV))


def test_a_conflict_is_named_and_the_flag_settles_it(tmp_path):
    path = text(tmp_path, "Sample rate: 8000\nt (s),EMG (uV)", TIMES, UV)
    with pytest.raises(UserError, match=r"8000 Hz.*time column gives 4000 Hz.*--rate"):
        read_file(path)
    assert is_right(path, rate_hz=4000) and "from --rate" in read_file(path, rate_hz=4000)[0].reading


@pytest.mark.parametrize(
    ("head", "columns"),
    [
        ("Czas (min),Biceps (mV)", (TIMES / 60, UV / 1000)),
        ("t,Torque,Biceps\nms,Nm,V", (TIMES * 1000, UV[::-1], UV / 1e6)),
        ("Time unit: us\nUnit: mV\nTime,Biceps", (TIMES * 1e6, UV / 1000)),
        ('"Time,s","RT BICEPS,uV"', (TIMES, UV)),
        ("t,Grip,t,EMG\ns,N,s,uV", (TIMES * 4, UV[::-1], TIMES, UV)),
        ("Rate,100,4000\nUnits,V,uV\nGrip,EMG", (UV[::-1], UV)),
    ],
)
def test_each_column_keeps_its_own_unit(head, columns, tmp_path):
    assert is_right(text(tmp_path, head, *columns))


@pytest.mark.parametrize("encoding", ["shift_jis", "cp1252", "utf-16", "utf-8"])
def test_micro_is_read_in_the_usual_encodings(encoding, tmp_path):
    micro = "\N{MICRO SIGN}" if encoding == "cp1252" else "\N{GREEK SMALL LETTER MU}"
    assert is_right(text(tmp_path, f"t (s),EMG ({micro}V)", TIMES, UV, encoding=encoding))


@pytest.mark.parametrize("encoding", ["gbk", "big5"])
def test_an_unreadable_unit_is_never_guessed(encoding, tmp_path):
    path = text(tmp_path, "t (s),EMG (μV)", TIMES, UV, encoding=encoding)
    with pytest.raises(UserError, match=r"unreadable.*--unit"):
        read_file(path)
    assert is_right(path, unit="uV")


def test_a_counter_is_no_channel_unless_it_is_asked_for(tmp_path):
    path = text(tmp_path, "a,b", np.arange(len(UV)) % 64, UV)
    assert is_right(path, rate_hz=4000, unit="uV") and is_right(path, rate_hz=4000, unit="uV", channels=("2",))


def test_the_hosts_bursts_are_no_gaps_and_a_clock_that_is_set_is_a_short_one(tmp_path):
    path = text(tmp_path, "time,EMG (uV)", np.arange(len(UV)) // 100 / 40 + np.arange(len(UV)) % 100 * 3e-6, UV)
    with pytest.raises(UserError, match="--rate"):
        read_file(path)
    assert is_right(path, rate_hz=4000)
    samples = read_file(text(tmp_path, "time (s),EMG (uV)", TIMES + 1e9 * (TIMES > 0.5), UV))[1]
    assert np.isnan(samples).sum() == 4000 and np.array_equal(samples[~np.isnan(samples)], UV)


@pytest.mark.parametrize(("digits", "rate_hz"), [(3, 1925.926), (5, 2000), (5, 2148.148)])
def test_times_that_lose_digits_as_they_grow_make_no_gaps(digits, rate_hz, tmp_path):
    kept = np.delete(np.arange(50_000), np.s_[40_000:42_000])
    (tmp_path / "a.csv").write_text("".join(f"{k / rate_hz:.{digits}g},{k % 7}\n" for k in kept))
    info, samples = read_file(tmp_path / "a.csv")
    assert info.rate_hz == pytest.approx(rate_hz, rel=5e-4) and not np.isnan(samples[:40_000]).any()
    assert len(samples) == pytest.approx(50_000, abs=200 if digits == 3 else 3)


def test_a_unit_in_each_cell_is_the_columns_and_must_not_change(tmp_path):
    lines = [f"{t:.5f} s,{uv:.0f} uV\n" for t, uv in zip(TIMES, UV, strict=True)]
    (tmp_path / "a.csv").write_text("".join(lines))
    assert is_right(tmp_path / "a.csv")
    (tmp_path / "a.csv").write_text("".join(lines) + "0.75 s,1.2 mV")
    with pytest.raises(UserError, match="changes its unit"):
        read_file(tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("head", "columns"), [("fs: 4000\nEMG (uV)\n12x4", (UV,)), ("t (s),EMG (uV)\nca 0,7", (TIMES, UV))]
)
def test_a_damaged_first_row_is_told_and_is_no_heading(head, columns, tmp_path):
    assert is_right(path := text(tmp_path, head, *columns)) and "damaged" in read_file(path)[0].notes[0]


def test_a_large_array_in_an_archive_is_mapped(tmp_path, monkeypatch):
    monkeypatch.setattr(arrays, "_LOADED_BYTES", 1000)
    np.savez_compressed(tmp_path / "a.npz", x=np.asfortranarray([TIMES, UV]), unit="uV")
    assert is_right(tmp_path / "a.npz")


def test_lossless_sound_is_read_and_lossy_sound_is_refused(tmp_path):
    soundfile.write(tmp_path / "a.flac", UV.astype(np.int16), 4000)
    assert is_right(tmp_path / "a.flac", unit="uV")
    soundfile.write(tmp_path / "a.wav", UV.astype(np.int16), 4000, "ULAW")
    with pytest.raises(UserError, match="with loss"):
        read_file(tmp_path / "a.wav")


def test_a_wfdb_record_in_segments_goes_to_its_library(tmp_path):
    about = {"fmt": ["16"], "adc_gain": [1000.0], "baseline": [0], "write_dir": str(tmp_path)}
    for name, part in zip("ab", np.split(UV.astype(int)[:, None], 2), strict=True):
        wfdb.wrsamp(name, 4000, ["mV"], ["EMG"], d_signal=part, **about)
    (tmp_path / "r.hea").write_text("r/2 1 4000 3000\na 1500\nb 1500\n")
    assert is_right(tmp_path / "r.hea")


def test_the_unit_flag_is_obeyed_and_a_difference_is_told(tmp_path):
    path = text(tmp_path, "t (s),EMG (mV)", TIMES, UV)
    assert is_right(path, unit="uV") and "--unit" in read_file(path, unit="uV")[0].notes[0]


@pytest.mark.parametrize(
    "variables",
    [
        {"x": UV, "fs": 4000, "notch": {"freq": 50}, "stim_rate": 2, "units": "uV"},
        {"ch": {"values": UV / 1000, "interval": 0.00025, "units": "mV", "title": "TA"}},
        {"x": np.column_stack([TIMES, UV]), "unit": "uV"},
        {"x": UV, "time_ms": TIMES * 1000, "unit": "uV"},
    ],
)
def test_the_variables_beside_an_array_describe_it(variables, tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", variables)
    assert is_right(tmp_path / "a.mat")


@pytest.mark.parametrize("start", [1e-4, 5.0])
def test_a_quiet_or_railed_start_does_not_set_the_scale(start, tmp_path):
    np.save(tmp_path / "a.npy", values := np.append(np.full(300_000, start), UV / 1000))
    assert np.allclose(read_file(tmp_path / "a.npy", rate_hz=4000, unit="mV")[1][:, 0], 1000 * values, 0, 0.01)


@pytest.mark.parametrize(("kind", "per_frame"), [("16", [1, 4]), ("516", [4, 4])])
def test_wfdb_frames_and_flac_as_its_library_writes_them(kind, per_frame, tmp_path):
    signals = [UV[:: -4 // per_frame[0]].astype(int), UV.astype(int)]
    about = {"fmt": [kind] * 2, "adc_gain": [1000.0] * 2, "baseline": [0] * 2, "write_dir": str(tmp_path)}
    wfdb.wrsamp("r", 1000, ["mV"] * 2, ["force", "EMG"], e_d_signal=signals, samps_per_frame=per_frame, **about)
    assert is_right(tmp_path / "r.hea")


def test_a_spreadsheet_and_a_c3d_file(tmp_path):
    book = openpyxl.Workbook()
    for row in [("Trial 3",), ("Time (s)", "EMG (µV)"), *zip(TIMES, UV, strict=True)]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    assert is_right(tmp_path / "a.xlsx")
    writer = c3d.Writer(point_rate=100, analog_rate=4000)
    writer.add_frames([(np.zeros((2, 5), np.float32), block[None]) for block in UV.reshape(-1, 40)])
    writer.set_point_labels(["knee", "hip"])
    writer.set_analog_labels(["EMG"])
    with open(tmp_path / "a.c3d", "wb") as file, warnings.catch_warnings(action="ignore"):
        writer.write(file)
    assert is_right(tmp_path / "a.c3d", unit="uV")


@pytest.mark.parametrize("suffix", ["acq", "c3d", "xlsx"])
def test_a_librarys_failure_is_one_line(suffix, tmp_path):
    (tmp_path / f"a.{suffix}").write_bytes(bytes(range(200)))
    with pytest.raises(UserError, match="damaged"):
        read_file(tmp_path / f"a.{suffix}")


# These are still refused or misread. The marks are strict, so each must go when its reader is mended.
@pytest.mark.parametrize(
    ("name", "wraps", "lost"), [("Sample Index", 256, 100), ("nSeq", 16, 5), ("nSeq", 2**16, 900), ("a", 201, 30)]
)
def test_a_counter_that_jumps_shows_a_gap(name, wraps, lost, tmp_path):
    counter = np.delete(np.arange(len(UV) + lost), np.s_[1000 : 1000 + lost]) % wraps
    samples = read_file(text(tmp_path, f"Sample rate: 4000\n{name},EMG (uV)", counter, UV))[1]
    assert np.array_equal(samples[:, 0], np.insert(UV, [1000] * lost, np.nan), equal_nan=True)


def test_a_wide_counter_that_turns_late_makes_no_gap(tmp_path):
    long = np.tile(UV, 25)
    samples = read_file(text(tmp_path, "Sample rate: 4000\nnSeq,EMG (uV)", np.arange(len(long)) % 2**16, long))[1]
    assert np.array_equal(samples[:, 0], long)


def test_a_status_or_a_switch_is_no_signal_and_a_marker_column_gives_markers(tmp_path):
    pressed = (TIMES >= 0.25) * (TIMES < 0.3) * 7.0
    assert is_right(text(tmp_path, "t (s),EMG_Status,EMG_CH1 (uV)", TIMES, 0 * UV + 128, UV))
    assert is_right(text(tmp_path, "t (s),a,b", TIMES, pressed, UV), unit="uV")
    assert is_right(path := text(tmp_path, "t (s),Biceps (uV),Marker", TIMES, UV, pressed))
    assert markers_of(path) == [(0.25, "Marker 7")]


def test_labcharts_comments_in_text(tmp_path):
    lines = [f"{t:.5f}\t{uv:.0f}" + {1000: "\t#* push ", 2000: "\t#1 a #* b"}.get(k, "") for k, (t, uv) in PAIRS]
    head = "Interval=\t0.00025 s\nChannelTitle=\tEMG\nRange=\t1000.0 µV\n"
    (path := tmp_path / "a.txt").write_text(head + "\n".join(lines), "utf-8")
    assert is_right(path) and markers_of(path) == [(0.25, "push"), (0.5, "a"), (0.5, "b")]


@pytest.mark.parametrize(
    "head",
    [
        "Sample rate: 4'000 Hz\nEMG [µV]",
        "Sample rate: 4 000 Hz\nBiceps (uV) raw",
        "Sample rate: 4\u202f000\nBiceps_uV_raw",
        "Sample rate: 4000\nChannel 1: 'VM', 3000 values, engineering units: uV, no filters.",
    ],
)
def test_grouped_digits_and_units_wherever_they_stand(head, tmp_path):
    assert is_right(text(tmp_path, head, UV, separator="\t"))


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("gbk", ("左胫前肌", "右胫前肌")),
        ("shift_jis", ("左上腕二頭筋", "右上腕二頭筋")),
        ("cp949", ("왼쪽 이두근", "오른쪽 삼두근")),
        ("cp1251", ("бицепс", "трицепс")),
        ("cp1252", ("Fléchisseur", "Extenseur côté")),
    ],
)
def test_names_in_a_code_page(encoding, names, tmp_path):
    path = text(tmp_path, "\t".join(names), UV[::-1], UV, separator="\t", encoding=encoding)
    assert tuple(channel.name for channel in read_file(path, rate_hz=4000)[0].channels) == names
    assert is_right(path, rate_hz=4000, unit="uV", channels=names[1:])


def test_the_sheet_of_emg_is_chosen_and_named(tmp_path):
    book = openpyxl.Workbook()
    for title, heading, values in (("Force", "Right (N)", np.append(UV[::-1], 0)), ("Muscle", "Right (uV)", UV)):
        sheet = book.create_sheet(title)
        for row in [("Time (s)", heading), *((k / 4000, value) for k, value in enumerate(values.tolist()))]:
            sheet.append(row)
    book.save(path := tmp_path / "a.xlsx")
    assert is_right(path) and "of the sheet Muscle" in read_file(path)[0].reading
    assert len(read_file(path, sheet="force")[1]) == len(read_file(path, sheet="")[1]) == len(UV) + 1
    with pytest.raises(UserError, match=r"--sheet from: 1 \(Sheet\), 2 \(Force\), 3 \(Muscle\)"):
        read_file(path, sheet="EMG")


def test_every_emg_channel_is_listed(tmp_path):
    names = [f"Accelerometer {k}" for k in range(30)] + [f"Sensor {k}: EMG" for k in range(3)]
    with pytest.raises(UserError, match=r"31 \(Sensor 0: EMG\), 32 .*, 33 \(Sensor 2: EMG\), and 18 more"):
        read_file(text(tmp_path, ",".join(names), *[UV[:300]] * 33), rate_hz=4000)


def users_files():
    path = DATA / "inputs/expected.csv"
    cases = rows(path) if path.exists() else []
    return [pytest.param(case, id=case["file"]) for case in cases]


@pytest.mark.parametrize("case", users_files())
def test_files_as_users_bring_them(case):
    flags = dict(zip(*[iter(case["options"].split())] * 2, strict=True))
    options = {"rate_hz": float(flags.get("--rate", 0)) or None, "unit": flags.get("--unit")}
    options["channels"] = tuple(flags["--channels"].split(",")) if "--channels" in flags else None
    try:
        info, samples = read_file(DATA / "inputs" / case["file"], **options)
    except UserError:
        assert case["may_refuse"] == "yes"
        return
    first = np.array([part.split() for part in case["first_values"].split("|")], float).T
    assert info.rate_hz == pytest.approx(float(case["rate_hz"]), rel=0.002) and info.unit == case["unit"]
    assert samples.shape == (int(case["samples"]), first.shape[1]) and np.allclose(samples[: len(first)], first, 0, 0.6)
    assert np.isnan(samples).any(axis=1).sum() == pytest.approx(int(case["missing"]), abs=1)
