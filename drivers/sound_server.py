"""PulseAudio and PipeWire, which convert rates and move a stream to another input without saying so."""

import contextlib
import os
import re
import subprocess
import threading
from typing import NamedTuple

NAMES = ("default", "pulse", "pipewire")  # of the PortAudio devices that may lead to one
_ENV = {"LC_ALL": "C"}  # pactl translates even its short listings


class Input(NamedTuple):
    name: str
    number: int
    channels: int
    rate_hz: float


def _ask(*words: str) -> str:
    with contextlib.suppress(OSError, subprocess.TimeoutExpired):
        done = subprocess.run(["pactl", *words], capture_output=True, timeout=2, check=False, env=os.environ | _ENV)
        return done.stdout.decode(errors="replace")
    return ""


def find_input(name: str | None = None) -> Input | None:
    """By default, the one that a new stream would get."""
    name = name or os.environ.get("PULSE_SOURCE") or _ask("get-default-source").strip()
    found = re.search(rf"(\d+)\t{re.escape(name)}\t.* (\d+)ch (\d+)Hz", _ask("list", "short", "sources"))
    return Input(name, int(found[1]), int(found[2]), float(found[3])) if found else None


class Watch:
    """Notices that an input has been removed. What the stream brings from then on is some other input's."""

    def __init__(self, source: Input) -> None:
        self.gone = threading.Event()
        self._news = subprocess.Popen(
            ["pactl", "subscribe"], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True, env=os.environ | _ENV
        )
        threading.Thread(target=self._listen, args=(f"'remove' on source #{source.number}",), daemon=True).start()

    def _listen(self, removal: str) -> None:
        assert self._news.stdout is not None
        with self._news.stdout as lines:
            for line in lines:
                if line.rstrip().endswith(removal):
                    self.gone.set()

    def close(self) -> None:
        self._news.terminate()
        self._news.wait()
