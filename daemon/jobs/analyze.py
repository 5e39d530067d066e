"""`analyze`: a file through the engine as fast as it will go, with no sockets.

Model updates, and the writing of results, each have a thread, so a second core can take them.
"""

import contextlib
import dataclasses
import logging
import sqlite3
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from ...drivers.files.source import FileSource, fingerprint
from ...drivers.pacing import in_blocks, length_of
from ...drivers.source import Gap, Marker, SourceInfo
from ...dsp.clinical.visits import command_marker
from ...dsp.events import Event, Notice, Order
from ...dsp.groups import Groups
from ...errors import UserError
from ..config import Config
from ..setup import describe_capture, engine_settings, gap_notice, log_notice, new_capture_id
from ..storage.closing import close_results
from ..storage.earlier import EarlierTrial, save_earlier
from ..storage.folder import DATABASE, EARLIER, SIGNAL, VIEWS, Folder, holds_results
from ..storage.meta import ExamFile, Meta, stored_channels, visits_of
from ..storage.results import Results
from ..storage.store import Store
from ..warmup import compile_kernels

log = logging.getLogger(__name__)

DEFAULT_BLOCK_MS = 5000.0
_BATCH_EVENTS = 500


def _analyse(
    source: FileSource, info: SourceInfo, engine: Groups, block_ms: float, earlier: list[Notice], position: int
) -> Iterator[list[Event]]:
    """One file, which starts at `position` of the stream."""
    start_s, joined = position / info.rate_hz, position > 0
    earlier = [dataclasses.replace(notice, time_s=start_s + notice.time_s) for notice in earlier]
    yield [*(Notice("warning", start_s, text=note) for note in info.notes), *earlier]
    actions = {"new-site": engine.new_site, "restart-count": engine.restart_count}
    commands = [(round(n.time_s * info.rate_hz), n.command) for n in earlier if n.command in actions]
    for piece in in_blocks(source.pieces(threading.Event()), max(1, round(block_ms / 1000 * info.rate_hz))):
        if isinstance(piece, np.ndarray):
            samples, at = info.analysed.physical(piece), position
            if joined:  # a missing sample lets the filters start afresh, with no step from the file before
                engine.skip(1)
                samples, at, joined = samples[1:], at + 1, False
            while commands and commands[0][0] < position + len(piece):
                given_at, command = commands.pop(0)
                cut = max(0, given_at - at)
                yield engine.push(samples[:cut])
                actions[command]()
                samples, at = samples[cut:], at + cut
            yield engine.push(samples)
        elif isinstance(piece, Gap):
            engine.skip(piece.samples)
            yield [gap_notice(position, piece, info.rate_hz)]
        elif isinstance(piece, Marker):
            at_s = position / info.rate_hz if piece.time_s is None else start_s + piece.time_s
            yield [Notice("marker", at_s, text=piece.text)]
        position += length_of(piece)


def _markers_of(capture: Path) -> list[Notice]:
    if capture.is_dir():
        with contextlib.suppress(UserError, sqlite3.Error), Results(capture) as results:
            notices = results.notices()
            muscles = [
                Notice("muscle", time_s, text=name, side=side)
                for time_s, name, side in visits_of(results.meta, notices)
                if name
            ]
            return [notice for notice in notices if notice.kind == "marker"] + muscles
    return []


def _check_alike(infos: Sequence[SourceInfo]) -> None:
    first = infos[0]
    for info in infos:
        for what, mine, theirs in (
            ("sampling rate", info.rate_hz, first.rate_hz),
            ("number of channels", len(info.channels), len(first.channels)),
            ("amplitude unit", info.unit, first.unit),
            ("set of groups", info.groups, first.groups),
        ):
            if mine != theirs:
                raise UserError(
                    f"The sites of an exam need one {what}, but {info.name} has {mine} and {first.name} {theirs}."
                )


def analyze_exam(
    paths: Sequence[Path],
    out: Path,
    config: Config,
    write_tables: Callable[[Path], None],
    block_ms: float = DEFAULT_BLOCK_MS,
    progress: Callable[[float, float | None], None] | None = None,
    asked: Sequence[Order] = (),
    earlier: EarlierTrial | None = None,
) -> None:
    """One file, or several end to end with a site each. `progress` is told the seconds done, and the total if known.

    `asked` says for each file what was asked of the patient: one of `ASKED`, or "unstated".
    """
    sources = [FileSource(path, config.source_options()) for path in paths]
    infos = [source.describe(threading.Event()) for source in sources]
    _check_alike(infos)
    info, lengths = infos[0], [info.length or 0 for info in infos]
    updates, settings = ThreadPoolExecutor(len(info.groups), "update"), engine_settings(config, info, live=False)
    known = earlier and earlier.fitted_to(info, settings)
    engine = Groups(info.rate_hz, info.groups, info.force is not None, settings, updates, earlier=known)
    files: list[ExamFile] = []

    def analysed() -> Iterator[list[Event]]:
        for path, source, each in zip(paths, sources, infos, strict=True):
            start = round(engine.time_s * info.rate_hz)
            notices = [command_marker(0.0, "new-site")] * bool(files) + _markers_of(path)
            notices = [command_marker(0.0, effort) for effort in asked[len(files) : len(files) + 1]] + notices
            notices = [notice for notice in notices if not (notice.kind == "muscle" and config.muscle)]
            files.append(
                {
                    "source": str(path.resolve()),
                    "fingerprint": fingerprint(path),
                    "start": start,
                    "channels": stored_channels(each),
                }
            )
            yield from _analyse(source, each, engine, block_ms, notices, start)
        yield engine.finish()

    with contextlib.ExitStack() as stack:
        stack.callback(Folder(out).release)
        if (left := earlier_analysis(out)) and not left["finished"]:
            discard_unfinished(out)
        if holds_results(out):
            raise UserError(
                f"{out} already holds {'a capture' if (out / SIGNAL).exists() else 'results'}. Choose another --out."
            )
        compile_kernels()
        try:
            with contextlib.closing(Store(out, durable=False)) as store, updates, ThreadPoolExecutor(1) as writer:
                meta = describe_capture("analyze", new_capture_id(), config, info) | {"source": str(paths[0].resolve())}
                written = writer.submit(store.write, [], meta | {"fingerprint": fingerprint(paths[0])})
                written.result()
                if known:
                    save_earlier(out, known)
                batch: list[Event] = []
                for events in analysed():
                    batch += events
                    for notice in (event for event in events if isinstance(event, Notice)):
                        log_notice(log, notice, f"{paths[len(files) - 1].name} at")
                    if len(batch) > _BATCH_EVENTS:
                        written.result()
                        written, batch = writer.submit(store.write, batch, {"duration_s": engine.time_s}), []
                    if progress:
                        progress(engine.time_s, sum(lengths) / info.rate_hz if all(lengths) else None)
                outcome: Meta = {"duration_s": engine.time_s, "electrode": engine.electrode}
                if len(files) > 1:
                    outcome["files"] = files
                written.result()
                store.write(batch, outcome)
                close_results(out)
                write_tables(out)
                store.write([], {"finished": True})
        except BaseException as error:
            discard_unfinished(out)
            if isinstance(error, OSError | sqlite3.OperationalError):
                raise UserError(
                    f"Cannot write the results in {out}: {getattr(error, 'strerror', None) or error}."
                ) from None
            raise


def earlier_analysis(out: Path) -> Meta | None:
    """The `meta` of the analysis that a folder holds. A capture is never taken for one."""
    if (out / DATABASE).exists() and not (out / SIGNAL).exists():
        with contextlib.suppress(UserError, sqlite3.Error), Results(out) as results:
            return results.meta if results.meta.get("kind") == "analyze" else None
    return None


def discard_unfinished(out: Path) -> None:
    """Remove what an analysis left when it failed. It can be made again from its source, unlike a capture."""
    for name in (DATABASE, f"{DATABASE}-wal", f"{DATABASE}-shm", EARLIER, *VIEWS):
        (out / name).unlink(missing_ok=True)
