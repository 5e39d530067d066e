"""The output folder: private, held by one process, and never overwritten."""

import errno
import os
from pathlib import Path

from ...errors import UserError
from .system import is_ours, lock_folder, sync_file, sync_folder

DATABASE = "results.sqlite"
SIGNAL = "signal"
JOURNAL = "journal.jsonl"
EARLIER = "earlier_units.msgpack"
VIEWS = (
    "firings.csv",
    "live.csv",
    "units.csv",
    "jitter.csv",
    "spasms.csv",
    "events.csv",
    "on_regions.csv",
    "epochs.csv",
    "muscles.csv",
    "activity.csv",
    "validity.csv",
    "stimuli.csv",
    "decrement.csv",
    "periods.csv",
    "ramps.csv",
    "templates.csv",
)


def private(path: str, flags: int) -> int:
    """An `opener` for files that only their owner may read."""
    return os.open(path, flags, 0o600)


def replace_file(path: Path, content: str | bytes) -> None:
    """A crash leaves either the old file or the new one."""
    draft = path.with_name(f".{path.name}.new")
    with open(draft, "wb", opener=private) as file:
        file.write(content.encode("utf-8", "replace") if isinstance(content, str) else content)
        file.flush()
        sync_file(file.fileno())
    draft.replace(path)
    sync_folder(path.parent)


def append_lines(path: Path, lines: list[str], heading: str | None = None) -> None:
    """All of them reach the disk, or none. They never join a line that a crash cut short."""
    with open(path, "ab+", buffering=0, opener=private) as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(max(0, size - 1))
        if size and file.read(1) != b"\n":
            lines = ["", *lines]
        elif heading and not size:
            lines = [heading, *lines]
        data = "".join(f"{line}\n" for line in lines).encode()
        if file.write(data) != len(data):
            file.truncate(size)
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        sync_file(file.fileno())
    if not size:
        sync_folder(path.parent)


def holds_results(path: Path) -> bool:
    return any((path / name).exists() for name in (DATABASE, SIGNAL, JOURNAL, *VIEWS))


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._created = not path.exists()
        try:
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            lock = lock_folder(path)
            if not any(path.iterdir()) and is_ours(path):
                path.chmod(0o700)
        except OSError as error:
            cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
            raise UserError(f"Cannot use {path} as the output folder: {cause}.") from None
        if lock is None:
            raise UserError(f"Another myostream is writing to {path}. Choose another --out.")
        self._lock = lock

    def release(self) -> None:
        if self._created and self.path.is_dir() and not any(self.path.iterdir()):
            self.path.rmdir()
        os.close(self._lock)
