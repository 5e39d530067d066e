"""The tables of a long capture (after Winslow 2008, 5.9)."""

import math

import numpy as np

from ...dsp.measures import number_of
from ...dsp.metrics.activity import DOUBLET_S, EPOCH_S, RATE_BIN_HZ, join_spans, time_within
from ...errors import UserError
from ..curation.capture import Capture
from ..curation.close_ups import templates_over_time
from ..curation.edits import Period
from ..labels import clock, colour_of, counted, figure, shown
from . import charts
from .blocks import Block, Heading, NewPage, cards, note, paragraph, table
from .day import ranked_units
from .options import ReportOptions
from .times import DAY_S, HOUR_S, divisions
from .units import label, size_unit

_UNITS_ACROSS = 12
_MAX_SPASMS = 40
_MAX_OVERLAYS = 20
_EARLY_TO_LATE = ("#440154", "#414487", "#2a788e", "#22a884", "#7ad151", "#d8c800")
_SHORTEST_S = 600  # for tables by the hour


def _validity(capture: Capture, unit: int) -> str:
    update, epochs = capture.units[unit], math.ceil(capture.meta["duration_s"] / EPOCH_S)
    judged = [period.valid for period in capture.validity if period.unit == unit and period.accuracy is not None]
    if not update.valid:
        return f"no: {update.reason}"
    counts = {
        "valid in": sum(judged),
        "not in": len(judged) - sum(judged),
        "too few discharges in": epochs - len(judged),
    }
    said = ", ".join(f"{words} {count}" for words, count in counts.items() if count > 0)
    return f"yes. Of {counted(epochs, 'epoch')}: {said}" if epochs > 1 else "yes"


def _duties(capture: Capture, units: list[int]) -> list[Block]:
    columns = ["Unit", "Discharges", "Doublets", "ON time", "Duty %", "Duty by epochs %", "Rate Hz"]
    rows = []
    for unit in units:
        m = capture.measures(unit)
        counts = f"{m['discharges']:,}", f"{m['doublets']:,}", clock(round(m["on_s"]))
        duties = shown("duty_pct", m["duty_pct"]), shown("duty_pct", m["epoch_duty_pct"])
        rate = shown("rate_hz", m["rate_hz"]) if m["firing"] == "tonic" else figure(m["firing"])
        rates = charts.histogram(m["rate_histogram"], RATE_BIN_HZ, "Hz", colour_of(unit))
        rows.append([label(capture, unit), *counts, *duties, rate, rates, _validity(capture, unit)])
    words = (
        f"A doublet is two discharges within {1000 * DOUBLET_S:g} ms. A unit is ON while it goes on firing, with no "
        "silence of a second. Duty is the share of the observed time that it was ON. Spasms, gaps, artefacts that were "
        "left out and the time that its lead was off are not observed. Duty by epochs is Winslow's: the share of "
        f"{EPOCH_S / 60:g}-minute epochs with any discharge. Validity is judged in the same epochs."
    )
    return [
        Heading("Duty times and firing rates"),
        table([*columns, "Instantaneous rates", "Valid"], rows),
        note(words),
    ]


def _templates(capture: Capture, units: list[int], options: ReportOptions) -> list[Block]:
    heading, size = Heading("Templates through the recording"), size_unit(capture)
    try:
        found = {unit: templates_over_time(capture, unit, len(_EARLY_TO_LATE)) for unit in units[:_MAX_OVERLAYS]}
    except UserError:
        return [heading, note("The signal is no longer at hand.")]
    drawn = (
        (label(capture, unit), charts.waves(waves, (-15, 20), _EARLY_TO_LATE, size, negative_up=options.negative_up))
        for unit, waves in found.items()
    )
    words = f"Each train in {len(_EARLY_TO_LATE)} equal parts, from violet to yellow, on the unit's largest channel."
    return [heading, note(words), cards(drawn)]


def _count_against_size(capture: Capture, units: list[int]) -> list[Block]:
    relative = all(capture.measures(unit)["m_wave_pct"] for unit in units)
    sizes = {unit: number_of(capture.measures(unit), "m_wave_pct" if relative else "amplitude") for unit in units}
    points = [(u, size, len(capture.trains[u]), capture.units[u].valid) for u, size in sizes.items() if size]
    if not points:
        return []
    chart = charts.count_against_size(points, f"Peak to peak, {'% of the M-wave' if relative else size_unit(capture)}")
    return [Heading("Count against size"), paragraph(chart), note("Open circles are not valid.")]


def _by_time(capture: Capture, units: list[int], step_s: int) -> list[Block]:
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
    parts: list[Block] = [Heading("By day" if step_s == DAY_S else "By hour")]
    for first in range(0, max(1, len(units)), _UNITS_ACROSS):
        some = units[first : first + _UNITS_ACROSS]
        columns = dict(about) if first == 0 else {}
        columns |= {f"Unit {unit}{'' if capture.units[unit].valid else '*'}": counts(unit) for unit in some}
        parts.append(table(["From", *columns], zip(labels, *columns.values(), strict=True), "dense"))
    return [
        *parts,
        note("Each unit's discharges; * is not valid. Gaps, leads off and spasms (in brackets) are in minutes."),
    ]


def _periods(capture: Capture, units: list[int]) -> list[Block]:
    def cell(unit: int, period: Period) -> str:
        measures = capture.period_measures(unit, period)
        return f"{figure(measures['duty_pct'], 1)}% ON, {figure(measures['per_minute'], 1)} a minute"

    names = (f"{p.name} ({capture.moment(p.start_s)} to {capture.moment(p.end_s)})" for p in capture.periods)
    rows = ([label(capture, unit), *(cell(unit, period) for period in capture.periods)] for unit in units)
    return [Heading("Marked periods"), table(["Unit", *names], rows)] if capture.periods else []


def _spasms(capture: Capture) -> list[Block]:
    spasms = [(n.time_s, n.end_s - n.time_s, n.size) for n in capture.notices if n.kind == "spasm" and n.end_s]
    if capture.meta["settings"].get("spasms") == "off" or (capture.meta["electrode"] == "needle" and not spasms):
        return [Heading("Spasms"), paragraph("Not looked for.")]
    total = (
        f"{len(spasms)}, lasting {sum(length for _, length, _ in spasms):.1f} s in all." if spasms else "None found."
    )
    longest = sorted(sorted(spasms, key=lambda spasm: -spasm[1])[:_MAX_SPASMS])
    rows = ((capture.moment(start), figure(length, 1), figure(size)) for start, length, size in longest)
    parts: list[Block] = [Heading("Spasms"), paragraph(total)]
    parts += [table(["Start", "Length s", f"Peak to peak {size_unit(capture)}"], rows)] * bool(spasms)
    return parts + [note(f"The {_MAX_SPASMS} longest. spasms.csv has them all.")] * (len(spasms) > _MAX_SPASMS)


def activity_summary(capture: Capture, options: ReportOptions) -> list[Block]:
    units, blocks = ranked_units(capture), list[Block]([NewPage()])
    if units:
        blocks += [*_duties(capture, units), *_templates(capture, units, options), *_count_against_size(capture, units)]
    if capture.meta["duration_s"] >= _SHORTEST_S:
        blocks += [*_by_time(capture, units, DAY_S), *_by_time(capture, units, HOUR_S)]
    return [*blocks, *_periods(capture, units), *_spasms(capture)]
