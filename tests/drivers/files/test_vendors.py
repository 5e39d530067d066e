"""Files as their programs really leave them: in blocks, cut by a crash, with a stale or a huge stated size."""

import json
import re
import resource
import struct
import zipfile
from datetime import UTC, datetime

import c3d
import h5py
import numpy as np
import openpyxl
import pynwb
import pytest
import scipy.io

from myostream import UserError
from support import cli, markers_of, read_file

COUNTS = np.random.default_rng(1).integers(1, 900, (3000, 2))


def with_gap(values, row, missing):
    return np.insert(values.astype(float), [row] * missing, np.nan, axis=0)


def is_read_as(path, expected, **options):
    samples = read_file(path, **options)[1]
    return samples.shape == expected.shape and np.allclose(samples, expected, atol=0.01, equal_nan=True)


def labchart_block(start_s, unit, values, date, end):
    head = ["Interval=\t0.00025 s", f"ExcelDateTime=\t{45300 + start_s / 86400:.16e}", "TimeFormat=\tStartOfBlock"]
    head += ["ChannelTitle=\tForce\tEMG", f"Range=\t10.000 V\t2.000 {unit}", "UnitName=\tN\t*"]
    rows = [f"{k / 4000}\t{date}{k}\t{value:g}" for k, value in enumerate(values)]
    return "".join(line + end for line in head + rows)


@pytest.mark.parametrize(("date", "end"), [("", "\n"), ("09/01/2024\t", "\r\n"), ("", "\t\n")])
def test_labcharts_blocks_keep_their_units_and_their_pause(date, end, tmp_path):
    first = labchart_block(0, "mV", COUNTS[:2000, 0] / 1000, date, end)
    (path := tmp_path / "a.txt").write_text(first + labchart_block(2, "uV", COUNTS[2000:, 0], date, end))
    assert is_read_as(path, with_gap(COUNTS[:, :1], 2000, 6000))


def test_a_first_column_of_words_is_no_header(tmp_path):
    rows = "".join(f"{'rest' if k < 1000 else 'grip'},{value}\n" for k, value in enumerate(COUNTS[:, 0]))
    (path := tmp_path / "a.csv").write_text("Task,EMG (uV)\n" + rows)
    assert is_read_as(path, COUNTS[:, :1], rate_hz=4000)


def test_a_comma_before_three_digits_is_ambiguous(tmp_path):
    values = 32_000 + COUNTS[:, :1]
    (path := tmp_path / "a.txt").write_text("EMG\n" + "".join(f"{value:,}\n" for value in values[:, 0]))
    with pytest.raises(UserError, match="--decimal"):
        read_file(path, rate_hz=4000)
    assert is_read_as(path, values, rate_hz=4000, decimal="point")
    assert is_read_as(path, values / 1000, rate_hz=4000, decimal="comma")


def test_an_intan_file_that_ends_within_a_block(tmp_path):
    def text(words):
        return struct.pack("<I", 2 * len(words)) + words.encode("utf-16-le")

    head = struct.pack("<Ihhfh6fh2f", 0xC6912702, 1, 0, 20_000, 0, *[0] * 6, 0, 0, 0) + 3 * text("")
    head += struct.pack("<h", 1) + text("Port A") + text("A") + struct.pack("<3h", 1, 1, 1)
    head += 2 * text("A-000") + struct.pack("<10h2f", 0, 0, 0, 1, *[0] * 8)
    stamps, values = np.arange(3000, dtype="<i4").reshape(-1, 60), (COUNTS[:, 0] + 32768).astype("<u2").reshape(-1, 60)
    blocks = b"".join(times.tobytes() + block.tobytes() for times, block in zip(stamps, values, strict=True))
    (path := tmp_path / "a.rhd").write_bytes(head + blocks[:-7])
    assert is_read_as(path, 0.195 * COUNTS[:-60, :1]) and "within a block" in read_file(path)[0].notes[-1]


def open_ephys(folder, samples, numbers):
    (stream := folder / "continuous/Board").mkdir(parents=True)
    samples.astype("<i2").tofile(stream / "continuous.dat")
    np.save(stream / "sample_numbers.npy", numbers)
    channels = [{"channel_name": f"CH{k}", "bit_volts": 1.0, "units": "uV"} for k in (1, 2)]
    about = {"folder_name": "Board/", "sample_rate": 20_000.0, "channels": channels}
    (folder / "structure.oebin").write_text(json.dumps({"continuous": [about]}))
    return stream / "sample_numbers.npy"


def test_an_open_ephys_drop_that_was_also_filled_with_zeros_counts_once(tmp_path):
    expected = with_gap(COUNTS, 1000, 500)
    open_ephys(tmp_path, np.nan_to_num(expected), np.flatnonzero(~np.isnan(expected[:, 0])))
    assert is_read_as(tmp_path, expected)


def test_open_ephys_after_a_crash_still_shows_its_drops(tmp_path):
    expected = with_gap(COUNTS, 1000, 500)
    numbers = open_ephys(tmp_path, COUNTS, np.flatnonzero(~np.isnan(expected[:, 0])))
    numbers.write_bytes(numbers.read_bytes().replace(b"(3000,)", b"(0,)   "))
    assert is_read_as(tmp_path, expected)


def test_open_ephys_experiments_in_the_older_format_are_not_each_others_channels(tmp_path):
    for name, values in zip(("100_CH1", "100_CH1_2"), COUNTS[:1024].T, strict=True):
        head = b"header.channel = 'CH1';header.sampleRate = 30000;header.bitVolts = 1;".ljust(1024)
        record = struct.pack("<qHH", 0, 1024, 0) + values.astype(">i2").tobytes() + bytes([*range(9), 255])
        (tmp_path / f"{name}.continuous").write_bytes(head + record)
    assert is_read_as(tmp_path / "100_CH1_2.continuous", COUNTS[:1024, 1:])
    with pytest.raises(UserError, match="2 Open Ephys recordings"):
        read_file(tmp_path)


def test_xdf_with_a_loss_a_scaling_factor_and_a_marker(tmp_path):
    def chunk(tag, stream, body):
        return struct.pack("<BIHI", 4, len(body) + 6, tag, stream) + body

    def header(stream, rate_hz, kind, more=""):
        told = f"<name>s</name><channel_count>1</channel_count><nominal_srate>{rate_hz}</nominal_srate>"
        return chunk(2, stream, f"<info>{told}<channel_format>{kind}</channel_format>{more}</info>".encode())

    expected = with_gap(COUNTS[:, :1], 1000, 800)
    stamps = 50 + np.flatnonzero(~np.isnan(expected)) / 4000
    about = "<channel><label>EMG</label><unit>microvolts</unit><scaling_factor>0.5</scaling_factor></channel>"
    samples = b"".join(struct.pack("<Bdh", 8, *pair) for pair in zip(stamps, 2 * COUNTS[:, 0], strict=True))
    parts = [header(1, 4000, "int16", f"<desc><channels>{about}</channels></desc>"), header(2, 0, "string")]
    parts += [chunk(3, 1, struct.pack("<BI", 4, 3000) + samples)]
    parts += [chunk(3, 2, struct.pack("<BIBdBB", 4, 1, 8, 50.5, 1, 2) + b"go")]
    (path := tmp_path / "a.xdf").write_bytes(b"XDF:" + b"".join(parts))
    assert is_read_as(path, expected) and markers_of(path) == [(0.5, "go")]


@pytest.mark.parametrize("whole", [True, False])
def test_spike2s_matlab_export_is_scaled_once(whole, tmp_path):
    mv = COUNTS[:, :1] * 5 / 65536 + 0.25
    about = {"title": "EMG", "interval": 0.00025, "scale": 5 / 65536, "offset": 0.25, "units": "mV", "start": 0.0}
    values = COUNTS[:, :1].astype(np.int16) if whole else mv
    scipy.io.savemat(path := tmp_path / "a.mat", {"test_Ch1": about | {"length": 3000, "values": values}})
    assert np.allclose(read_file(path)[1], 1000 * mv, atol=0.04)


def workbook(path, rows, old, new):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(draft := path.with_name("draft.xlsx"))
    with zipfile.ZipFile(draft) as source, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as changed:
        for name in source.namelist():
            changed.writestr(name, re.sub(old, new, source.read(name)) if "sheet1" in name else source.read(name))


def test_a_workbook_is_read_past_its_stated_dimension(tmp_path):
    workbook(path := tmp_path / "a.xlsx", [["EMG (uV)"], *COUNTS[:, :1].tolist()], rb"A1:A3001", b"A1:A100")
    assert is_read_as(path, COUNTS[:, :1], rate_hz=4000)


def test_nwbs_starting_time_and_invalid_times(tmp_path):
    file = pynwb.NWBFile("a session", "a", datetime(2020, 1, 1, tzinfo=UTC))
    about = {"unit": "volts", "conversion": 1e-6, "rate": 4000.0, "starting_time": 30.0}
    file.add_acquisition(pynwb.TimeSeries(name="EMG", data=COUNTS[:, 0].astype(np.int16), **about))
    file.add_epoch(30.5, 30.6, ["grip"])
    file.add_invalid_time_interval(30.25, 30.3)
    with pynwb.NWBHDF5IO(path := tmp_path / "a.nwb", "w") as io:
        io.write(file)
    expected = COUNTS[:, :1].astype(float)
    expected[1000:1200] = np.nan
    assert is_read_as(path, expected) and markers_of(path) == [(0.5, "grip")]
    assert read_file(path)[0].started == datetime(2020, 1, 1, 0, 0, 30, tzinfo=UTC)


def long_c3d(path, frames, stated):
    """Its header counts frames in 16 bits. Programs put a larger count in a parameter, or nowhere."""
    writer = c3d.Writer(point_rate=2000, analog_rate=2000)
    writer.set_point_labels(["knee", "hip"])
    writer.set_analog_labels(["EMG"])
    writer.add_frames([(np.zeros((2, 5), np.float32), np.zeros((1, 1), np.float32))] * 3)
    with path.open("wb") as file:
        writer.write(file)
    data = bytearray(path.read_bytes())
    start = 512 * (struct.unpack_from("<H", data, 16)[0] - 1)
    struct.pack_into("<H", data, 8, 65535)
    at = data.index(b"ACTUAL_END_FIELD") + len("ACTUAL_END_FIELD") + 5
    struct.pack_into("<I", data, at, stated)
    values = np.zeros((frames, 9), "<f4")
    values[:, 8] = np.resize(COUNTS[:, 0], frames)
    path.write_bytes(data[:start] + values.tobytes() + bytes(-values.nbytes % 512))
    return values[:, 8:]


@pytest.mark.long
def test_c3d_past_65535_frames(tmp_path):
    expected = long_c3d(path := tmp_path / "a.c3d", 70_000, stated=70_000)
    assert is_read_as(path, expected)
    long_c3d(path, 70_000, stated=65_535)
    with pytest.raises(UserError, match="65,535 frames"):
        read_file(path)


def huge_npz(path):
    with zipfile.ZipFile(path, "w") as archive, archive.open("emg.npy", "w") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)})


def huge_h5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("emg", (10**12,), "f8", chunks=(1000,))


def huge_xlsx(path):
    workbook(path, [[1], [2], [3]], rb'r="(A?)3"', rb'r="\g<1>999999999999"')


@pytest.mark.parametrize("write", [huge_npz, huge_h5, huge_xlsx])
def test_a_tiny_file_that_claims_terabytes_is_refused_by_a_stated_limit(write, tmp_path):
    write(path := tmp_path / write.__name__.replace("_", "."))
    cap = (resource.RLIMIT_DATA, (2 << 30, 2 << 30))
    result = cli(
        "analyze", path, "--rate", 4000, "--out", tmp_path / "out", preexec_fn=lambda: resource.setrlimit(*cap)
    )
    assert result.returncode and "limit" in result.stderr and "Traceback" not in result.stderr
