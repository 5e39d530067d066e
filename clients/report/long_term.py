"""Activity over a long capture (after Winslow 2008, 5.9)."""

import numpy as np

from ...dsp.measures.activity import RATE_BIN_HZ, on_regions
from ..labels import clock, colour_of, figure
from ..review.capture import Capture
from . import charts
from .exam import label, size_unit
from .html import Html, note, table, tag


def activity_summary(capture: Capture) -> Html:
    lanes = {f"Unit {unit}": (on_regions(times), colour_of(unit)) for unit, times in capture.trains.items()}
    for kind in ("spasm", "artifact", "gap"):
        if spans := [(n.time_s, n.end_s) for n in capture.notices if n.kind == kind and n.end_s]:
            lanes[f"{kind.title()}s"] = (np.array(spans), "#000")
    lanes |= {period["name"]: (np.array([[period["start_s"], period["end_s"]]]), "#999") for period in capture.periods}
    rows = []
    for unit in capture.trains:
        m = capture.measures(unit)
        figures = (
            m["discharges"],
            clock(round(m["on_s"])),
            figure(m["duty_pct"], 1),
            figure(m["firing"]),
            figure(m["rate_hz"], 1),
            figure(m["m_wave_pct"], 2),
        )
        rows.append(
            [
                label(capture, unit),
                *figures,
                charts.histogram(m["rate_histogram"], RATE_BIN_HZ, "Hz", colour_of(unit)),
                "yes" if capture.units[unit].valid else "no",
            ]
        )
    parts = [
        tag("h2", "ON regions"),
        charts.timeline(lanes, max(capture.meta["duration_s"], 1)),
        tag("h2", "Duty times and firing rates"),
        table(
            [
                "Unit",
                "Discharges",
                "ON time",
                "Duty %",
                "Firing",
                "Rate Hz",
                "% of M-wave",
                "Instantaneous rates",
                "Valid",
            ],
            rows,
        ),
        note("Spasms, artifacts and gaps count neither as ON nor as OFF."),
    ]
    if capture.periods:
        columns = ["Unit", *(f"{p['name']} ({clock(p['start_s'])} to {clock(p['end_s'])})" for p in capture.periods)]
        compared = (
            [
                label(capture, unit),
                *(
                    f"{figure(m['duty_pct'], 1)}% ON, {figure(m['per_minute'], 1)} a minute"
                    for m in (capture.period_measures(unit, p) for p in capture.periods)
                ),
            ]
            for unit in capture.trains
        )
        parts += [tag("h2", "Marked periods"), table(columns, compared)]
    spasms = [(n.time_s, n.end_s - n.time_s, n.size) for n in capture.notices if n.kind == "spasm" and n.end_s]
    parts += [
        tag("h2", "Spasms"),
        tag("p", f"{len(spasms)}, lasting {sum(length for _, length, _ in spasms):.1f} s in all."),
    ]
    if spasms:
        parts.append(
            table(
                ["Start", "Length s", f"Peak to peak {size_unit(capture)}"],
                ((clock(start), figure(length, 1), figure(size)) for start, length, size in spasms),
            )
        )
    return tag("section", *parts)
