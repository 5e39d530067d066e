"""Neurodata Without Borders: the signal as a time series, the trains as units, and unseen time as invalid."""

from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import UserError
from ..curation.capture import Capture
from ..curation.documents import Patient
from ..curation.rows import unit_rows
from .samples import start_of, stretches
from .templates import stacked_templates

_CHUNK_S = 10.0
_NUMBERS = {
    "accuracy": "the train's own estimate, from 0 to 1",
    "match": "with the unit of this number in an earlier trial",
    "recruitment": "the force at which it starts",
    "derecruitment": "the force at which it stops",
}
_OF_UNITS = _NUMBERS | {
    "valid": "whether the train passed myostream's checks",
    "reason": "why it did not",
    "kind": "motor_unit, heart, interference, or the kind of spontaneous activity",
    "muscle": "with its side",
    "group": "of the channels that it was found in",
    "label": "the examiner's name for the unit",
}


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


def _add_units(library: Any, file: Any, capture: Capture) -> None:
    stack, calibrated = stacked_templates(capture), capture.info.calibrated
    about = "Motor unit trains." + (f" Templates start at {stack.start_ms:g} ms from the discharge." if stack else "")
    file.units = library.misc.Units(name="units", description=about, waveform_rate=stack and float(stack.rate_hz))
    for name, meaning in _OF_UNITS.items():
        file.add_unit_column(name, meaning)
    if stack and not calibrated:  # NWB's own column is in volts
        file.add_unit_column("template", "the mean waveform, in counts")
    for k, (row, (number, unit)) in enumerate(zip(unit_rows(capture), capture.units.items(), strict=True)):
        cells = {name: row[name] for name in ("valid", "reason", "kind", "group")}
        cells |= {"muscle": f"{row['muscle']} {row['side']}".strip(), "label": unit.measures.get("name", "")}
        cells |= {name: np.nan if row.get(name) is None else row[name] for name in _NUMBERS}
        if stack:
            cells |= {"waveform_mean": 1e-6 * stack.samples[k]} if calibrated else {"template": stack.samples[k]}
        file.add_unit(id=number, spike_times=capture.trains[number], **cells)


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
        _add_units(library, file, capture)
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
