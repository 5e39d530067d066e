"""The exam in hand. Each exam is an ordinary capture, recorded by a `myostream run` of its own."""

import contextlib
import dataclasses
import itertools
import re
import sqlite3
import subprocess
import sys
import threading
import time
from datetime import datetime
from pathlib import Path

from ...daemon.config import OPTIONS, Config
from ...daemon.storage.folder import DATABASE, private
from ...daemon.storage.meta import visits_of
from ...daemon.storage.results import Results
from ...errors import UserError
from ..curation.documents import Patient

LOG = "daemon.log"
_RESTARTS = 3
_SOUND_S = 30.0  # a run that lasts this long was no failure to start


@dataclasses.dataclass(frozen=True, slots=True)
class PastExam:
    name: str
    error: str = ""  # why the rest cannot be read
    patient: Patient | None = None
    muscles: tuple[str, ...] = ()
    started: str = ""
    duration_s: float = 0.0
    finished: bool = False


def _past_exam(path: Path) -> PastExam:
    try:
        with Results(path) as results:
            meta = results.meta
            muscles = tuple({visit.muscle: None for visit in visits_of(meta, results.notices()) if visit.muscle})
        return PastExam(
            path.name, "", Patient.load(path), muscles, meta["started"], meta["duration_s"], meta["finished"]
        )
    except (UserError, KeyError, ValueError, sqlite3.Error) as error:
        return PastExam(path.name, str(error))


def _for_the_page(line: str) -> str:
    """The recorder's last words, without advice that is for its command line."""
    sentences = re.split(r"(?<=\.) ", line.removeprefix("myostream: "))
    return " ".join("Start a new exam instead." if "--out" in sentence else sentence for sentence in sentences)


def _flags(config: Config) -> list[str]:
    flags = []
    for name, option in OPTIONS.items():
        value, flag = getattr(config, name), name.replace("_", "-")
        if option.metadata["repeated"]:
            flags += [f"--{flag}={each}" for each in value or ()]
        elif option.metadata["group"] and name != "web" and value != option.default:
            text = ",".join(map(str, value)) if isinstance(value, tuple) else str(value)
            flags.append(f"--{flag}" if value is True else f"--no-{flag}" if value is False else f"--{flag}={text}")
    return flags


class Desk:
    def __init__(self, config: Config, exams: Path) -> None:
        try:
            exams.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError as error:
            raise UserError(f"Cannot keep exams in {exams}: {error.strerror}.") from None
        self._config, self.exams = config, exams.resolve()
        self.folder: Path | None = None  # of the exam that is being recorded or reviewed
        self.problem = ""
        self._ending = threading.Event()
        self._lock = threading.Lock()
        self._child: subprocess.Popen[bytes] | None = None
        self._recorder: threading.Thread | None = None

    @property
    def recording(self) -> bool:
        return self._recorder is not None and self._recorder.is_alive()

    def path_of(self, name: object) -> Path:
        """Only the name of an exam that is there will do, so that no request reaches another folder."""
        for path in self.exams.iterdir():
            if path.name == name and (path / DATABASE).exists():
                return path
        raise UserError("There is no such exam.")

    def listing(self) -> list[PastExam]:
        """Newest first."""
        return [_past_exam(path) for path in sorted(self.exams.iterdir(), reverse=True) if (path / DATABASE).exists()]

    def _need_idle(self) -> None:
        if self.recording:
            raise UserError("Finish the exam in hand first.")

    def start(self, patient: Patient | None, muscle: str | None, side: str | None, folder: Path | None = None) -> None:
        """The folder is named by the clock alone: its name goes out in `status` messages and logs."""
        self._need_idle()
        config = dataclasses.replace(self._config, muscle=muscle, side=side)
        stamp = f"{datetime.now():%Y%m%d-%H%M%S}"
        names = (self.exams / f"{stamp}{f'-{k}' * (k > 1)}" for k in itertools.count(1))
        folder = folder or next(name for name in names if not name.exists())
        if patient:
            folder.mkdir(mode=0o700, exist_ok=True)
            patient.save(folder)
        self._record(folder, config)

    def go_on(self, name: object) -> None:
        self._need_idle()
        self._record(self.path_of(name), dataclasses.replace(self._config, resume=True))

    def open(self, name: object | None) -> None:
        """Review a past exam or, with None, clear the desk."""
        self._need_idle()
        self.folder, self.problem = None if name is None else self.path_of(name), ""

    def finish(self) -> None:
        """Returns once the results are final."""
        with self._lock:
            self._ending.set()
            if self._child and self._child.stdin:
                self._child.stdin.close()
        if self._recorder:
            self._recorder.join()

    def _record(self, folder: Path, config: Config) -> None:
        self.folder, self.problem = folder.resolve(), ""
        self._ending.clear()
        self._recorder = threading.Thread(target=self._keep_running, args=(self.folder, config), daemon=True)
        self._recorder.start()

    def _keep_running(self, folder: Path, config: Config) -> None:
        """After a crash the same capture goes on, with a gap."""
        failures = 0
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            while failures < _RESTARTS:
                began = time.monotonic()
                command = [
                    sys.executable,
                    "-m",
                    "myostream",
                    "run",
                    "--with-parent",
                    f"--out={folder}",
                    *_flags(config),
                ]
                with open(folder / LOG, "ab", opener=private) as log, self._lock:
                    if self._ending.is_set():
                        break
                    self._child = child = subprocess.Popen(
                        [*command, "--", str(config.source)],
                        stdin=subprocess.PIPE,
                        stdout=log,
                        stderr=log,
                        start_new_session=True,
                    )
                status = child.wait()
                if child.stdin:
                    child.stdin.close()
                if status == 0:
                    break
                # Status 1 is a refusal with a reason, which another try would only repeat.
                failures = _RESTARTS if status == 1 else 1 + failures * (time.monotonic() - began < _SOUND_S)
                config = dataclasses.replace(config, resume=True)
            else:
                lines = (folder / LOG).read_text(errors="replace").strip().splitlines() or [
                    "It stopped without a word."
                ]
                self.problem = f"The recording stopped. {_for_the_page(lines[-1])}"
        except OSError as error:
            self.problem = f"The recording cannot start in {folder}: {error.strerror}."
        if not (folder / DATABASE).exists():  # nothing was recorded, so no details are left behind
            self.folder = None
            with contextlib.suppress(OSError):
                for name in (Patient.FILE, LOG):
                    (folder / name).unlink(missing_ok=True)
                folder.rmdir()
