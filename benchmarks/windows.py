"""The Windows build under Wine. Needs wine, binutils-mingw-w64-x86-64, micromamba and uv.

    windows.py [FOLDER]

FOLDER keeps the Windows Python from one run to the next. Each step fails with the program's own words.
"""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pypdf
from common import heading, line, myostream

from myostream import open_capture

ROOT = Path(__file__).resolve().parents[1]
sys.path.append(str(ROOT / "tests"))
from stand_ins import Otb, numbers_in, pattern  # noqa: E402
from support import answers_plainly, ask_page  # noqa: E402

SUBSCRIBE = """from myostream import Subscriber
with Subscriber(topics=["potential"]) as messages:
    print(next(message for message in messages if message.unit).unit)"""
KILL = "import os, sys; os.kill(int(sys.argv[1]), 9)"


class Windows:
    def __init__(self, home: Path, work: Path) -> None:
        self.python, self.work = home / "python", work
        wine = {
            "WINEPREFIX": str(home / "wine"),
            "WINEDLLOVERRIDES": "ucrtbase=n,b;mscoree,mshtml=",
            "WINEDEBUG": "-all",
        }
        self.environment = {name: value for name, value in os.environ.items() if not name.startswith("PYTHON")} | wine

    def install(self) -> None:
        if not self.python.exists():  # Python 3.12 calls a function that Debian's Wine 8 lacks
            words = ["create", "-qy", "-p", self.python, "--platform", "win-64", "-c", "conda-forge", "python=3.11"]
            subprocess.run(["micromamba", *words], check=True)
        source = shutil.copytree(ROOT, self.work / "source", ignore=shutil.ignore_patterns(".*", "__pycache__"))
        target = [
            "--target",
            self.python / "Lib/site-packages",
            "--python-platform",
            "windows",
            "--python-version=3.11",
        ]
        words = [sys.executable, "-m", "uv", "pip", "install", "-q", "--reinstall-package=myostream", *target, source]
        subprocess.run(words, check=True)
        subprocess.run(["winecfg", "-v", "win10"], env=self.environment, check=True, capture_output=True)
        # Windows 10 has this library, and Typst needs one function of it. Wine 8 has that under an older name.
        (exports := self.work / "shim.def").write_text("EXPORTS\nProcessPrng = advapi32.SystemFunction036\n")
        shim = ["--dll", "--entry=0", exports, "-o", self.python / "bcryptprimitives.dll"]
        subprocess.run(["x86_64-w64-mingw32-ld", *shim], check=True)

    def start(self, *words: object) -> subprocess.Popen[str]:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        command = ["wine", str(self.python / "python.exe"), "-u", *map(str, words)]
        return subprocess.Popen(command, cwd=self.work, env=self.environment, text=True, errors="replace", **pipes)

    def run(self, *words: object) -> str:
        said, _ = (process := self.start(*words)).communicate(timeout=900)
        assert process.returncode == 0, said
        return said

    def myostream(self, *words: object) -> str:
        return self.run("-m", "myostream", *words)

    @contextlib.contextmanager
    def running(self, *words: object) -> Iterator[subprocess.Popen[str]]:
        """It is killed at the end, as by the Task Manager."""
        main = "import os, sys; print(os.getpid()); from myostream.clients.cli import main; sys.exit(main())"
        process = self.start("-c", main, *words)
        pid = process.stdout.readline()
        try:
            yield process
        finally:
            if process.poll() is None:
                self.run("-c", KILL, pid.strip())
            process.communicate(timeout=60)


def wait_for(condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.5)


def analyze(windows: Windows) -> str:
    myostream("simulate", "lab", "--out", windows.work / "lab", "--duration", 52)
    myostream("analyze", windows.work / "lab.hea", "--out", windows.work / "linux")
    windows.myostream("analyze", "lab.hea", "--out", "analysis")
    here, there = (open_capture(windows.work / name).trains for name in ("linux", "analysis"))
    counts = [sum(map(len, trains.values())) for trains in (there, here)]
    assert here.keys() == there.keys() and abs(counts[0] / counts[1] - 1) < 0.01
    return f"{len(there)} units with {counts[0]} discharges; on Linux {counts[1]}"


def live(windows: Windows) -> str:
    with windows.running("run", "sim:needle", "--out", "live") as daemon:
        unit = windows.run("-c", SUBSCRIBE).strip()
        assert not answers_plainly("tcp://127.0.0.1:5571")
        windows.myostream("ctl", "stop")
        assert daemon.wait(120) == 0, daemon.stdout.read()
    return f"its owner heard unit {unit} and stopped it; a client with no keys got no answer"


def resume(windows: Windows) -> str:
    words, signal = ["run", "lab.hea", "--out", "killed"], windows.work / "killed/signal"
    with windows.running(*words, "--speed", 2):
        wait_for(lambda: sum(path.stat().st_size for path in signal.glob("*.dat")) > 20 * 2048 * 9 * 2)
    assert not open_capture(signal.parent).meta["finished"]
    windows.myostream(*words, "--speed", 0, "--resume")
    whole, resumed = (open_capture(windows.work / name).trains.values() for name in ("analysis", "killed"))
    assert {train.tobytes() for train in whole} == {train.tobytes() for train in resumed}
    return "the trains are those of an unbroken analysis"


def bedside(windows: Windows) -> str:
    with windows.running("bedside", "sim:needle", "--exams", "exams", "--web", 0) as desk:
        said = ""
        while "http" not in said:
            more = desk.stdout.readline()
            assert more, said
            said += more
        address = said.split()[-1]

        def ask(name: str, **body: object) -> bytes:
            exam = json.loads(ask_page(address, "GET", "/api/about")[1]).get("exam") or ""
            query = f"{address}&exam={exam}&format=pdf"
            status, answer = ask_page(
                query, "POST" if body else "GET", f"/api/{name}", json.dumps(body | {"exam": exam})
            )
            assert status == 200, answer
            return answer

        ask("exam", do="start", id="Müller 7", muscle="deltoid", side="left")
        wait_for(lambda: list(windows.work.glob("exams/*/signal/*.dat")))
        wait_for(lambda: any(unit["valid"] for unit in json.loads(ask("summary"))["units"]))
        ask("exam", do="finish")
        (pdf := windows.work / "report.pdf").write_bytes(ask("download"))
    pages = pypdf.PdfReader(pdf).pages
    assert "Müller 7" in pages[0].extract_text()
    return f"an exam was started and finished, and its PDF has {len(pages)} pages"


def amplifier(windows: Windows) -> str:
    with Otb("quattrocento") as device:
        windows.myostream("run", device.source, "--channels", "1,2", "--aux", "3-64", "--duration", 10, "--out", "otb")
    counts = open_capture(windows.work / "otb").signal() / 0.50863
    assert np.abs(counts - pattern(numbers_in(counts)[0], 10 * 2048, 64)).max() < 0.1
    return "10 s of 64 channels from a Quattrocento's stand-in are exact"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        windows = Windows(Path(sys.argv[1] if sys.argv[1:] else scratch).resolve(), Path(scratch))
        windows.install()
        heading("Step", "Outcome")
        for step in (analyze, live, resume, bedside, amplifier):
            line(step.__name__, step(windows))
