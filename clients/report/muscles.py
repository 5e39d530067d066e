"""The pages of one muscle of a needle exam: the evidence for its row on page 1."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from ...dsp.clinical.jitter_study import MAX_OVER_PCT, Study, StudyPair
from ...dsp.clinical.limits import Flag, flag_of
from ...dsp.clinical.muscles import Muscle
from ...dsp.metrics.kinds import DESCRIPTIONS
from ...errors import UserError
from ..curation.capture import Capture
from ..curation.edits import Trace
from ..curation.remeasure import conditioned
from ..curation.signal import Columns
from ..labels import counted, figure, shown, title_of
from . import charts
from .blocks import Block, Heading, LineBreak, Loose, NewPage, Span, cards, facts, flagged, note, paragraph
from .first_page import EDITED, strong_effort
from .options import ReportOptions
from .units import blocking_text, label, mcd_text, pair_sweeps, size_unit, template_chart

# These keep a muscle to a few pages. The CSV files hold the rest.
_MAX_CARDS, _MAX_PAIRS, _MAX_SPONTANEOUS = 40, 40, 10
_NO_STUDY = "Not examined: no slight effort was recorded."


def _card(capture: Capture, unit: int, about: str, chart: Loose, *lines: Loose) -> Loose:
    site = f"{EDITED * (unit in capture.edited)} site {capture.units[unit].site}{about}"
    return label(capture, unit), site, chart or LineBreak(), [(line, LineBreak()) for line in lines[:-1]], lines[-1]


def _potential(capture: Capture, unit: int, scale: float, flags: Mapping[str, Flag], options: ReportOptions) -> Loose:
    m = capture.measures(unit)
    sizes = (
        flagged(f"{shown('duration_ms', m['duration_ms'])} ms", flags.get("duration_ms")),
        ", ",
        flagged(f"{shown('amplitude', m['amplitude'])} {size_unit(capture)}", flags.get("amplitude")),
        ", ",
        flagged(f"SI {shown('size_index', m['size_index'])}", flags.get("size_index")),
    )
    counts = [counted(m["phases"], "phase"), counted(m["turns"], "turn")]
    counts += [counted(m["satellites"], "satellite")] if m.get("satellites") else []
    rate = f", {shown('rate_hz', m['rate_hz'])} Hz" * bool(m["rate_hz"])
    chart = template_chart(capture, unit, options, max(scale, m["amplitude"]))
    return _card(capture, unit, rate, chart, sizes, ", ".join(counts))


def _potentials(capture: Capture, muscle: Muscle, options: ReportOptions) -> list[Block]:
    heading, figures = Heading("Motor unit potentials", 3), muscle.figures
    drawn = sorted(sorted(muscle.counted, key=lambda unit: unit not in muscle.outliers)[:_MAX_CARDS])
    motor = (why for unit, why in muscle.left_out.items() if capture.units[unit].kind == "motor_unit")
    reasons = Counter(why.partition(":")[0] for why in motor)
    left_out = f"Left out: {', '.join(f'{count} {why}' for why, count in reasons.items())}. " * bool(reasons)
    if not drawn:
        return [heading, note(f"{'None counted.' if muscle.studied else _NO_STUDY} {left_out}")]
    scale = float(np.quantile([capture.units[unit].measures["amplitude"] for unit in drawn], 0.85))
    sites = {capture.units[unit].site for unit in muscle.counted}
    text = (
        f"{len(muscle.counted)} counted from {counted(len(sites), 'site')}"
        + f", {len(drawn)} shown" * (len(drawn) < len(muscle.counted))
        + f"; {len(muscle.outliers)} outside the limits for one potential (▲ ▼) or, where there are none, far from "
        + f"this muscle's others (◆). {left_out}Near-fibre jiggle {figure(figures['nf_jiggle_pct'])}% and segment "
        + f"jitter {figure(figures['nf_segment_jitter_us'])} µs, which have no limits. {options.upward} "
        + "All share one scale, but for the largest. SI is the size index."
    )
    return [
        heading,
        note(text),
        cards(_potential(capture, u, scale, muscle.outliers.get(u, {}), options) for u in drawn),
    ]


def _pair(capture: Capture, row: StudyPair, limit_us: float | None, options: ReportOptions) -> Loose:
    whole = row.pair.whole
    assert whole is not None
    lines: list[Loose] = [
        flagged(f"MCD {mcd_text(whole)} µs", None if row.excluded else flag_of(whole.mcd_us, (None, limit_us))),
        f"{figure(row.pair.ipi_us)} µs apart, {whole.n} sweeps",
        f"Blocking: {blocking_text(whole)}",
    ]
    lines += [Span(f"Left out: {row.excluded}", "bold")] * bool(row.excluded)
    return _card(capture, row.unit, "", pair_sweeps(capture, row, options), *lines)


def _against_limits(study: Study) -> list[tuple[str, Loose]]:
    if not (limits := study.limits):
        return []
    outcome = {None: "too few pairs to compare", True: "outside the limits", False: "within the limits"}
    allowed = [f"mean {limits.mean_mcd_us:g} µs"] if limits.mean_mcd_us else []
    allowed += [f"at most {MAX_OVER_PCT:g}% of pairs over {limits.pair_mcd_us:g} µs"] if limits.pair_mcd_us else []
    over = [("Pairs over the limit", f"{figure(study.over_limit_pct)}%")] * (study.over_limit_pct is not None)
    return [("Limits", f"{limits.name}: {'; '.join(allowed)}"), *over, ("The study", outcome[study.outside_limits])]


def _jitter(capture: Capture, muscle: Muscle, options: ReportOptions) -> list[Block]:
    heading, study = Heading("Jitter", 3), muscle.study
    if not study.pairs:
        if capture.meta["settings"].get("jitter") is False:
            return [heading, note("Not examined: jitter was switched off.")]
        return [heading, note("No fibre pair could be measured." if muscle.studied else _NO_STUDY)]
    mean = f"; mean MCD {shown('mcd_us', study.mean_mcd_us)} µs; {figure(study.blocking_pct)}% of them block"
    tally = facts(
        [("Pairs counted", f"{study.counted} of {study.target}" + mean * bool(study.counted)), *_against_limits(study)]
    )
    how = note("The latest sweeps through a 1 kHz high-pass, aligned on the first spike. Brackets hold 95% intervals.")
    limit_us = study.limits.pair_mcd_us if study.limits else None
    return [heading, tally, how, cards(_pair(capture, row, limit_us, options) for row in study.pairs[:_MAX_PAIRS])]


def _spontaneous(capture: Capture, unit: int, options: ReportOptions) -> Loose:
    m, kind = capture.units[unit].measures, DESCRIPTIONS[capture.units[unit].kind].removeprefix("a ")
    firing = counted(len(capture.trains[unit]), "discharge")
    firing += f" at {figure(m['median_rate_hz'], 1)} Hz" if m.get("median_rate_hz") else ""
    size = f", {figure(m.get('amplitude'))} {size_unit(capture)}"
    return _card(capture, unit, "", template_chart(capture, unit, options), (Span(kind, "bold"), size), firing)


def _rest(capture: Capture, muscle: Muscle, options: ReportOptions) -> list[Block]:
    trains, rest_s = sorted(muscle.spontaneous, key=lambda unit: -len(capture.trains[unit])), muscle.figures["rest_s"]
    if trains:
        rest = f"{figure(rest_s)} s were recorded at rest" if rest_s else "Rest itself was not examined"
        text = f"{counted(len(trains), 'train')} found. {rest}."
    else:
        text = f"None found in {figure(rest_s)} s at rest." if rest_s else "Not examined: no rest was recorded as such."
    drawn = cards(_spontaneous(capture, unit, options) for unit in trains[:_MAX_SPONTANEOUS])
    return [Heading("Spontaneous activity", 3), note(text), drawn]


def _effort(capture: Capture, muscle: Muscle) -> list[Block]:
    text, figures = "Strong effort: not examined.", muscle.figures
    if muscle.strong:
        envelope = f"{figure(figures['envelope'])} {size_unit(capture)}"
        text = (
            f"Strong effort, {figure(figures['strong_s'])} s: {strong_effort(muscle)}, with an envelope of {envelope}."
        )
    if figures["tremor_hz"]:
        text += f" Units fired together at {figure(figures['tremor_hz'], 1)} Hz, as in a tremor or clonus."
    if onsets := [second.recruitment_hz for second in muscle.activity if second.recruitment_hz]:
        text += f" When a further unit started, the fastest fired at a median of {figure(np.median(onsets), 1)} Hz"
        text += f" ({counted(len(onsets), 'time')})."
    if faulty := sum(bool(second.fault) for second in muscle.activity):
        text += f" {faulty} s of noise, clipping, flat signal or stimulation are left out."
    points = [(s.turns_per_s, s.amplitude_per_turn) for s in muscle.strong if s.turns_per_s and s.amplitude_per_turn]
    cloud = [paragraph(charts.cloud(points[:600]))] if points else []
    return [Heading("Effort and recruitment", 3), note(text), *cloud]


def _trace(capture: Capture, saved: Trace, options: ReportOptions) -> Block:
    start, end = (round(edge_s * capture.info.rate_hz) for edge_s in (saved.start_s, saved.end_s))
    caption = f"At {capture.moment(saved.start_s)}" + f": {saved.name}" * bool(saved.name)
    try:
        signal = conditioned(Columns(capture.source, slice(1)), capture.info, start, max(end, start + 2))[:, 0]
    except UserError:
        return note(f"{caption}. Its signal is no longer at hand.")
    return paragraph(
        caption, charts.trace(signal, saved.end_s - saved.start_s, size_unit(capture), options.negative_up)
    )


def saved_traces(capture: Capture, traces: list[Trace], options: ReportOptions) -> list[Block]:
    return [Heading("Saved traces", 3), *(_trace(capture, saved, options) for saved in traces)] if traces else []


def pages(capture: Capture, muscle: Muscle, options: ReportOptions) -> list[Block]:
    traces = [t for t in capture.traces if any(a <= (t.start_s + t.end_s) / 2 < b for a, b in muscle.spans)]
    return [
        NewPage(),
        Heading(title_of(muscle)),
        *_rest(capture, muscle, options),
        *_potentials(capture, muscle, options),
        *_effort(capture, muscle),
        *_jitter(capture, muscle, options),
        *saved_traces(capture, traces, options),
    ]
