import fcntl
import os
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each of hundreds of processes compiles the source again
os.environ["LSLAPICFG"] = str(Path(__file__).with_name("lsl_api.cfg"))

import pytest
from hypothesis import settings

from myostream.daemon.warmup import compile_kernels
from support import DATA, NO_RECORDS, Line, need, succeed, until

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_sessionstart():
    compile_kernels()  # once, before any worker or daemon needs them


def pytest_terminal_summary(terminalreporter):
    skipped = terminalreporter.stats.get("skipped", [])
    if absent := sum(NO_RECORDS in report.longrepr[2] for report in skipped):
        terminalreporter.line(f"{absent} tests on real recordings were skipped: {DATA} lacks them (docs/figures.md).")


@pytest.fixture(scope="session", autouse=True)
def _keys_of_the_tests(tmp_path_factory):
    os.environ["MYOSTREAM_KEYS"] = str(tmp_path_factory.mktemp("home") / "keys")


@pytest.fixture(scope="session")
def needle_record(tmp_path_factory):
    path = tmp_path_factory.mktemp("record") / "needle"
    succeed("simulate", "needle", "--out", path, "--duration", 10, "--units", 3)
    return path.with_suffix(".hea")


@pytest.fixture(scope="session")
def _needle_analysis(needle_record):
    succeed("analyze", needle_record, "--out", needle_record.parent / "analysis")
    return needle_record.parent / "analysis"


@pytest.fixture
def analysis(_needle_analysis, tmp_path):
    """The analysis of `needle_record`, in a copy that a test may change."""
    return shutil.copytree(_needle_analysis, tmp_path / "analysis")


@pytest.fixture(scope="session")
def lab_record(tmp_path_factory):
    """Two muscles, in two ramps of force."""
    path = tmp_path_factory.mktemp("lab") / "lab"
    succeed("simulate", "lab", "--out", path, "--duration", 52)
    succeed("analyze", path.with_suffix(".hea"), "--out", path.parent / "analysis")
    return path.with_suffix(".hea")


@pytest.fixture
def lab(lab_record, tmp_path):
    return shutil.copytree(lab_record.parent / "analysis", tmp_path / "lab")


@pytest.fixture
def line(tmp_path):
    made = Line(tmp_path / "port")
    yield made
    made.unplug()


class SoundServer:
    def __init__(self, folder):
        self.env = os.environ | {"XDG_RUNTIME_DIR": folder, "HOME": folder, "PULSE_SOURCE": "emg.monitor"}
        self.env["PULSE_SERVER"] = f"unix:{folder}/pulse/native"
        self.start()

    def start(self):
        sink = "module-null-sink sink_name=emg rate=48000 channels=2 format=s16le norewinds=1"
        flags = ["-n", "--daemonize=no", "--exit-idle-time=-1", "--disable-shm=yes"]
        words = [need("pulseaudio"), *flags, "-L", "module-native-protocol-unix", "-L", sink]
        self.process = subprocess.Popen(words, env=self.env, stderr=subprocess.DEVNULL)
        until(
            lambda: (
                b"emg"
                in subprocess.run(["pactl", "list", "short", "sources"], env=self.env, capture_output=True).stdout
            )
        )

    def play(self, path):
        subprocess.run(["paplay", "-d", "emg", "--latency-msec=1000", path], env=self.env, check=True)

    def stop(self):
        self.process.kill()
        self.process.wait()


@pytest.fixture
def sound_server():
    with tempfile.TemporaryDirectory() as folder:
        server = SoundServer(folder)
        yield server
        server.stop()


@pytest.fixture
def default_ports(tmp_path_factory):
    """For one test at a time, across the workers."""
    with open(tmp_path_factory.getbasetemp().parent / "default-ports.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", 5571)) == 0:
                pytest.skip("a daemon is running on the default ports")
        yield
