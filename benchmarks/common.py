"""What the benchmarks share: where the recordings are, and the command line."""

import atexit
import csv
import functools
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

DATA = Path(os.environ.get("MYOSTREAM_DATA", Path(__file__).resolve().parents[2] / "shared"))
COMMAND = [sys.executable, "-m", "myostream"]
RELEASE = "f3e46fa"


def data(name: str) -> Path:
    """A folder of recordings. Without it, the benchmark says so and ends."""
    if not (DATA / name).exists():
        sys.exit(f"{DATA / name} is absent. docs/figures.md says what MYOSTREAM_DATA must hold.")
    return DATA / name


@functools.cache
def versions() -> dict[str, dict[str, str]]:
    """The environments that run the release and this checkout, both compiled.

    The release comes from git. MYOSTREAM_RELEASE may name a folder in which to keep it from run to run.
    """
    if not (folder := os.environ.get("MYOSTREAM_RELEASE")):
        atexit.register(shutil.rmtree, folder := tempfile.mkdtemp())
    if not (Path(folder) / "myostream").exists():
        archive = Path(folder) / "release.tar"
        words = ["git", "archive", "--prefix=myostream/", f"--output={archive}", RELEASE]
        subprocess.run(words, cwd=Path(__file__).parents[1], check=True)
        shutil.unpack_archive(archive, folder)
    both = {f"release {RELEASE}": os.environ | {"PYTHONPATH": folder}, "now": dict(os.environ)}
    for environment in both.values():
        warm = "from myostream.daemon.warmup import compile_kernels; compile_kernels()"
        subprocess.run([sys.executable, "-c", warm], env=environment, check=True)
    return both


def myostream(*words: object) -> None:
    subprocess.run([*COMMAND, *map(str, words)], check=True, stdout=subprocess.DEVNULL)


def rows(path: Path) -> list[dict[str, str]]:
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def line(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def heading(*cells: str) -> None:
    print()
    line(*cells)
    line(*["---"] * len(cells))
