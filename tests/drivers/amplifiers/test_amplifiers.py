"""Each driver against a stand-in on loopback. No hardware is tried."""

import contextlib
import socket
import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from myostream import UserError, open_capture
from myostream.drivers.amplifiers.uncounted import Punctuality, ZeroRuns
from myostream.drivers.device import Break
from myostream.drivers.source import Gap, Problem, SourceOptions
from myostream.drivers.sources import open_source
from stand_ins import Otb, Trigno, crc8_maxim, listen, ni_card, numbers_in, pattern
from support import Running, cli, until

THREE = ("1", "2", "3")
AMPLIFIERS = {  # each with its µV a count
    "quattrocento": (lambda: Otb("quattrocento"), 0.50863),
    "sessantaquattro": (lambda: Otb("sessantaquattro"), 0.2861),
    "sessantaquattro+": (lambda: Otb("sessantaquattro+"), 0.2861),
    "muovi": (lambda: Otb("muovi"), 0.2861),
    "muovi+": (lambda: Otb("muovi+"), 0.2861),
    "trigno": (Trigno, 1.0),
    "ni": (ni_card, 320.0),
}


class Listener:
    def __init__(self, device):
        self.stop = threading.Event()
        self.info = device.describe(self.stop)
        self.pieces, self.heard = device.pieces(self.stop), []

    def until(self, wanted):
        watchdog = threading.Timer(40, self.stop.set)
        watchdog.start()
        with contextlib.ExitStack() as stack:
            stack.callback(watchdog.cancel)
            for piece in self.pieces:
                self.heard.append(piece)
                if wanted(piece):
                    return piece
        pytest.fail("it never came")

    def take(self, count):
        wanted = len(self.samples) + count
        self.until(lambda _: len(self.samples) >= wanted)

    @property
    def samples(self):
        """NaN in gaps."""
        width = len(self.info.channels)
        signal = (piece for piece in self.heard if not isinstance(piece, Problem))
        parts = [np.full((p.samples, width), np.nan) if isinstance(p, Gap) else self.info.physical(p) for p in signal]
        return np.concatenate([np.zeros((0, width)), *parts])


@contextlib.contextmanager
def listening(amplifier, **options):
    with amplifier, contextlib.closing(open_source(amplifier.source, SourceOptions(**options))) as device:
        yield Listener(device)


def assert_true(counts):
    """Every sample is the one sent, and wherever some are left out there is a gap. Returns the rows and numbers."""
    rows = np.flatnonzero(np.isfinite(counts[:, 0]))
    numbers = numbers_in(counts[rows])
    sent = pattern(numbers[0], numbers[-1] - numbers[0] + 1, counts.shape[1])[numbers - numbers[0]]
    assert np.abs(counts[rows] - sent).max() < 0.1
    assert (np.diff(numbers)[np.diff(rows) == 1] == 1).all()
    return rows, numbers


@pytest.mark.parametrize("name", AMPLIFIERS)
def test_values_are_exact_and_a_broken_link_is_an_alarm_and_then_a_gap(name):
    make, uv_a_count = AMPLIFIERS[name]
    with listening(amplifier := make(), channels=THREE) as heard:
        heard.take(400)
        amplifier.plugged = False
        assert amplifier.source in heard.until(lambda piece: isinstance(piece, Problem)).text
        amplifier.plugged = True
        heard.until(lambda piece: piece == Problem("") if isinstance(piece, Problem) else False)
        heard.take(400)
    rows, numbers = assert_true(heard.samples / uv_a_count)
    assert heard.info.unit == "uV" and np.diff(rows).max() > 1 and np.diff(numbers).max() > 1


@pytest.mark.parametrize("model", ["quattrocento", "sessantaquattro", "muovi+"])
def test_a_counter_gives_each_loss_its_exact_length_also_as_it_wraps(model):
    with listening(amplifier := Otb(model), channels=THREE) as heard:
        for blocks in (1, 7, 65):  # the last is an overrun, and long enough for an alarm
            heard.take(100)
            amplifier.drop = blocks
            assert heard.until(lambda p: isinstance(p, Gap)).samples == blocks * round(0.02 * heard.info.rate_hz)
        heard.take(100)
    rows, numbers = assert_true(heard.samples / AMPLIFIERS[model][1])
    assert np.array_equal(numbers - numbers[0], rows)


@pytest.mark.parametrize(
    ("model", "start", "stop"),
    [
        ("sessantaquattro", "5841", "5840"),
        ("muovi", "09", "08"),
        ("quattrocento", "cf0000" + 12 * "000014" + "ac", "800000" + 12 * "000014"),
    ],
)
def test_the_commands_are_the_vendors_own_examples(model, start, stop):
    with listen() as server:
        port = server.getsockname()[1]
        wired = model == "quattrocento" or server.close()
        device = open_source(f"otb:{model}@127.0.0.1:{port}", SourceOptions(channels=THREE))
        link = server.accept()[0] if wired else socket.create_connection(("127.0.0.1", port))
    with link, link.makefile("rb") as commands:
        device.read()
        device.close()
        stop = bytes.fromhex(stop)
        assert commands.read() == bytes.fromhex(start) + stop + (bytes([crc8_maxim(stop)]) if wired else b"")


def test_a_quattrocento_names_its_sockets_and_gives_a_force_in_volts():
    options = {"groups": (("VL", ("IN1.1", "IN1.2")),), "force": "AUX1", "aux": ("all",), "inputs": 120, "rate_hz": 512}
    with listening(Otb("quattrocento"), **options) as heard:
        heard.take(50)
    names, samples = [channel.name for channel in heard.info.channels], heard.samples
    assert names[:4] == ["IN1.1", "IN1.2", "AUX1", "IN1.3"] and "MI1.64" in names and "counter" not in names
    sent = pattern(numbers_in(samples / 0.50863)[0], len(samples), 120)
    assert heard.info.units[2] == "V" and samples[:, 2] == pytest.approx(152.6e-6 * sent[:, 96], rel=1e-4)


def test_another_model_is_refused_and_a_sessantaquattro_may_have_no_counter():
    amplifier = Otb("muovi+")
    amplifier.source = amplifier.source.replace("+", "")
    with pytest.raises(UserError, match="Check its model"), listening(amplifier, channels=THREE):
        pass
    with listening(Otb("sessantaquattro", counts=False), channels=THREE) as heard:
        heard.take(400)
    assert "no counter" in heard.info.notes[0] and np.isfinite(heard.samples).all()


@pytest.mark.parametrize("base", [0, 1])
@pytest.mark.parametrize(
    ("answers", "rate_hz"),
    [
        ({"UPSAMPLING?": "UPSAMPLING OFF"}, 1111.111),
        ({"BACKWARDS COMPATIBILITY?": "NO", "ENDIANNESS?": "BIG"}, 1925.926),
    ],
)
def test_a_trigno_channel_is_its_sensor_at_the_utilitys_rate(base, answers, rate_hz):
    with listening(Trigno((2, 3, 9), base, answers), channels=("2", "EMG3"), aux=("all",)) as heard:
        heard.take(100)
    assert [channel.name for channel in heard.info.channels] == ["EMG2", "EMG3", "EMG9"]
    assert heard.info.rate_hz == pytest.approx(rate_hz)
    assert_true(heard.samples)


def test_a_trigno_sensor_out_of_reach_costs_its_own_samples_and_dropped_frames_are_a_gap():
    with listening(amplifier := Trigno(), channels=THREE) as heard:
        heard.take(1000)
        for away in ((3,), (1, 2, 3)):
            amplifier.away = away
            heard.until(lambda _, away=away: np.isnan(heard.samples[-1]).sum() == len(away))
            amplifier.away = ()
            heard.until(lambda _: np.isfinite(heard.samples[-1]).all())
        assert any(isinstance(piece, Gap) for piece in heard.heard)
        amplifier.drop = 20
        heard.until(lambda piece: isinstance(piece, Gap) and "did not arrive" in piece.reason)
        heard.take(100)
    assert not (heard.samples == 0).any()
    assert_true(heard.samples[:, :2])


@given(st.lists(st.booleans(), max_size=60), st.integers(1, 9))
def test_four_zeros_in_a_row_are_lost_whatever_the_blocks(sending, size):
    runs, values = ZeroRuns(1, 2000), np.array(sending, float)[:, None]
    marked = np.concatenate([*(runs.take(values[k : k + size]) for k in range(0, len(values), size)), runs.flush()])
    expected = "".join(map(str, map(int, sending))).replace("0000", "nnnn")
    while "n0" in expected:
        expected = expected.replace("n0", "nn")
    assert "".join("n" if np.isnan(value) else str(int(value)) for value in marked[:, 0]) == expected


@pytest.mark.parametrize(
    ("reads", "lost"),
    [
        ([(k, [k]) for k in range(300) if not 100 <= k < 108], range(100, 108)),
        ([(max(k, 200) if k >= 100 else k, [k]) for k in range(300)], ()),  # late, and then all at once
        ([(max(k, 150 + k // 4) if k >= 100 else k, [k]) for k in range(300)], ()),  # late, and slow to make it up
        (
            [*((k, [k]) for k in range(100)), (200, range(100, 150)), *((k, [k]) for k in range(200, 300))],
            range(150, 200),
        ),
        ([(k + 4 * (k == 99), [k]) for k in range(300) if not 100 <= k < 120], range(100, 120)),
    ],
    ids=["dropped", "held up", "catching up", "overrun", "late, and then dropped"],
)
def test_frames_that_stay_late_were_dropped_and_those_that_catch_up_were_not(reads, lost):
    punctuality, rng, stream = Punctuality(2000, 0.0135), np.random.default_rng(0), []
    for tick, frames in reads:
        for piece in punctuality.take(np.repeat(frames, 27), 0.0135 * tick + rng.uniform(0, 0.004)):
            stream += [-1] * piece.counted if isinstance(piece, Break) else piece.tolist()
    assert stream == np.repeat([-1 if k in lost else k for k in range(300)], 27).tolist()


@pytest.mark.parametrize("code", [-200279, -200361, -200284])
def test_an_overrun_of_a_card_is_a_gap_and_its_rate_is_the_one_that_it_chose(code):
    with listening(card := ni_card(), channels=THREE, rate_hz=2048) as heard:
        heard.take(200)
        card.error = code
        heard.until(lambda piece: isinstance(piece, Gap))
        heard.take(200)
    assert heard.info.rate_hz == 1e6 / 488 and "chose 2049.1803 Hz" in heard.info.notes[0] and card.tasks == 0
    assert_true(heard.samples / 320)


def test_a_cards_curve_and_its_amplifier_are_in_the_values():
    curve = (2e-3, 3.2e-4, 1e-10, 1e-14)
    with listening(ni_card(curve, 32), channels=("ai0", "ai1"), force="ai2", amplification=1000) as heard:
        heard.take(3000)
    volts = heard.samples * (1e-3, 1e-3, 1)
    first = round(np.interp(volts[0, 0], np.polyval(curve[::-1], np.arange(11_000)), np.arange(11_000))) - 1
    sent = pattern(first + 10_000 * round((volts[0, 1] - curve[0]) / curve[1] - 1), len(volts), 3)
    assert np.abs(volts - np.polyval(curve[::-1], sent)).max() <= 0.501 * curve[1] and not heard.info.notes


@pytest.mark.parametrize("name", ["muovi", "trigno", "ni"])
def test_a_silent_amplifier_is_an_alarm_in_the_daemon_and_a_gap_in_the_capture(name, tmp_path):
    make, uv_a_count = AMPLIFIERS[name]
    flags = ["--channels", "1,2", "--aux", 3, "--rate", 2000]
    with make() as amplifier, Running(amplifier.source, tmp_path / "out", *flags) as daemon:
        daemon.reach(0.5)
        amplifier.silent = True
        until(lambda: any("no samples" in alarm for alarm in daemon.status()["alarms"]))
        amplifier.plugged = amplifier.silent = False
        until(lambda: any("has gone" in alarm for alarm in daemon.status()["alarms"]))
        amplifier.plugged = True
        until(lambda: daemon.status()["state"] == "running")
        daemon.stop()
    capture = open_capture(tmp_path / "out")
    assert capture.gaps()
    assert_true(capture.signal() / uv_a_count)


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("muovi", {"rate_hz": 2048}, "has no --rate 2048. It takes 2000"),
        ("quattrocento", {"inputs": 64}, "120, 216, 312, 408"),
        ("sessantaquattro", {"channels": ("EMG65",)}, "no single channel 'EMG65'"),
        ("muovi", {"groups": (("A", ("1-3",)), ("B", ("3",)))}, "EMG3 is in both --group A and --group B"),
        ("trigno", {"rate_hz": 4000}, "sends at 2000 Hz"),
        ("trigno", {"channels": ("1", "7")}, "no sensor in slot 7"),
        ("ni", {"rate_hz": 1e6}, "Maximum Value: 250.0e3"),
    ],
)
def test_what_an_amplifier_lacks_is_refused_in_one_line(name, options, cause):
    with pytest.raises(UserError, match=cause) as refusal, listening(AMPLIFIERS[name][0](), **options):
        pass
    assert "\n" not in str(refusal.value)


def test_a_refusal_comes_before_anything_is_recorded(tmp_path):
    sockets = ["--pub", f"ipc://{tmp_path}/p", "--control", f"ipc://{tmp_path}/c"]
    with Otb("quattrocento") as amplifier:
        result = cli("run", amplifier.source, "--channels", "IN9.1", "--out", tmp_path / "out", *sockets)
    assert result.returncode == 1 and "IN9.1" in result.stderr.splitlines()[-1] and "Traceback" not in result.stderr
    assert not amplifier.commands and not list((tmp_path / "out").glob("**/*.*"))
