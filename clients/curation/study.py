"""Several trials of one person: the units that one hands to the next, and one table of them all."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ...daemon.config import Config
from ...daemon.jobs.batch import distinct_names
from ...daemon.storage.earlier import EarlierTrial
from ...daemon.storage.folder import EARLIER
from ...dsp.earlier import EarlierUnits
from ...errors import UserError
from .capture import Capture
from .columns import UNIT_COLUMNS, Row
from .rows import unit_rows
from .tables import write_table

STUDY_COLUMNS = ("trial", "origin", *UNIT_COLUMNS, "force_unit")


def earlier_trial(config: Config) -> EarlierTrial | None:
    """That of --units-from, with its edits. A capture that goes on has its own copy."""
    if not config.units_from or (config.resume and config.out and Path(config.out, EARLIER).exists()):
        return None
    capture = Capture(Path(config.units_from))
    if not (units := EarlierUnits.of(capture, capture.meta["capture"])).units:
        raise UserError(f"{config.units_from} holds no motor unit to start with.")
    units = replace(units, next_unit=max(units.next_unit, capture.last_number + 1))
    return EarlierTrial(config.units_from, units, capture.info)


def study_rows(folders: Sequence[Path]) -> list[Row]:
    """Two trials may give one number to different new units. Their `origin` tells them apart."""
    rows, names = [], {}
    for folder, name in distinct_names(folders, whole=True).items():
        capture = Capture(folder)
        names[own := capture.meta["capture"]] = name
        earlier = capture.earlier
        origins: dict[object, str] = {each.unit: each.origin for each in earlier.units} if earlier else {}
        about = {"trial": name, "force_unit": capture.force.unit if capture.force else ""}
        rows += [{**row, **about, "origin": origins.get(row["unit"], own)} for row in unit_rows(capture)]
    return [row | {"origin": names.get(row["origin"], row["origin"])} for row in rows]


def write_study(folders: Sequence[Path], path: Path) -> None:
    """It replaces only an earlier table of this kind."""
    if path.exists() and not (path.is_file() and path.read_bytes().startswith(b"trial,origin,")):
        raise UserError(f"{path} exists already, and is no table of trials. Move it, or choose another --out.")
    write_table(path, STUDY_COLUMNS, study_rows(folders))
