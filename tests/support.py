"""What tests share: the command line, a daemon in its own process, and recordings."""

import contextlib
import csv
import functools
import http.client
import os
import re
import shutil
import subprocess
import sys
import tempfile
import threading
import time
import tty
from pathlib import Path
from urllib.parse import urlsplit

import msgpack
import numpy as np
import pypdf
import pytest
import zmq

from forked import Forked
from myostream import Subscriber, UserError, decompose
from myostream.clients.api.subscriber import request
from myostream.drivers.files.source import FileSource
from myostream.drivers.pacing import length_of
from myostream.drivers.serial.logger import SAMPLES, encode_frame
from myostream.drivers.simulator.truth import simulate
from myostream.drivers.source import Gap, Marker, SourceOptions

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("MYOSTREAM_DATA", ROOT.parent / "shared"))
NO_RECORDS = "the real recordings are absent"
COMMAND = [sys.executable, "-m", "myostream"]


def shared(name):
    if not (DATA / name).exists():
        pytest.skip(NO_RECORDS)
    return DATA / name


def need(program):
    """CI installs every program, so there a missing one is a failure."""
    path = shutil.which(program)
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{program} is not installed")
    return path


def cli(*words, **options):
    """With any of `subprocess.run`'s options, in a process that starts afresh."""
    if options:
        return subprocess.run([*COMMAND, *map(str, words)], capture_output=True, text=True, timeout=300, **options)
    with tempfile.NamedTemporaryFile("r") as out, tempfile.NamedTemporaryFile("r") as log:
        return subprocess.CompletedProcess(words, Forked(words, out.name, log.name).wait(300), out.read(), log.read())


def succeed(*words, **options):
    result = cli(*words, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout


def rows(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def until(condition, timeout_s=40):
    """The first true value of `condition`. The limit only keeps a failure from hanging."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)
    return value


@functools.cache
def decomposed(scene, duration_s):
    recording = simulate(scene, duration_s)
    return recording, decompose(recording.signal_uv, scene.rate_hz)


def frames(counts, first=0):
    return [encode_frame(first + k, counts[k : k + SAMPLES]) for k in range(0, len(counts), SAMPLES)]


def stored_counts(folder, channels):
    data = b"".join(path.read_bytes() for path in sorted((folder / "signal").glob("*.dat")))
    return np.frombuffer(data, "<i2").reshape(-1, channels)


def read_file(path, **options):
    source = FileSource(path, SourceOptions(**options))
    info = source.describe(threading.Event())
    pieces = source.pieces(threading.Event())
    parts = [
        np.full((p.samples, len(info.channels)), np.nan) if isinstance(p, Gap) else info.physical(p)
        for p in pieces
        if not isinstance(p, Marker)
    ]
    return info, np.concatenate(parts)


def markers_of(path, **options):
    """The time and text of each of a file's markers."""
    source, found, position = FileSource(path, SourceOptions(**options)), [], 0
    rate_hz = source.describe(threading.Event()).rate_hz
    for piece in source.pieces(threading.Event()):
        if isinstance(piece, Marker):
            found.append((position / rate_hz if piece.time_s is None else piece.time_s, piece.text))
        position += length_of(piece)
    return found


class Line:
    """A pseudo-terminal behind a fixed name, as udev gives a device. It can be unplugged and plugged in again."""

    def __init__(self, path):
        self.path = path
        self.plug()

    def plug(self):
        self.ours, self.theirs = os.openpty()
        tty.setraw(self.theirs)
        self.path.symlink_to(os.ttyname(self.theirs))

    def unplug(self):
        if self.path.is_symlink():
            self.path.unlink()
            os.close(self.ours)
            os.close(self.theirs)

    def write(self, data):
        while data:
            data = data[os.write(self.ours, data) :]


class Running:
    """`myostream run` in a process of its own, on sockets of its own."""

    def __init__(self, source, out, *flags, sockets=None, keys=None, command=COMMAND, **options):
        self.sockets = sockets or tempfile.mkdtemp()
        self.pub, self.control, self.keys = f"ipc://{self.sockets}/pub", f"ipc://{self.sockets}/control", keys
        words = ["run", source, "--out", out, "--pub", self.pub, "--control", self.control, *flags]
        self._log = tempfile.NamedTemporaryFile("w+")  # noqa: SIM115
        if options or command != COMMAND or "--web" in flags:
            pipes = {"stderr": self._log, "stdout": subprocess.PIPE}
            self.process = subprocess.Popen([*command, *map(str, words)], text=True, **pipes, **options)
        else:
            self.process = Forked(words, os.devnull, self._log.name)

    def ask(self, command, text=""):
        return request(self.control, command, text, self.keys, timeout_s=20)

    def status(self):
        assert self.process.poll() is None, self.log()
        try:
            return request(self.control, "status", keys=self.keys, timeout_s=1)["status"]
        except UserError:
            return {"state": "unreachable", "time_s": 0}

    def reach(self, time_s=0):
        return until(lambda: (s := self.status())["time_s"] >= time_s and "rate_hz" in s and s)

    def subscribe(self, **options):
        return Subscriber(self.pub, self.control, keys=self.keys, **options)

    def log(self):
        self._log.seek(0)
        return self._log.read()

    def stop(self):
        self.process.terminate()
        assert self.process.wait(60) == 0, self.log()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.communicate()
        self._log.close()
        shutil.rmtree(self.sockets, ignore_errors=True)


def next_message(subscriber, wanted):
    return until(lambda: _drain(subscriber, wanted))


def _drain(subscriber, wanted):
    for _ in range(2000):
        message = subscriber.receive(0.02)
        if message is None or wanted(message):
            return message
    return None


def spikerbox_bytes(counts):
    data = np.stack([counts >> 7, counts & 0x7F], axis=2).reshape(len(counts), -1).astype(np.uint8)
    data[:, 0] |= 0x80
    return data.tobytes()


def spikerbox_message(text):
    return b"\xff\xff\x01\x01\x80\xff" + text + b"\xff\xff\x01\x01\x81\xff"


SKIN_HZ = 2000


def wave(size, hz, lag_s=0.0):
    x = (np.arange(-40, 41) / SKIN_HZ - lag_s) * hz
    return size * np.sin(2 * np.pi * x) * np.exp(-2 * x**2)


def tonic(rng, start_s, end_s, interval_s):
    times = start_s + np.cumsum(rng.normal(interval_s, 0.15 * interval_s, 2000))
    return np.round(times[times < end_s] * SKIN_HZ) / SKIN_HZ


def render(duration_s, *units):
    """One channel on the skin. Each unit is a train and a `wave`."""
    signal = np.random.default_rng(0).normal(0, 3, duration_s * SKIN_HZ)
    for train, shape in units:
        for at in np.round(train * SKIN_HZ).astype(int):
            signal[at - 40 : at + 41] += shape
    return signal


def crowd(rng, duration_s, rms):
    """Potentials too many to tell apart."""
    signal = np.convolve(rng.normal(size=duration_s * SKIN_HZ), wave(1, 110), "same")
    return rms * signal / signal.std()


def ask_page(address, method, path, body="{}", token=True, **headers):
    """The status and body of one request to the page that is served at a printed address."""
    parts = urlsplit(address)
    with contextlib.closing(http.client.HTTPConnection(parts.netloc)) as connection:
        target = f"{path}?{parts.query}" if token else path
        connection.request(method, target, body, {"Content-Type": "application/json"} | headers)
        answer = connection.getresponse()
        return answer.status, answer.read()


def answers_plainly(control):
    """Whether a client with no keys, as of another account, is answered."""
    with zmq.Context() as context, context.socket(zmq.REQ) as socket:
        socket.linger = 0
        socket.connect(control)
        with contextlib.suppress(zmq.Again):
            socket.send(msgpack.packb({"command": "status"}), zmq.NOBLOCK)
        return bool(socket.poll(1500))


@contextlib.contextmanager
def monitor(*words):
    with subprocess.Popen([*COMMAND, "monitor", *words, "--port", "0"], stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process.stdout.readline().split()[-1]
        finally:
            process.terminate()


@contextlib.contextmanager
def bedside(tmp_path, source="sim:needle", *flags):
    sockets = ["--pub", f"ipc://{tmp_path}/p", "--control", f"ipc://{tmp_path}/c"]
    words = ["bedside", source, "--exams", tmp_path / "exams", "--web", 0, "--speed", 2, "--rate", 20_000, *sockets]
    with subprocess.Popen([*COMMAND, *map(str, words), *flags], stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process, process.stdout.readline().split()[-1]
        finally:
            process.terminate()


def exams(tmp_path):
    return sorted(path for path in (tmp_path / "exams").iterdir() if path.is_dir())


def pdf_pages(page, tmp_path):
    with page.expect_download(timeout=120_000) as download:
        page.click("#report")
    assert "ller" not in download.value.suggested_filename
    download.value.save_as(tmp_path / "report.pdf")
    return [sheet.extract_text() for sheet in pypdf.PdfReader(tmp_path / "report.pdf").pages]


def follow_tutorial(folder):
    """Run each block of docs/tutorial.md in a folder. Returns the Python blocks' variables."""
    variables, sockets = {}, ["--pub", f"ipc://{folder}/pub", "--control", f"ipc://{folder}/control"]
    with contextlib.chdir(folder):
        for language, code in re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.DOTALL):
            if language == "python":
                exec(code, variables)
            for _, *words in map(str.split, code.splitlines() if language == "sh" else ()):
                succeed(*words, *sockets * (words[0] == "run"))
    return variables
