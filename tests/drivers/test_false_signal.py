"""What a source delivers that is no signal: zeros for lost packets, repeats, a clock, an amplifier's volts."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.signal
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from myostream import open_capture
from myostream.drivers.dropouts import without_dropouts
from myostream.drivers.files.repeats import share_of_new
from myostream.drivers.serial.text import TextParser
from myostream.drivers.source import Channel, Gap, SourceOptions
from support import read_file, succeed

NOISE = scipy.signal.lfilter(*scipy.signal.butter(4, 0.2), np.random.default_rng(0).normal(0, 100, 4000))
COUNTS = np.round(NOISE).astype(np.int32)


def missing(counts, block_size=4000):
    blocks = np.split(counts[:, None], range(block_size, len(counts), block_size))
    pieces = without_dropouts(blocks, [Channel("a")], 1000)
    return np.concatenate([np.full(p.samples, np.nan) if isinstance(p, Gap) else p[:, 0] for p in pieces])


@given(st.integers(1, 500))
def test_lost_packets_written_as_zeros_are_gaps_however_they_arrive(block_size):
    expected = COUNTS + 3000.0
    expected[1490:1500] = 3000  # a slow signal may stand still beside one
    for start, length in ((100, 4), (700, 43), (1500, 20), (3990, 10)):
        expected[start : start + length] = np.nan
    assert np.array_equal(missing(np.nan_to_num(expected).astype(np.int32), block_size), expected, equal_nan=True)


@pytest.mark.parametrize(
    "counts", [np.maximum(COUNTS + 30, 0), COUNTS // 60, 4095 * (COUNTS > 0)], ids=["clipped", "coarse", "switch"]
)
def test_zeros_that_a_signal_reaches_are_signal(counts):
    assert np.array_equal(missing(counts.astype(np.int32)), counts)


def table(tmp_path, head, values):
    np.savetxt(path := tmp_path / "a.csv", values, "%.6g", header=head, comments="")
    return path


@pytest.mark.parametrize("share", [Fraction(1, 5), Fraction(2, 5)])
def test_repeated_samples_are_read_at_their_own_rate(share, tmp_path):
    rows = np.arange(len(COUNTS) // share) * share.numerator // share.denominator
    info, samples = read_file(table(tmp_path, "Sample rate: 10000\nEMG (uV)", COUNTS[rows]))
    assert info.rate_hz == 10_000 * share and np.array_equal(samples[:, 0], COUNTS)


def test_a_coarse_slow_signal_is_not_taken_for_repeats():
    assert share_of_new(np.round(8 * np.sin(np.arange(100_000) / 97.3))) == 1


def test_an_amplifiers_output_is_uncalibrated_until_its_gain_is_given(tmp_path):
    path = table(tmp_path, "Sample rate: 4000\nEMG (V)", COUNTS / 100)
    info, samples = read_file(path)
    assert info.unit == "counts" and "amplifier" in info.notes[0] and np.allclose(samples[:, 0], COUNTS / 100)
    succeed("analyze", path, "--gain", 10, "--out", tmp_path / "out")
    assert np.allclose(open_capture(tmp_path / "out").signal()[:, 0], COUNTS, atol=0.01)


def test_a_sample_at_the_negative_rail_is_stored_and_read_as_a_sample(tmp_path):
    clipped = np.clip(300 * COUNTS, -32768, 32767).astype(np.int16)
    soundfile.write(path := tmp_path / "a.wav", clipped, 4000)
    succeed("run", path, "--speed", 100, "--out", tmp_path / "out")
    assert clipped.min() == -32768 and np.array_equal(read_file(tmp_path / "out")[1], read_file(path)[1])


def test_a_boards_clock_is_no_channel_and_gives_the_rate():
    parser = TextParser(SourceOptions())
    for k in range(8000):  # the host's clock is 2% off, and micros() turns over
        list(parser.feed(b"%d,%d\n" % ((2**32 - 50_000 + 500 * k) % 2**32, 512 + COUNTS[k % 4000]), k / 2040))
    assert parser.info.extras == (0,) and parser.info.rate_hz == 2000
