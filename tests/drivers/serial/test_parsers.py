import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from myostream.drivers.serial.logger import FRAME_BYTES, SAMPLES, LoggerParser
from myostream.drivers.serial.spikerbox import SpikerBoxParser
from myostream.drivers.serial.text import TextParser
from myostream.drivers.source import Gap, Marker, SourceOptions
from support import frames, spikerbox_bytes, spikerbox_message

COUNTS = np.random.default_rng(0).integers(100, 1000, (640, 2), dtype=np.int32)
STREAMS = {
    LoggerParser: b"".join(frames(COUNTS)),
    SpikerBoxParser: spikerbox_message(b"HWT:MSBPCDC;") + spikerbox_bytes(COUNTS),
    TextParser: b"".join(b"%d,%d\r\n" % tuple(row) for row in COUNTS),
}


def parse(kind, data, size=4096, step_s=0.0):
    parser = kind(SourceOptions(rate_hz=3200 if kind is TextParser else None))
    pieces = [piece for k in range(0, len(data), size) for piece in parser.feed(data[k : k + size], k * step_s)]
    return parser, pieces


def timeline(pieces):
    rows = [np.full((p.samples, 2), -1) if isinstance(p, Gap) else p for p in pieces if not isinstance(p, Marker)]
    return np.concatenate(rows)


def test_the_logger_fits_its_baud_rate():
    assert 10 * FRAME_BYTES * 3200 / SAMPLES < 115_200


@given(st.sampled_from(list(STREAMS)), st.integers(1, 300))
def test_samples_do_not_depend_on_how_bytes_arrive(kind, size):
    got = timeline(parse(kind, STREAMS[kind], size)[1])
    assert len(got) >= len(COUNTS) - 2 and np.array_equal(got, COUNTS[: len(got)])


@given(
    st.sampled_from(list(STREAMS)), st.binary(min_size=1, max_size=200), st.integers(1000, 1500), st.integers(1, 300)
)
def test_every_parser_finds_its_way_back_after_garbage(kind, garbage, at, size):
    got = timeline(parse(kind, STREAMS[kind][:at] + garbage + STREAMS[kind][at:], size)[1])
    tail = COUNTS[-102:-2] if kind is SpikerBoxParser else COUNTS[-100:]
    assert np.array_equal(got[-100:], tail)


@given(
    st.lists(
        st.tuples(st.integers(FRAME_BYTES, 18 * FRAME_BYTES), st.integers(1, 255)),
        min_size=1,
        max_size=5,
        unique_by=lambda hit: hit[0],
    )
)
def test_a_damaged_logger_frame_is_a_gap_of_its_true_length(damage):
    data = bytearray(STREAMS[LoggerParser])
    expected = COUNTS.copy()
    for at, flip in damage:
        data[at] ^= flip
        expected[at // FRAME_BYTES * SAMPLES :][:SAMPLES] = -1
    assert np.array_equal(timeline(parse(LoggerParser, bytes(data))[1]), expected)


def test_the_logger_counter_may_wrap():
    assert np.array_equal(timeline(parse(LoggerParser, b"".join(frames(COUNTS, 2**32 - 64)))[1]), COUNTS)


def test_a_short_spikerbox_frame_is_a_gap_and_a_message_is_a_marker():
    data = spikerbox_bytes(COUNTS)
    data = (
        spikerbox_message(b"HWT:HUMANSB;") + data[:401] + spikerbox_message(b"EVNT:3;") + data[401:1001] + data[1002:]
    )
    parser, pieces = parse(SpikerBoxParser, data, 50)
    got = timeline(pieces)
    assert (parser.info.rate_hz, parser.info.channels[0].zero) == (5000, 8192)
    assert [piece for piece in pieces if isinstance(piece, Marker)] == [Marker("event 3")]
    assert np.flatnonzero((got != COUNTS[: len(got)]).any(axis=1)).tolist() == [249, 250, 251]
    assert (got[249:252] == -1).all()


def test_a_silent_shield_is_read_by_its_frames():
    parser, _ = parse(SpikerBoxParser, spikerbox_bytes(COUNTS), 100, step_s=0.002)
    assert (parser.info.rate_hz, len(parser.info.channels), parser.info.channels[0].zero) == (5000, 2, 512)


@pytest.mark.parametrize(
    ("opening", "form", "names", "scale"),
    [
        (b"", "{} {}", "1 2", 1),
        (b"Booting v2\nleft,right\n", "{},{}", "left right", 1),
        (b"3\n", "A0: {}, A1: {}", "A0 A1", 1),
        (b"", "0.{:03d};0.{:03d}", "1 2", 100),
    ],
)
def test_text_lines_as_microcontrollers_print_them(opening, form, names, scale):
    parser, pieces = parse(TextParser, opening + "".join(form.format(*row) + "\n" for row in COUNTS).encode())
    assert [channel.name for channel in parser.info.channels] == names.split()
    assert np.array_equal(timeline(pieces), scale * COUNTS)


def test_a_cut_first_line_is_dropped_and_a_bad_line_is_a_gap():
    _, pieces = parse(TextParser, b"2,500\n" + b"512,500\n513,501\n" * 30 + b"51\xff3,501\n512,500\n")
    got = timeline(pieces)
    assert got[0].tolist() == got[-1].tolist() == [512, 500] and got[-2].tolist() == [-1, -1]
