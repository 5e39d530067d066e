"""The tables of a long capture (after Winslow 2008, 5.9)."""

import numpy as np

from ...dsp.metrics.activity import EPOCH_S, RATE_BIN_HZ, join_spans, time_within
from ..curation.capture import Capture
from ..labels import clock, colour_of, figure
from . import charts
from .day import ranked_units
from .exam import label, size_unit
from .html import Html, note, table, tag
from .times import DAY_S, HOUR_S, divisions, moment

_UNITS_ACROSS = 12
_MAX_SPASMS = 40
_SHORTEST_S = 600  # for tables by the hour


def _validity(capture: Capture, unit: int) -> str:
    update = capture.units[unit]
    judged = [period.valid for period in capture.validity if period.unit == unit and period.accuracy is not None]
    periods = f"; in {sum(judged)} of {len(judged)} periods" if len(judged) > 1 and unit not in capture.edited else ""
    return f"yes{periods}" if update.valid else f"no: {update.reason}"


def _duties(capture: Capture, units: list[int]) -> list[Html]:
    columns = ["Unit", "Discharges", "ON time", "Duty %", "Duty by epochs %", "Rate Hz", "Instantaneous rates", "Valid"]
    rows = []
    for unit in units:
        m = capture.measures(unit)
        duties = figure(m["duty_pct"], 1), figure(m["epoch_duty_pct"], 1)
        rate = figure(m["rate_hz"], 1) if m["firing"] == "tonic" else figure(m["firing"])
        rates = charts.histogram(m["rate_histogram"], RATE_BIN_HZ, "Hz", colour_of(unit))
        counts = f"{m['discharges']:,}", clock(round(m["on_s"]))
        rows.append([label(capture, unit), *counts, *duties, rate, rates, _validity(capture, unit)])
    words = (
        "Duty is the share of the observed time that a unit was ON. Spasms, gaps, artifacts that were left out and the "
        "time that its lead was off are not observed. Duty by epochs is Winslow's: the share of "
        f"{EPOCH_S / 60:g}-minute epochs with any discharge. Validity is judged in the same epochs."
    )
    return [tag("h2", "Duty times and firing rates"), table(columns, rows), note(words)]


def _count_against_size(capture: Capture, units: list[int]) -> list[Html]:
    relative = all(capture.measures(unit)["m_wave_pct"] for unit in units)
    sizes = {unit: capture.measures(unit).get("m_wave_pct" if relative else "amplitude") for unit in units}
    points = [(u, size, len(capture.trains[u]), capture.units[u].valid) for u, size in sizes.items() if size]
    if not points:
        return []
    chart = charts.count_against_size(points, f"Peak to peak, {'% of the M-wave' if relative else size_unit(capture)}")
    return [tag("div", tag("h2", "Count against size"), chart, note("Open circles are not valid."), class_="whole")]


def _by_time(capture: Capture, units: list[int], step_s: int) -> list[Html]:
    edges, labels = divisions(capture, step_s)
    edges = np.array(edges)

    def minutes(*kinds: str, leads: bool = False) -> list[str]:
        notices = (n for n in capture.notices if n.kind in kinds and bool(n.channel) == leads)
        spans = join_spans([(n.time_s, capture.end_of(n)) for n in notices])
        return [f"{seconds / 60:.1f}" if seconds > 1e-3 else "0" for seconds in np.diff(time_within(spans, edges))]

    def counts(unit: int) -> list[str]:
        """A dash where the unit could not be seen at all."""
        seen_s = np.diff(edges - time_within(capture.unseen(unit), edges))
        found = np.diff(capture.trains[unit].searchsorted(edges))
        return [f"{count:,}" if count or seen > 1 else "–" for count, seen in zip(found, seen_s, strict=True)]

    spasms = np.diff(np.searchsorted([n.time_s for n in capture.notices if n.kind == "spasm"], edges))
    about = {
        "Minutes": [f"{seconds / 60:.0f}" for seconds in np.diff(edges)],
        "Gaps": minutes("gap", "pause"),
        "Lead off": minutes("alarm", leads=True),
        "Spasms": [
            f"{count} ({length})" if count else "0" for count, length in zip(spasms, minutes("spasm"), strict=True)
        ],
    }
    parts = [tag("h2", "By day" if step_s == DAY_S else "By hour")]
    for first in range(0, max(1, len(units)), _UNITS_ACROSS):
        shown = units[first : first + _UNITS_ACROSS]
        columns = dict(about) if first == 0 else {}
        columns |= {f"Unit {unit}{'' if capture.units[unit].valid else '*'}": counts(unit) for unit in shown}
        parts.append(table(["From", *columns], zip(labels, *columns.values(), strict=True), "dense"))
    return [
        *parts,
        note("Each unit's discharges; * is not valid. Gaps, leads off and spasms (in brackets) are in minutes."),
    ]


def _periods(capture: Capture, units: list[int]) -> list[Html]:
    def cell(unit: int, period: dict) -> str:
        measures = capture.period_measures(unit, period)
        return f"{figure(measures['duty_pct'], 1)}% ON, {figure(measures['per_minute'], 1)} a minute"

    names = (f"{p['name']} ({moment(capture, p['start_s'])} to {moment(capture, p['end_s'])})" for p in capture.periods)
    rows = ([label(capture, unit), *(cell(unit, period) for period in capture.periods)] for unit in units)
    return [tag("h2", "Marked periods"), table(["Unit", *names], rows)] if capture.periods else []


def _spasms(capture: Capture) -> list[Html]:
    spasms = [(n.time_s, n.end_s - n.time_s, n.size) for n in capture.notices if n.kind == "spasm" and n.end_s]
    if capture.meta["settings"].get("spasms") == "off" or (capture.meta["electrode"] == "needle" and not spasms):
        return [tag("h2", "Spasms"), tag("p", "Not looked for.")]
    total = (
        f"{len(spasms)}, lasting {sum(length for _, length, _ in spasms):.1f} s in all." if spasms else "None found."
    )
    longest = sorted(sorted(spasms, key=lambda spasm: -spasm[1])[:_MAX_SPASMS])
    rows = ((moment(capture, start), figure(length, 1), figure(size)) for start, length, size in longest)
    parts = [tag("h2", "Spasms"), tag("p", total)]
    parts += [table(["Start", "Length s", f"Peak to peak {size_unit(capture)}"], rows)] * bool(spasms)
    return parts + [note(f"The {_MAX_SPASMS} longest. spasms.csv has them all.")] * (len(spasms) > _MAX_SPASMS)


def activity_summary(capture: Capture) -> Html:
    units = ranked_units(capture)
    parts = [*_duties(capture, units), *_count_against_size(capture, units)] if units else []
    if capture.meta["duration_s"] >= _SHORTEST_S:
        parts += [*_by_time(capture, units, DAY_S), *_by_time(capture, units, HOUR_S)]
    return tag("section", *parts, *_periods(capture, units), *_spasms(capture), class_="page")
