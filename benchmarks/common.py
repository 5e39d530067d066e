"""What the benchmarks share: where the labelled records are, their scorer, and the command line."""

import atexit
import csv
import functools
import importlib.util
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

SHARED = Path(os.environ.get("MYOSTREAM_SHARED", Path(__file__).resolve().parents[2] / "shared"))
RECORDS = SHARED / "records"
COMMAND = [sys.executable, "-m", "myostream"]
RELEASE = "f3e46fa"


def scorer() -> Any:
    """The records' own scorer. Without the records, the benchmark says so and ends."""
    spec = importlib.util.spec_from_file_location("score", SHARED / "tools/score.py")
    if not (SHARED / "tools/score.py").exists() or not spec or not spec.loader:
        print(f"Skipped: {SHARED} is absent. Set MYOSTREAM_SHARED to the folder that holds records/ and tools/.")
        sys.exit(0)
    sys.modules["score"] = module = importlib.util.module_from_spec(spec)
    sys.dont_write_bytecode = True
    spec.loader.exec_module(module)
    return module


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
