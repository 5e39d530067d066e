"""What the benchmarks share: where the labelled records are, their scorer, and the command line."""

import csv
import importlib.util
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

SHARED = Path(os.environ.get("MYOSTREAM_SHARED", Path(__file__).resolve().parents[2] / "shared"))
RECORDS = SHARED / "records"
COMMAND = [sys.executable, "-m", "myostream"]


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
