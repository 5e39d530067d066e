"""Many files through `analyze`, on this machine's cores or on a Dask cluster."""

import contextlib
import multiprocessing
import signal
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, ProcessPoolExecutor, wait
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from ...drivers.files.source import fingerprint
from ...errors import UserError
from ..config import Config
from ..setup import settings_of
from ..storage.earlier import EarlierTrial
from ..warmup import compile_kernels
from .analyze import analyze_exam, earlier_analysis


@dataclass(frozen=True, slots=True)
class Outcome:
    path: Path
    state: Literal["done", "skipped", "failed"]
    error: str = ""


def distinct_names(paths: Sequence[Path], whole: bool = False) -> dict[Path, str]:
    """Each one's stem, or `whole` name. Those that are alike are told apart by their suffix, then their folders."""
    unique = list(dict.fromkeys(path.resolve() for path in paths))
    names = {path: path.name if whole else path.stem for path in unique}
    for depth in range(1, max((len(path.parts) for path in unique), default=0)):
        counts = Counter(names.values())
        names |= {path: "_".join(path.parts[-depth:]) for path, name in names.items() if counts[name] > 1}
    return names


def output_folders(paths: Sequence[Path], out: Path) -> dict[Path, Path]:
    return {path: out.resolve() / name for path, name in distinct_names(paths).items()}


def _analyze_one(
    path: Path,
    out: Path,
    config: Config,
    write_tables: Callable[[Path], None],
    block_ms: float,
    earlier: EarlierTrial | None,
) -> Outcome:
    try:
        if (meta := earlier_analysis(out)) and meta["finished"] and meta["source"] == str(path):
            if "fingerprint" in meta and meta["fingerprint"] != fingerprint(path):
                raise UserError(f"It has changed since the results in {out} were made. Choose another --out.")
            wanted = settings_of("analyze", config)
            if other := [name for name, value in wanted.items() if meta["settings"].get(name) != value]:
                flags = ", ".join(f"--{name.replace('_', '-')}" for name in other)
                raise UserError(f"The results in {out} were made with another {flags}. Choose another --out.")
            return Outcome(path, "skipped")
        analyze_exam([path], out, config, write_tables, block_ms, earlier=earlier)
    except UserError as error:
        return Outcome(path, "failed", str(error))
    return Outcome(path, "done")


@contextlib.contextmanager
def _executor(jobs: int | None, cluster: str | None) -> Iterator[Executor]:
    if cluster is None:
        compile_kernels()
        others, context = set(multiprocessing.active_children()), multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(jobs, context, signal.signal, (signal.SIGINT, signal.SIG_IGN)) as pool:
            try:
                yield pool
            except BaseException:  # as on Ctrl-C; a rerun clears away what the workers leave
                for worker in set(multiprocessing.active_children()) - others:
                    worker.terminate()
                raise
        return
    try:
        from distributed import Client
    except ImportError:
        raise UserError("--dask needs Dask. Install myostream's dask extra.") from None
    try:
        client = Client(cluster, timeout=10)
    except (OSError, ValueError) as error:
        raise UserError(f"Cannot reach the Dask scheduler at {cluster}: {str(error).splitlines()[0]}.") from None
    with client:
        yield client.get_executor(pure=False)


def analyze_files(
    paths: Sequence[Path],
    out: Path,
    config: Config,
    write_tables: Callable[[Path], None],
    block_ms: float,
    jobs: int | None,
    cluster: str | None,
    earlier: EarlierTrial | None,
) -> Iterator[Outcome]:
    """Each file's outcome, as it comes."""
    with _executor(jobs, cluster) as executor:
        pending = {
            executor.submit(_analyze_one, path, folder, config, write_tables, block_ms, earlier): path
            for path, folder in output_folders(paths, out).items()
        }
        while pending:
            for future in wait(pending, return_when=FIRST_COMPLETED).done:
                path, error = pending.pop(future), future.exception()
                yield Outcome(path, "failed", f"{type(error).__name__}: {error}") if error else future.result()
