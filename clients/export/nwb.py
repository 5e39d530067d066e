"""Neurodata Without Borders: the signal as a time series, the trains as units, and unseen time as invalid."""

from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import UserError
from ..curation.capture import Capture
from ..curation.documents import Patient
from .samples import start_of, stretches

_CHUNK_S = 10.0


def _parts(capture: Capture) -> list[tuple[str, list[int]]]:
    """A time series has one unit. So there is one for the EMG, one for the force, and one for each other unit."""
    parts: dict[tuple[str, str], list[int]] = {}
    for column, (channel, unit) in enumerate(zip(capture.info.channels, capture.info.units, strict=True)):
        parts.setdefault((channel.role, unit), []).append(column)
    return [(f"aux_{columns[0] + 1}" if role == "aux" else role, columns) for (role, _), columns in parts.items()]


def _add_series(library: Any, file: Any, capture: Capture, name: str, columns: list[int], length: int) -> Any:
    """Returns its data, which is filled in once the file is open."""
    info, shape, chunks = capture.info, (length, len(columns)), (min(length, 1 << 15), len(columns))
    data = library.H5DataIO(shape=shape, dtype=np.dtype("f4"), compression="gzip", chunks=chunks, fillvalue=np.nan)
    unit, conversion = ("volts", 1e-6) if info.units[columns[0]] == "uV" else (info.units[columns[0]], 1.0)
    names = ", ".join(info.channels[k].name for k in columns)
    file.add_acquisition(
        library.TimeSeries(name=name, data=data, unit=unit, conversion=conversion, rate=info.rate_hz, description=names)
    )
    return data


def write(capture: Capture, path: Path) -> None:
    try:
        import pynwb
    except ImportError:
        raise UserError("NWB export needs pynwb. Install myostream's nwb extra.") from None
    library: Any = pynwb
    info, meta = capture.info, capture.meta
    length, step = round(meta["duration_s"] * info.rate_hz), round(_CHUNK_S * info.rate_hz)
    began = (start_of(capture) or datetime.fromisoformat(meta["started"])).astimezone()
    file = library.NWBFile(f"EMG decomposed by myostream {meta['version']}", meta["capture"], began)
    patient = capture.patient or Patient("unknown")
    file.subject = library.file.Subject(
        subject_id=patient.id,
        age=None if patient.age is None else f"P{patient.age:g}Y",
        sex={"female": "F", "male": "M", "other": "O"}.get(patient.sex, "U"),
        species="Homo sapiens" if capture.patient else None,
    )
    series = [
        (columns, _add_series(library, file, capture, name, columns, length)) for name, columns in _parts(capture)
    ]
    if capture.trains:
        file.add_unit_column("valid", "whether the train passed myostream's checks")
        file.add_unit_column("kind", "motor_unit, heart, interference, or the kind of spontaneous activity")
        file.add_unit_column("muscle", "with its side")
        file.add_unit_column("group", "of the channels that it was found in")
        file.add_unit_column("label", "the examiner's name for the unit")
    muscles = {unit: f"{m.muscle} {m.side}".strip() for m in capture.muscles() for unit in m.units}
    for number, train in capture.trains.items():
        update = capture.units[number]
        about = {"kind": update.kind, "muscle": muscles[number], "label": update.measures.get("name", "")}
        file.add_unit(id=number, spike_times=train, valid=update.valid, group=update.group, **about)
    for start_s, end_s in capture.excluded.tolist():
        file.add_invalid_time_interval(start_s, end_s)
    for period in capture.periods:
        file.add_epoch(period.start_s, period.end_s, [period.name])
    for notice in capture.notices:
        if notice.kind == "marker":
            file.add_epoch(float(notice.time_s), float(notice.time_s), ["marker", notice.text])
    with library.NWBHDF5IO(path, "w") as io:
        io.write(file)
        for stretch in stretches(capture):  # what is not written takes no room, and reads as NaN
            for start in range(stretch.start, stretch.end, step):
                end = min(stretch.end, start + step)
                samples = capture.source.read(start, end)
                for columns, data in series:
                    data.dataset[start:end] = samples[:, columns]
