"""A needle exam: a first page with a row a muscle, then at most two pages for each."""

from collections import Counter
from typing import Any

import numpy as np

from ...daemon.capture.muscles import Muscle
from ...dsp.jitter.study import MAX_OVER_PCT
from ...dsp.measures.kinds import DESCRIPTIONS
from ..labels import colour_of, figure
from ..review.capture import Capture
from ..review.limits import marks_of, outliers_of, sources_of
from . import charts
from .exam import label, size_unit
from .html import Html, facts, note, table, tag
from .options import ReportOptions

# These keep a muscle to two pages. The CSV files hold the rest.
_MAX_CARDS, _MAX_PAIRS, _MAX_SPONTANEOUS = 42, 40, 10
_EDITED = "*"


def _title(muscle: Muscle) -> str:
    return ", ".join(part for part in (muscle.muscle or "Unnamed muscle", muscle.side) if part)


def _marked(text: str, side: int | None) -> Html | str:
    return tag("span", f"{text} {'▲' if side > 0 else '▼'}", class_="outside") if side else text


def _mean_and_sd(muscle: Muscle, name: str, places: int) -> str:
    mean, sd = muscle.figures[name], muscle.figures[f"{name}_sd"]
    return figure(mean, places) + (f" ± {figure(sd, places)}" if sd is not None else "")


def _at_rest(muscle: Muscle) -> str:
    kinds, grade = muscle.figures["spontaneous"].replace("_", " ").replace("+", ", "), muscle.figures["grade"]
    return (
        "; ".join(filter(None, (kinds, "" if grade is None else f"examiner's grade {grade}{'+' * bool(grade)}"))) or "–"
    )


def first_page(capture: Capture, muscles: list[Muscle]) -> Html:
    rows, sources, size = [], [], size_unit(capture)
    for muscle in muscles:
        reference, figures = capture.reference(muscle.muscle), muscle.figures
        marks, edited = marks_of(muscle, reference), capture.edited.intersection(muscle.units)
        turns = (
            figures["turns_per_s"] and f"{figure(figures['turns_per_s'])}/s, {figure(figures['amplitude_per_turn'])} µV"
        )
        rows.append(
            [
                tag("b", _title(muscle) + _EDITED * bool(edited)),
                _at_rest(muscle),
                figures["potentials"],
                *(
                    _marked(_mean_and_sd(muscle, n, p), marks.get(n))
                    for n, p in (("duration_ms", 1), ("amplitude", 0), ("size_index", 2))
                ),
                _marked(figure(figures["polyphasic_pct"]), marks.get("polyphasic_pct")),
                figures["pairs"],
                _marked(figure(figures["mcd_us"], 1), marks.get("mcd_us")),
                turns or "–",
            ]
        )
        sources.append(f"{_title(muscle)}: {sources_of(muscle, reference) or 'none'}.")
    columns = ["Muscle", "Spontaneous", "Potentials", "Duration ms", f"Amplitude {size}", "Size index", "Poly. %"]
    return tag(
        "section",
        tag("h2", "Results"),
        table([*columns, "Pairs", "MCD µs", "Turns, strong effort"], rows),
        note(f"Mean ± SD. A study takes 20 potentials or pairs. ▲ ▼ outside the limits. {_EDITED} edited."),
        note(f"Limits. {' '.join(sources)}"),
    )


def _card(capture: Capture, unit: int, scale: float, outside: dict[str, int], options: ReportOptions) -> Html:
    update, m = capture.units[unit], capture.measures(unit)
    assert update.template is not None
    size, markers = size_unit(capture), (m["onset_ms"], m["end_ms"])
    scale = scale if m["amplitude"] <= 1.05 * scale else m["amplitude"]
    return tag(
        "div",
        label(capture, unit),
        f"{_EDITED * (unit in capture.edited)} site {update.site}, {figure(m['rate_hz'])} Hz",
        charts.waves(update.template, (-14, 18), colour_of(unit), size, markers, 112, options.negative_up, scale),
        _marked(f"{figure(m['duration_ms'], 1)} ms", outside.get("duration_ms")),
        ", ",
        _marked(f"{figure(m['amplitude'])} {size}", outside.get("amplitude")),
        Html("<br>"),
        _marked(f"SI {figure(m['size_index'], 1)}", outside.get("size_index")),
        f", {m['phases']} ph, {m['turns']} turns" + f", {m.get('satellites')} sat" * bool(m.get("satellites")),
        class_="card",
    )


def _potentials(capture: Capture, muscle: Muscle, options: ReportOptions) -> list[Html]:
    reference, figures = capture.reference(muscle.muscle), muscle.figures
    outliers = outliers_of(muscle, capture.units, reference)
    shown = sorted(sorted(muscle.counted, key=lambda unit: unit not in outliers)[:_MAX_CARDS])
    scale = float(np.quantile([capture.units[unit].measures["amplitude"] for unit in shown], 0.85)) if shown else 1.0
    far = "too far from the needle", "already counted", "no duration"
    reasons = Counter(next((r for r in far if why.startswith(r)), "not valid") for why in muscle.left_out.values())
    beyond = "the limits for one potential" if reference else "the range of this muscle's others"
    text = (
        f"{len(muscle.counted)} counted from {figures['sites']} sites"
        + f", {len(shown)} shown" * (len(shown) < len(muscle.counted))
        + f"; {len(outliers)} outside {beyond}. "
        + f"Left out: {', '.join(f'{count} {why}' for why, count in reasons.items())}. " * bool(reasons)
        + f"Near-fibre jiggle {figure(figures['nf_jiggle_pct'])}% and segment jitter "
        + f"{figure(figures['nf_segment_jitter_us'])} µs, which have no limits. {options.upward} "
        + "All share one scale, but for the largest."
    )
    cards = (_card(capture, unit, scale, outliers.get(unit, {}), options) for unit in shown)
    return [tag("h3", "Motor unit potentials"), note(text), tag("div", *cards)]


def _jitter(capture: Capture, muscle: Muscle) -> list[Html]:
    study, limits = muscle.study, muscle.study.limits
    if not study.pairs:
        return [tag("h3", "Jitter"), note("No fibre pair could be measured.")]
    mean = f"mean MCD {figure(study.mean_mcd_us, 1)} µs; {figure(study.blocking_pct)}% block"
    tally = [("Pairs counted", f"{study.counted} of {study.target}; {mean}")]
    if limits:
        outcome = {None: "too few pairs to compare", True: "outside the limits", False: "within the limits"}
        allowed = f"mean {limits.mean_mcd_us:g} µs; at most {MAX_OVER_PCT:g}% of pairs over {limits.pair_mcd_us:g} µs"
        tally.append(("Limits", f"{limits.name}: {allowed}"))
        tally.append(("Pairs over the limit", f"{figure(study.over_limit_pct)}%; {outcome[study.outside_limits]}"))
    rows: list[list[Any]] = []
    for row in study.pairs[:_MAX_PAIRS]:
        if whole := row.pair.whole:
            over = limits is not None and not row.excluded and whole.mcd_us > limits.pair_mcd_us
            mcd = _marked(f"{whole.mcd_us:.0f} ({whole.mcd_low_us:.0f} to {whole.mcd_high_us:.0f})", over)
            unit = f"{row.unit}{_EDITED * (row.unit in capture.edited)}"
            rows.append([unit, figure(row.pair.ipi_us), whole.n, mcd, figure(whole.blocking_pct), row.excluded[:15]])
    columns, half = ["Unit", "IPI µs", "n", "MCD µs (95%)", "Block %", "Left out"], (len(rows) + 1) // 2
    halves = (tag("div", table(columns, part), class_="half") for part in (rows[:half], rows[half:]) if part)
    return [tag("div", tag("h3", "Jitter"), facts(tally), tag("div", *halves), class_="whole")]


def _rest_and_effort(capture: Capture, muscle: Muscle) -> list[Html]:
    trains = muscle.spontaneous
    rows = [
        [
            DESCRIPTIONS[capture.units[unit].kind].removeprefix("a "),
            capture.units[unit].site,
            figure(m.get("amplitude")),
            figure(m.get("median_rate_hz"), 1),
            figure(m.get("lasted_s"), 1),
        ]
        for unit in sorted(trains, key=lambda unit: -len(capture.trains[unit]))[:_MAX_SPONTANEOUS]
        for m in [capture.units[unit].measures]
    ]
    rest = [
        tag("h3", "Spontaneous activity"),
        note(f"{len(trains)} trains: {_at_rest(muscle)}." if trains else f"None found. {_at_rest(muscle).strip('–')}"),
    ]
    rest += [table(["Kind", "Site", size_unit(capture), "Hz", "Lasted s"], rows)] * bool(rows)
    points = [(s.turns_per_s, s.amplitude_per_turn) for s in muscle.activity if s.turns_per_s and s.amplitude_per_turn]
    strong = sum(second.effort == "strong" for second in muscle.activity)
    onsets = [second.recruitment_hz for second in muscle.activity if second.recruitment_hz]
    text = (
        f"{strong} s too strong to decompose"
        + f", with an envelope of {figure(muscle.figures['envelope'])} {size_unit(capture)}" * bool(strong)
    )
    text += (
        f". A further unit started at a median of {np.median(onsets):.1f} Hz ({len(onsets)} times)." if onsets else "."
    )
    effort = [tag("h3", "Effort and recruitment"), note(text), *([charts.cloud(points[:600])] if points else [])]
    return [tag("div", tag("div", *rest, class_="half"), tag("div", *effort, class_="half"))]


def pages(capture: Capture, muscle: Muscle, options: ReportOptions) -> Html:
    parts = *_potentials(capture, muscle, options), *_rest_and_effort(capture, muscle), *_jitter(capture, muscle)
    return tag("section", tag("h2", _title(muscle)), *parts, class_="page")
