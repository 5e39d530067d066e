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
    shape = (length, len(info.channels))
    data = library.H5DataIO(
        shape=shape, dtype=np.dtype("f4"), compression="gzip", chunks=(min(length, 1 << 15), shape[1]), fillvalue=np.nan
    )
    unit, conversion = ("volts", 1e-6) if info.calibrated else ("counts", 1.0)
    names = ", ".join(channel.name for channel in info.channels)
    file.add_acquisition(
        library.TimeSeries(
            name="emg", data=data, unit=unit, conversion=conversion, rate=info.rate_hz, description=names
        )
    )
    if capture.trains:
        file.add_unit_column("valid", "whether the train passed myostream's checks")
        file.add_unit_column("kind", "motor_unit, heart, interference, or the kind of spontaneous activity")
        file.add_unit_column("muscle", "with its side")
        file.add_unit_column("label", "the examiner's name for the unit")
    muscles = {unit: f"{m.muscle} {m.side}".strip() for m in capture.muscles() for unit in m.units}
    for number, train in capture.trains.items():
        update = capture.units[number]
        about = {"kind": update.kind, "muscle": muscles[number], "label": update.measures.get("name", "")}
        file.add_unit(id=number, spike_times=train, valid=update.valid, **about)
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
                data.dataset[start:end] = capture.source.read(start, end)
