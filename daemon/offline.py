"""`analyze`: a file through the engine as fast as it will go, with no threads or sockets."""

import contextlib
import logging
import sqlite3
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from ..drivers.files.source import FileSource
from ..drivers.pacing import in_blocks, length_of
from ..drivers.source import Gap, Marker, SourceInfo, UserError
from ..dsp.engine import Engine
from ..dsp.events import Event, Notice
from .capture.folder import DATABASE, SIGNAL, VIEWS, Folder, holds_results
from .capture.results import Results
from .capture.store import Store
from .capture.views import write_views
from .config import Config
from .setup import NEW_SITE, describe_capture, engine_settings, gap_notice, new_capture_id
from .warmup import compile_kernels

log = logging.getLogger(__name__)

DEFAULT_BLOCK_MS = 5000.0
_BATCH_EVENTS = 500


def _analyse(
    source: FileSource, info: SourceInfo, engine: Engine, block_ms: float, earlier: list[Notice]
) -> Iterator[list[Event]]:
    yield [*(Notice("warning", 0.0, text=note) for note in info.notes), *earlier]
    position = 0
    sites = [
        round(notice.time_s * info.rate_hz) for notice in earlier if notice.kind == "marker" and notice.text == NEW_SITE
    ]
    for piece in in_blocks(source.pieces(threading.Event()), max(1, round(block_ms / 1000 * info.rate_hz))):
        if isinstance(piece, np.ndarray):
            samples, at = info.physical(piece), position
            while sites and sites[0] < position + len(piece):
                cut = max(0, sites.pop(0) - at)
                yield engine.push(samples[:cut])
                engine.new_site()
                samples, at = samples[cut:], at + cut
            yield engine.push(samples)
        elif isinstance(piece, Gap):
            engine.skip(piece.samples)
            yield [gap_notice(position, piece, info.rate_hz)]
        elif isinstance(piece, Marker):
            yield [Notice("marker", position / info.rate_hz, text=piece.text)]
        position += length_of(piece)
    yield engine.finish()


def _markers_of(capture: Path) -> list[Notice]:
    if capture.is_dir():
        with contextlib.suppress(UserError, sqlite3.Error), Results(capture) as results:
            return [notice for notice in results.notices() if notice.kind == "marker"]
    return []


def analyze_file(
    path: Path,
    out: Path,
    config: Config,
    block_ms: float = DEFAULT_BLOCK_MS,
    progress: Callable[[float, float | None], None] | None = None,
) -> None:
    """`progress` is told the seconds done, and the total where known."""
    source = FileSource(path, config.source_options())
    info = source.describe(threading.Event())
    engine = Engine(info.rate_hz, len(info.channels), engine_settings(config, info, waveforms=False))
    with contextlib.ExitStack() as stack:
        stack.callback(Folder(out).release)
        if holds_results(out):
            raise UserError(
                f"{out} already holds {'a capture' if (out / SIGNAL).exists() else 'results'}. Choose another --out."
            )
        compile_kernels()
        try:
            with contextlib.closing(Store(out, durable=False)) as store:
                meta = describe_capture("analyze", new_capture_id(), config, info) | {"source": str(path.resolve())}
                store.write([], meta)
                batch: list[Event] = []
                for events in _analyse(source, info, engine, block_ms, _markers_of(path)):
                    batch += events
                    for warning in (e for e in events if isinstance(e, Notice) and e.kind == "warning"):
                        log.warning("%s at %.1f s: %s", path.name, warning.time_s, warning.text)
                    if len(batch) > _BATCH_EVENTS:
                        store.write(batch, {"duration_s": engine.time_s})
                        batch = []
                    if progress:
                        progress(engine.time_s, info.length / info.rate_hz if info.length else None)
                store.write(batch, {"duration_s": engine.time_s, "electrode": engine.electrode})
                write_views(out)
                store.write([], {"finished": True})
        except BaseException as error:
            discard_unfinished(out)
            if isinstance(error, OSError | sqlite3.OperationalError):
                raise UserError(
                    f"Cannot write the results in {out}: {getattr(error, 'strerror', None) or error}."
                ) from None
            raise


def discard_unfinished(out: Path) -> None:
    """Remove what an analysis left when it failed. It can be made again from its source, unlike a capture."""
    for name in (DATABASE, f"{DATABASE}-wal", f"{DATABASE}-shm", *VIEWS):
        (out / name).unlink(missing_ok=True)
