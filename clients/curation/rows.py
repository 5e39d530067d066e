"""The rows of the tables about units, for the CSV files, the exports and the Python API alike."""

from collections.abc import Iterator, Mapping, Sequence

from ...daemon.codec import fields_of
from ...dsp.arrays import F64
from ...dsp.clinical.muscles import Muscle
from ...dsp.events import JitterUpdate, UnitUpdate
from ...dsp.measures import Measures
from .capture import Capture
from .columns import Row


def unit_row(unit: UnitUpdate, measures: Measures, train: F64) -> Row:
    return {**fields_of(unit), **measures, "discharges": len(train)}


def unit_rows(capture: Capture, muscles: Sequence[Muscle] = ()) -> Iterator[Row]:
    homes = {unit: muscle for muscle in muscles or capture.muscles() for unit in muscle.units}
    for unit, update in capture.units.items():
        place = {"muscle": homes[unit].muscle, "side": homes[unit].side, "counted": unit in homes[unit].counted}
        yield {**unit_row(update, capture.measures(unit), capture.trains[unit]), **place}


def voluntary_pair_rows(units: Mapping[int, UnitUpdate], jitters: Mapping[int, JitterUpdate]) -> Iterator[Row]:
    """A unit with no pair has one row, with a reason."""
    for unit, update in units.items():
        about, jitter = (
            {"unit": unit, "site": update.site, "valid": update.valid, "activation": "voluntary"},
            jitters.get(unit),
        )
        pairs = [pair for pair in jitter.pairs if pair.whole] if jitter else []
        for pair in pairs:
            yield about | fields_of(pair) | fields_of(pair.whole) | {"methods": "+".join(pair.methods)}
        if not pairs:
            yield about | {"reason": jitter.reason if jitter else "jitter was not estimated"}


def pair_rows(capture: Capture, muscles: Sequence[Muscle] = ()) -> Iterator[Row]:
    studied = (row for muscle in muscles or capture.muscles() for row in muscle.study.pairs)
    left_out: dict[object, str] = {(row.unit, row.pair.pair): row.excluded for row in studied}
    for row in voluntary_pair_rows(capture.units, capture.jitter):
        why = left_out.get((row["unit"], row["pair"]), "its train is not valid") if "pair" in row else None
        yield {**row, "left_out": why}
    for site in capture.responses.sites:
        about = {"activation": "stimulated", "start_s": site.start_s}
        for number, fibre in enumerate(site.fibres, 1):
            own = {"ipi_us": fibre.latency_us, "reason": fibre.reason or fibre.warning, "pair": number}
            yield about | own | (fields_of(fibre.whole) if fibre.whole else {})
        if not site.fibres:
            yield about | {"reason": site.reason}


def ramp_rows(capture: Capture) -> Iterator[Row]:
    force_unit = capture.force.unit if capture.force else ""
    for unit, update in capture.units.items():
        about = {"unit": unit, "group": update.group, "valid": update.valid, "force_unit": force_unit}
        for number, (ramp, found) in enumerate(zip(capture.ramps, capture.thresholds(unit), strict=True), 1):
            yield about | {"ramp": number} | ramp._asdict() | found._asdict()


def template_rows(units: Mapping[int, UnitUpdate]) -> Iterator[Row]:
    """A row for each sample. A channel is numbered from 1 within its group."""
    for unit, update in units.items():
        if template := update.template:
            for channel, samples in enumerate(template.samples.T.tolist(), 1):
                about = {"unit": unit, "group": update.group, "valid": update.valid, "channel": channel}
                for k, amplitude in enumerate(samples):
                    yield about | {"time_ms": template.start_ms + 1000 * k / template.rate_hz, "amplitude": amplitude}
