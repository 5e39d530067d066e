"""A folder of the usual CSV files."""

from pathlib import Path

from ...daemon.codec import fields_of
from ..curation.capture import Capture
from ..curation.tables import write_firings, write_summaries, write_table


def write(capture: Capture, path: Path) -> None:
    path.mkdir()
    write_firings(capture, path)
    write_summaries(capture, path)
    if capture.patient:
        patient = fields_of(capture.patient)
        write_table(path / "patient.csv", patient, [patient])
