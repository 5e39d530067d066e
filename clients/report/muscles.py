"""The pages of one muscle of a needle exam: the evidence for its row on page 1."""

from collections import Counter

import numpy as np

from ...dsp.clinical.jitter_study import MAX_OVER_PCT, StudyPair
from ...dsp.clinical.muscles import Muscle
from ...dsp.metrics.kinds import DESCRIPTIONS
from ...errors import UserError
from ..curation.capture import Capture
from ..curation.edits import Edit
from ..curation.limits import outliers_of
from ..curation.remeasure import conditioned
from ..labels import clock, colour_of, counted, figure
from . import charts
from .exam import label, pair_sweeps, size_unit
from .first_page import EDITED, marked, strong_effort, title_of
from .html import Html, facts, note, tag
from .options import ReportOptions

# These keep a muscle to a few pages. The CSV files hold the rest.
_MAX_CARDS, _MAX_PAIRS, _MAX_SPONTANEOUS = 42, 42, 12
_CARD_WIDTH = 112
_APART = "◆"


def _card(capture: Capture, unit: int, *parts: object) -> Html:
    site = f"{EDITED * (unit in capture.edited)} site {capture.units[unit].site}"
    return tag("div", label(capture, unit), site, *parts, class_="card")


def _drawing(capture: Capture, unit: int, options: ReportOptions, scale: float | None = None) -> Html | str:
    template, measures = capture.units[unit].template, capture.measures(unit)
    if template is None or "onset_ms" not in measures:
        return ""
    markers = measures["onset_ms"], measures["end_ms"]
    span = min(-14, markers[0] - 1), max(18, markers[1] + 1)
    size = size_unit(capture)
    return charts.waves(template, span, colour_of(unit), size, markers, _CARD_WIDTH, options.negative_up, scale)


def _potential(
    capture: Capture, unit: int, scale: float, outside: dict[str, int], by_limits: bool, options: ReportOptions
) -> Html:
    m = capture.measures(unit)

    def shown(text: str, name: str) -> Html | str:
        return marked(text, outside.get(name)) if by_limits else text + f" {_APART}" * (name in outside)

    counts = [counted(m["phases"], "phase"), counted(m["turns"], "turn")]
    counts += [counted(m["satellites"], "satellite")] if m.get("satellites") else []
    return _card(
        capture,
        unit,
        f", {figure(m['rate_hz'])} Hz" * bool(m["rate_hz"]),
        _drawing(capture, unit, options, scale if m["amplitude"] <= 1.05 * scale else m["amplitude"]),
        shown(f"{figure(m['duration_ms'], 1)} ms", "duration_ms"),
        ", ",
        shown(f"{figure(m['amplitude'])} {size_unit(capture)}", "amplitude"),
        ", ",
        shown(f"SI {figure(m['size_index'], 1)}", "size_index"),
        Html("<br>"),
        ", ".join(counts),
    )


def _potentials(capture: Capture, muscle: Muscle, options: ReportOptions) -> list[Html]:
    reference, figures = capture.reference(muscle.muscle), muscle.figures
    outliers = outliers_of(muscle, capture.units, reference)
    shown = sorted(sorted(muscle.counted, key=lambda unit: unit not in outliers)[:_MAX_CARDS])
    motor = (why for unit, why in muscle.left_out.items() if capture.units[unit].kind == "motor_unit")
    reasons = Counter(why.partition(":")[0] for why in motor)
    left_out = f"Left out: {', '.join(f'{count} {why}' for why, count in reasons.items())}. " * bool(reasons)
    if not shown:
        return [tag("h3", "Motor unit potentials"), note(f"None counted. {left_out}")]
    scale = float(np.quantile([capture.units[unit].measures["amplitude"] for unit in shown], 0.85))
    beyond = "outside the limits for one potential (▲ ▼)" if reference else f"far from this muscle's others ({_APART})"
    text = (
        f"{len(muscle.counted)} counted from {counted(figures['sites'], 'site')}"
        + f", {len(shown)} shown" * (len(shown) < len(muscle.counted))
        + f"; {len(outliers)} {beyond}. {left_out}Near-fibre jiggle {figure(figures['nf_jiggle_pct'])}% and segment "
        + f"jitter {figure(figures['nf_segment_jitter_us'])} µs, which have no limits. {options.upward} "
        + "All share one scale, but for the largest. SI is the size index."
    )
    cards = (_potential(capture, u, scale, outliers.get(u, {}), reference is not None, options) for u in shown)
    return [tag("h3", "Motor unit potentials"), note(text), tag("div", *cards)]


def _pair(capture: Capture, row: StudyPair, limit_us: float, options: ReportOptions) -> Html:
    whole = row.pair.whole
    assert whole is not None
    mcd = f"MCD {whole.mcd_us:.0f} µs ({whole.mcd_low_us:.0f} to {whole.mcd_high_us:.0f})"
    low, high = figure(whole.blocking_low_pct), figure(whole.blocking_high_pct)
    blocking = f"blocks {figure(whole.blocking_pct)}% ({low} to {high})"
    if whole.blocking_reason:
        blocking = f"blocks at least {low}%: {whole.blocking_reason}"
    sweeps = pair_sweeps(capture, row, options, _CARD_WIDTH)
    lines = [
        marked(mcd, not row.excluded and whole.mcd_us > limit_us),
        f"{row.pair.ipi_us:.0f} µs apart, {whole.n} sweeps",
        blocking if whole.blocking_low_pct or whole.blocking_reason else "no blocking shown",
        tag("b", f"Left out: {row.excluded}") if row.excluded else "",
    ]
    return _card(capture, row.unit, sweeps, *(tag("div", line) for line in lines))


def _jitter(capture: Capture, muscle: Muscle, options: ReportOptions) -> list[Html]:
    study, limits = muscle.study, muscle.study.limits
    if not study.pairs:
        return [tag("h3", "Jitter"), note("No fibre pair could be measured.")]
    mean = f"; mean MCD {figure(study.mean_mcd_us, 1)} µs; {figure(study.blocking_pct)}% of them block"
    tally = [("Pairs counted", f"{study.counted} of {study.target}" + mean * bool(study.counted))]
    if limits:
        outcome = {None: "too few pairs to compare", True: "outside the limits", False: "within the limits"}
        allowed = f"mean {limits.mean_mcd_us:g} µs; at most {MAX_OVER_PCT:g}% of pairs over {limits.pair_mcd_us:g} µs"
        tally.append(("Limits", f"{limits.name}: {allowed}"))
        tally.append(("Pairs over the limit", f"{figure(study.over_limit_pct)}%; {outcome[study.outside_limits]}"))
    cards = (_pair(capture, row, limits.pair_mcd_us if limits else np.inf, options) for row in study.pairs[:_MAX_PAIRS])
    how = note("The latest sweeps through a 1 kHz high-pass, aligned on the first spike. Brackets hold 95% intervals.")
    return [tag("div", tag("h3", "Jitter"), facts(tally), how, class_="whole lead"), tag("div", *cards)]


def _spontaneous(capture: Capture, unit: int, options: ReportOptions) -> Html:
    m, kind = capture.units[unit].measures, DESCRIPTIONS[capture.units[unit].kind].removeprefix("a ")
    firing = counted(len(capture.trains[unit]), "discharge")
    firing += f" at {figure(m['median_rate_hz'], 1)} Hz" if m.get("median_rate_hz") else ""
    size = f", {figure(m.get('amplitude'))} {size_unit(capture)}"
    return _card(capture, unit, _drawing(capture, unit, options), tag("b", kind), size, Html("<br>"), firing)


def _rest(capture: Capture, muscle: Muscle, options: ReportOptions) -> list[Html]:
    trains, rest_s = sorted(muscle.spontaneous, key=lambda unit: -len(capture.trains[unit])), muscle.figures["rest_s"]
    if trains:
        rest = f"{rest_s:.0f} s were recorded at rest" if rest_s else "Rest itself was not examined"
        text = f"{counted(len(trains), 'train')} found. {rest}."
    else:
        text = f"None found in {rest_s:.0f} s at rest." if rest_s else "Not examined: no rest was recorded as such."
    cards = (_spontaneous(capture, unit, options) for unit in trains[:_MAX_SPONTANEOUS])
    return [tag("div", tag("h3", "Spontaneous activity"), note(text), *cards, class_="whole")]


def _effort(capture: Capture, muscle: Muscle) -> list[Html]:
    text, figures = "Strong effort: not examined.", muscle.figures
    if muscle.strong:
        envelope = f"{figure(figures['envelope'])} {size_unit(capture)}"
        text = f"Strong effort, {figures['strong_s']:.0f} s: {strong_effort(muscle)}, with an envelope of {envelope}."
    if figures["tremor_hz"]:
        text += f" Units fired together at {figures['tremor_hz']:.1f} Hz, as in a tremor or clonus."
    if onsets := [second.recruitment_hz for second in muscle.activity if second.recruitment_hz]:
        text += f" When a further unit started, the fastest fired at a median of {np.median(onsets):.1f} Hz"
        text += f" ({counted(len(onsets), 'time')})."
    if faulty := sum(bool(second.fault) for second in muscle.activity):
        text += f" {faulty} s of noise, clipping, flat signal or stimulation are left out."
    points = [(s.turns_per_s, s.amplitude_per_turn) for s in muscle.strong if s.turns_per_s and s.amplitude_per_turn]
    cloud = [charts.cloud(points[:600])] if points else []
    return [tag("div", tag("h3", "Effort and recruitment"), note(text), *cloud, class_="whole")]


def _trace(capture: Capture, saved: Edit, options: ReportOptions) -> Html:
    start, end = (round(saved[edge] * capture.info.rate_hz) for edge in ("start_s", "end_s"))
    caption = f"At {clock(saved['start_s'])}" + f": {saved['name']}" * bool(saved["name"])
    try:
        signal = conditioned(capture.source, capture.info, start, max(end, start + 2))[:, 0]
    except UserError:
        return note(f"{caption}. Its signal is no longer at hand.")
    drawing = charts.trace(signal, saved["end_s"] - saved["start_s"], size_unit(capture), options.negative_up)
    return tag("div", caption, drawing, class_="whole")


def traces_of(capture: Capture, muscle: Muscle) -> list[Edit]:
    return [t for t in capture.traces if any(a <= (t["start_s"] + t["end_s"]) / 2 < b for a, b in muscle.spans)]


def saved_traces(capture: Capture, traces: list[Edit], options: ReportOptions) -> list[Html]:
    return [tag("h3", "Saved traces"), *(_trace(capture, saved, options) for saved in traces)] if traces else []


def pages(capture: Capture, muscle: Muscle, options: ReportOptions) -> Html:
    return tag(
        "section",
        tag("h2", title_of(muscle)),
        *_rest(capture, muscle, options),
        *_potentials(capture, muscle, options),
        *_effort(capture, muscle),
        *_jitter(capture, muscle, options),
        *saved_traces(capture, traces_of(capture, muscle), options),
        class_="page",
    )
