"""Scale, gaps and events of each binary format, against its specification or a second library."""

import json
from datetime import UTC, datetime

import ezc3d
import h5py
import mne
import neo.rawio
import numpy as np
import pyedflib
import pynwb
import pytest
import scipy.io
import soundfile

from myostream import UserError, open_capture
from support import markers_of, read_file, succeed

COUNTS = np.random.default_rng(1).integers(-900, 900, (4096, 2))


def with_gap(values, row, missing):
    return np.insert(values.astype(float), [row] * missing, np.nan, axis=0)


def brainvision(folder, kind="INT_16", order="MULTIPLEXED", marks=(), units=("µV", "mV"), encoding="utf-8"):
    values = COUNTS.T if order == "VECTORIZED" else COUNTS
    layout = f"DataFormat=BINARY\n[Binary Infos]\nBinaryFormat={kind}"
    if kind == "ASCII":
        np.savetxt(folder / "a.eeg", values, "%d", header="names", comments="")
        layout = "DataFormat=ASCII\n[ASCII Infos]\nDecimalSymbol=.\nSkipLines=1\nSkipColumns=0"
    else:
        values.astype({"INT_16": "<i2", "INT_32": "<i4", "IEEE_FLOAT_32": "<f4"}[kind]).tofile(folder / "a.eeg")
    page = f"[Common Infos]\nCodepage={'UTF-8' if encoding == 'utf-8' else 'ANSI'}\nDataFile=a.eeg"
    (folder / "a.vhdr").write_text(
        f"Brain Vision Data Exchange Header File Version 1.0\n{page}\nMarkerFile=a.vmrk\nDataOrientation={order}\n"
        f"NumberOfChannels=2\nSamplingInterval=200\n{layout}\n[Channel Infos]\n; a comment\n"
        f"Ch1=EMG\\1 left,,0.05,{units[0]}\nCh2=EMG right,,0.001,{units[1]}\n[Comment]\nfree text\n",
        encoding,
    )
    lines = "".join(f"Mk{k}={mark}\n" for k, mark in enumerate(marks, 1))
    text = f"Brain Vision Data Exchange Marker File, Version 1.0\n{page}\n[Marker Infos]\n{lines}"
    (folder / "a.vmrk").write_text(text, encoding)
    return folder / "a.vhdr"


@pytest.mark.parametrize(
    "how",
    [
        {"kind": "INT_16", "encoding": "cp1252"},
        {"kind": "INT_32", "order": "VECTORIZED"},
        {"kind": "IEEE_FLOAT_32", "units": ("", "µV")},
        {"kind": "ASCII"},
    ],
)
def test_brainvision_as_mne_reads_it(how, tmp_path):
    path = brainvision(tmp_path, marks=["New Segment,,1,1,0,20200101100000000000", "Stimulus,S  1,1001,1,0"], **how)
    theirs, (info, samples) = mne.io.read_raw_brainvision(path, verbose="error"), read_file(path)
    assert (info.rate_hz, info.unit, info.started) == (5000, "uV", datetime(2020, 1, 1, 10))
    assert info.channels[0].name == "EMG, left" and np.allclose(samples, theirs.get_data().T * 1e6, atol=1e-3)
    assert markers_of(path) == [(pytest.approx(theirs.annotations.onset[-1]), "Stimulus S 1")]


def test_a_brainvision_pause_is_a_gap_and_later_markers_keep_their_times(tmp_path):
    starts = ["New Segment,,1,1,0,20200101100000000000", "New Segment,,1501,1,0,20200101100000700000"]
    path = brainvision(tmp_path, marks=[*starts, "Comment,go,1501,1,0"])
    assert np.allclose(read_file(path)[1], with_gap(COUNTS * (0.05, 1), 1500, 2000), equal_nan=True)
    assert markers_of(path) == [(0.7, "Comment go")]
    for old in tmp_path.iterdir():  # renamed together, and given by its data file
        old.rename(old.with_stem("b"))
    assert markers_of(tmp_path / "b.eeg") == [(0.7, "Comment go")]
    (tmp_path / "b.vhdr").write_text((tmp_path / "b.vhdr").read_text().replace("SamplingInterval", "Interval"))
    with pytest.raises(UserError, match="lacks the entry 'samplinginterval'"):
        read_file(tmp_path / "b.vhdr")


@pytest.mark.parametrize("version", ["0.6.7", "0.5.5"])
def test_open_ephys_binary(version, tmp_path):
    folder, new = tmp_path / "session/Record Node 101/experiment1/recording1", version > "0.6"
    stream, lines = folder / "continuous/Board-100.0", folder / "events/Board-100.0/TTL"
    for each in (stream, lines):
        each.mkdir(parents=True)
    COUNTS.astype("<i2").tofile(stream / "continuous.dat")
    numbers = 7000 + np.arange(len(COUNTS)) + 512 * (np.arange(len(COUNTS)) >= 2048)
    for where, values in ((stream, numbers), (lines, np.array([8000, 8100, 11_000]))):
        np.save(where / "timestamps.npy", values / 20_000 if new else values)
        if new:
            np.save(where / "sample_numbers.npy", values)
    np.save(lines / ("states.npy" if new else "channel_states.npy"), np.array([2, -2, 1], np.int16))
    channels = [{"channel_name": "CH1", "bit_volts": 0.195, "units": "uV"}]
    channels += [{"channel_name": "ADC1", "bit_volts": 0.0000152, "units": ""}]
    about = {"folder_name": "Board-100.0/", "sample_rate": 20_000.0, "num_channels": 2, "channels": channels}
    structure = {"GUI version": version, "continuous": [about], "events": [{"folder_name": "Board-100.0/TTL/"}]}
    (folder / "structure.oebin").write_text(json.dumps(structure))
    for path in (folder / "structure.oebin", folder, tmp_path / "session"):
        assert np.allclose(read_file(path)[1], with_gap(COUNTS * (0.195, 15.2), 2048, 512), equal_nan=True)
        assert markers_of(path) == [(0.05, "TTL 2"), (0.2, "TTL 1")]


def test_open_ephys_older_format_as_neo_reads_it(tmp_path):
    def write(dropped):
        for k in (1, 2):
            told = {"format": "'Open Ephys Data Format'", "version": 0.4, "channel": f"'CH{k}'", "sampleRate": 30000}
            told["date_created"] = "'1-Jan-2020 100000'"
            header = "".join(f"header.{name} = {value};\n" for name, value in (told | {"bitVolts": 0.195}).items())
            records = (
                np.array([5000 + 1024 * n + dropped * (n > 1)], "<i8").tobytes()
                + np.array([1024, 0], "<u2").tobytes()
                + block.astype(">i2").tobytes()
                + bytes([*range(9), 255])
                for n, block in enumerate(COUNTS[:, k - 1].reshape(-1, 1024))
            )
            (tmp_path / f"100_CH{k}.continuous").write_bytes(header.encode().ljust(1024) + b"".join(records))

    write(dropped=0)
    theirs = neo.rawio.OpenEphysRawIO(str(tmp_path))
    theirs.parse_header()
    expected = theirs.rescale_signal_raw_to_float(theirs.get_analogsignal_chunk(0, 0, stream_index=0), stream_index=0)
    assert np.allclose(read_file(tmp_path / "100_CH1.continuous")[1], expected, atol=1e-3)
    write(dropped=2048)
    event = np.array([5000 + 6000], "<i8").tobytes() + bytes([0, 0, 3, 100, 1, 0, 0, 0])
    (tmp_path / "all_channels.events").write_bytes(bytes(1024) + event)
    assert np.allclose(read_file(tmp_path)[1], with_gap(expected, 2048, 2048), atol=1e-3, equal_nan=True)
    assert markers_of(tmp_path) == [(0.2, "TTL 1")]


def test_biosemi_status_as_mne_reads_it(tmp_path):
    status = np.full(len(COUNTS), 1 << 20)  # the amplifier's own bits
    status[1024:1100] += 5
    status[3072:3080] += 255
    span = {"digital_min": -(2**23), "digital_max": 2**23 - 1, "sample_frequency": 2048}
    headers = [span | {"label": "EXG1", "dimension": "uV", "physical_min": -262144, "physical_max": 262143}]
    headers += [span | {"label": "Status", "dimension": "Boolean", "physical_min": -(2**23), "physical_max": 2**23 - 1}]
    with pyedflib.EdfWriter(str(path := tmp_path / "a.bdf"), 2, pyedflib.FILETYPE_BDF) as file:
        file.setSignalHeaders(headers)
        file.writeSamples([COUNTS[:, 0].astype(np.int32), status.astype(np.int32)], digital=True)
    theirs = mne.io.read_raw_bdf(path, verbose="error")
    events = mne.find_events(theirs, mask=0xFFFF, verbose="error").tolist()
    assert np.allclose(read_file(path)[1], theirs.get_data("EXG1").T * 1e6, atol=0.04)
    assert markers_of(path) == [(sample / 2048, f"Status {code}") for sample, _, code in events] != []


def test_c3d_as_a_second_library_writes_it(tmp_path):
    file = ezc3d.c3d()
    file["parameters"]["POINT"]["RATE"]["value"], file["parameters"]["POINT"]["LABELS"]["value"] = [100], ("knee",)
    analog = file["parameters"]["ANALOG"]
    analog["RATE"]["value"], analog["LABELS"]["value"], analog["UNITS"]["value"] = [2000], ("EMG 1",), ("mV",)
    file["data"]["points"], file["data"]["analogs"] = np.ones((4, 1, 200)), COUNTS[None, None, :4000, 0] / 1000
    file.add_event([0, 1.25], "Left", "Foot Strike")
    file.write(str(path := tmp_path / "a.c3d"))
    assert np.allclose(read_file(path)[1], COUNTS[:4000, :1], atol=0.01)
    assert markers_of(path) == [(1.25, "Foot Strike")]


def test_nwb_as_pynwb_writes_it(tmp_path):
    file = pynwb.NWBFile("a session", "a", datetime(2020, 1, 1, tzinfo=UTC))
    times = 10 + np.append(np.arange(1000), np.arange(1500, len(COUNTS) + 500)) / 4000
    about = {"unit": "volts", "conversion": 2e-6, "offset": 1e-4, "timestamps": times}
    file.add_acquisition(pynwb.TimeSeries(name="EMG", data=COUNTS.astype(np.int16), **about))
    file.add_acquisition(pynwb.TimeSeries(name="force", data=np.arange(500.0), unit="N", rate=100.0))
    file.add_epoch(10.5, 10.6, ["grip"])
    with pynwb.NWBHDF5IO(path := tmp_path / "a.nwb", "w") as io:
        io.write(file)
    with pynwb.NWBHDF5IO(path) as io:
        expected = io.read().acquisition["EMG"].get_data_in_units() * 1e6
    info, samples = read_file(path)
    assert info.rate_hz == 4000 and np.allclose(samples, with_gap(expected, 1000, 500), atol=0.01, equal_nan=True)
    assert markers_of(path) == [(0.5, "grip")]


def test_our_own_nwb_is_read_back(analysis, tmp_path):
    succeed("export", analysis, "--format", "nwb", "--out", tmp_path / "a.nwb")
    (info, samples), capture = read_file(tmp_path / "a.nwb"), open_capture(analysis)
    assert (info.rate_hz, info.channels[0].name) == (capture.info.rate_hz, capture.info.channels[0].name)
    assert np.allclose(samples, capture.signal(), atol=0.01)


def test_an_opensignals_file_loses_samples_by_its_counter(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        device = file.create_group("00:07:80:00:00:01")
        device.attrs["sampling rate"] = 1000
        device["raw/nSeq"] = (np.delete(np.arange(len(COUNTS) + 7), np.s_[300:307]) % 16).astype("u2")[:, None]
        device["raw/channel_1"] = (COUNTS[:, :1] + 32768).astype("u2")
    assert np.array_equal(read_file(path)[1], with_gap(COUNTS[:, :1] + 32768, 300, 7), equal_nan=True)


@pytest.mark.parametrize("channels", [1, 2])
def test_the_sweeps_of_ced_signal_lie_where_they_were_taken(channels, tmp_path):
    def structs(names, *rows):
        return np.array(list(rows), [(name, object) for name in names])

    sweeps = COUNTS[:, :channels].reshape(2, 2048, channels).transpose(1, 2, 0) / 1000
    about = {"interval": 0.0002, "points": 2048, "frames": 2, "frameinfo": structs(["start"], (3.0,), (4.0,))}
    about["chaninfo"] = structs(["title", "units"], *[("FDI", "mV"), ("APB", "mV")][:channels])
    scipy.io.savemat(path := tmp_path / "a.mat", {"test_wave_data": about | {"values": sweeps}})
    info, samples = read_file(path)
    assert (info.rate_hz, info.channels[0].name) == (5000, "FDI")
    assert np.allclose(samples, with_gap(COUNTS[:, :channels], 2048, 5000 - 2048), atol=0.01, equal_nan=True)
    assert markers_of(path) == [(0, "Sweep 1"), (1, "Sweep 2")]


def test_signals_deep_in_structs_and_cells(tmp_path):
    signals = np.empty(2, object)
    for k, name in enumerate(("EMG soleus", "Hip angle")):
        signals[k] = {"name": name, "units": ("uV", "deg")[k], "frequency": 2000.0, "data": COUNTS[:, k] * 1.0}
    scipy.io.savemat(path := tmp_path / "a.mat", {"a": {"b": {"c": {"d": {"e": {"signals": signals}}}}}})
    info, samples = read_file(path)
    assert (info.rate_hz, info.unit, info.channels[0].name) == (2000, "uV", "EMG soleus")
    assert np.array_equal(samples, COUNTS[:, :1])


def test_labcharts_comments_in_a_matlab_file(tmp_path):
    block = {"data": COUNTS[:, 0] / 1e6, "datastart": 1, "dataend": len(COUNTS), "samplerate": 4000, "tickrate": 8000}
    comments = {"com": [[-1, 1, 2000, 1, 2], [1, 1, 4000, 1, 1]], "comtext": np.array(["relax", "push "])}
    scipy.io.savemat(path := tmp_path / "a.mat", block | comments | {"titles": "EMG", "unittext": "V"})
    assert markers_of(path) == [(0.25, "push"), (0.5, "relax")]


def test_a_spikerboxs_events_file(tmp_path):
    soundfile.write(path := tmp_path / "take.wav", COUNTS.astype(np.int16), 10_000)
    head = "# Marker IDs can be arbitrary strings.\r\n# Marker ID,\tTime (in s)\r\n"
    (tmp_path / "take-events.txt").write_text(head + "1,\t0.1250\r\n_ch0_neuron1,\t0.2000\r\ngo on,\t0.3000\r\n")
    assert markers_of(path) == [(0.125, "1"), (0.3, "go on")]


def test_a_known_format_that_is_damaged_gets_no_advice_to_read_it_raw(tmp_path):
    (tmp_path / "a.smr").write_bytes(bytes(range(9)) * 40)
    with pytest.raises(UserError, match="Spike2") as raised:
        read_file(tmp_path / "a.smr")
    assert "--raw" not in str(raised.value)
