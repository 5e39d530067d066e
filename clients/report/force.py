"""The force, and the thresholds of the units in its ramps."""

from ..curation.capture import Capture
from ..labels import colour_of, counted, figure
from . import charts
from .blocks import Block, Heading, note, paragraph, table
from .day import ranked_units
from .units import label

_MOST_DISCHARGES = 20_000  # in the chart


def force_section(capture: Capture) -> list[Block]:
    if capture.info.force is None:
        return []
    heading = Heading("Force and thresholds")
    if not (force := capture.force):
        return [heading, paragraph("No force was recorded.")]
    measures = {unit: capture.measures(unit) for unit in ranked_units(capture)}
    units = sorted(measures, key=lambda unit: (capture.units[unit].group, abs(measures[unit]["recruitment"] or 1e300)))
    trains = [(capture.trains[unit], colour_of(unit)) for unit in units if capture.units[unit].valid]
    drawn = trains if sum(len(train) for train, _ in trains) <= _MOST_DISCHARGES else []
    blocks = [heading, paragraph(charts.force(force, drawn))]
    if not capture.ramps:
        return [*blocks, paragraph("The force holds no ramp, so no threshold was measured.")]
    rows = (
        [
            label(capture, unit),
            sum(each.recruitment is not None for each in capture.thresholds(unit)),
            *(figure(measures[unit][name], 2) for name in ("recruitment", "derecruitment")),
            *(figure(measures[unit][name], 1) for name in ("recruitment_rate_hz", "derecruitment_rate_hz")),
            "yes" if capture.units[unit].valid else f"no: {capture.units[unit].reason}",
        ]
        for unit in units
    )
    columns = ["Unit", "Ramps", f"Recruitment {force.unit}", f"Derecruitment {force.unit}", "First Hz", "Last Hz"]
    words = (
        f"Means over the ramps in which each was seen, of {counted(len(capture.ramps), 'ramp')}. ramps.csv has each."
    )
    return [*blocks, table([*columns, "Valid"], rows), note(words)]
