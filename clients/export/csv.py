"""A folder of the usual CSV files."""

from dataclasses import asdict, astuple
from pathlib import Path

from ...daemon.storage.views import write_firings, write_summaries, write_table
from ..curation.capture import Capture

_BATCH = 50_000


def write(capture: Capture, path: Path) -> None:
    path.mkdir()
    write_firings(path, (capture.firings[k : k + _BATCH] for k in range(0, len(capture.firings), _BATCH)))
    write_summaries(path, capture.findings()._replace(validity=capture.validity))
    if capture.patient:
        write_table(path / "patient.csv", list(asdict(capture.patient)), [astuple(capture.patient)])
