"""Page 1 of a needle exam: the table that clinicians know, the measures, and the examiner's impression."""

from ...dsp.clinical.at_rest import AT_REST, GRADED, NOT_EXAMINED, finding_of
from ...dsp.clinical.muscles import TARGET_POTENTIALS, Muscle
from ..curation.capture import Capture
from ..curation.impression import Impression, load_impression
from ..curation.limits import marks_of, sources_of
from ..labels import figure
from .exam import size_unit
from .html import Html, note, table, tag
from .options import ReportOptions

EDITED = "*"


def title_of(muscle: Muscle) -> str:
    name = muscle.muscle.replace("-", " ") or "unnamed muscle"
    return ", ".join(part for part in (name[0].upper() + name[1:], muscle.side) if part)


def marked(text: str, side: int | None) -> Html | str:
    """▲ and ▼ stand for a laboratory's or a publication's limits, and for nothing else."""
    return tag("span", f"{text} {'▲' if side > 0 else '▼'}", class_="outside") if side else text


def strong_effort(muscle: Muscle) -> str:
    figures = muscle.figures
    if not figures["strong_s"]:
        return NOT_EXAMINED
    if not figures["amplitude_per_turn"]:
        return "no turns of 100 µV" if figures["turns_per_s"] == 0 else "not calibrated"
    return f"{figures['turns_per_s']:.0f} turns/s of {figure(figures['amplitude_per_turn'])} µV"


def _graded_cell(muscle: Muscle, name: str) -> Html:
    """The examiner's grade, over what the analysis says."""
    found = finding_of(muscle, name) if name in AT_REST else strong_effort(muscle) if name == "interference" else ""
    grade = muscle.figures.get(name) or ("" if found else "not graded")
    return tag("span", tag("b" if muscle.figures.get(name) else "small", grade), tag("small", found))


def _graded(muscles: list[Muscle]) -> Html:
    rows = (
        [
            tag("b", title_of(muscle)),
            muscle.figures["nerve"] or "–",
            muscle.figures["root"] or "–",
            *(_graded_cell(muscle, name) for name in GRADED),
        ]
        for muscle in muscles
    )
    return table(["Muscle", "Nerve", "Root", *GRADED.values()], rows, "graded")


def _measured_row(capture: Capture, muscle: Muscle) -> list[object]:
    figures, marks = muscle.figures, marks_of(muscle, capture.reference(muscle.muscle))

    def mean(name: str, places: int) -> Html | str:
        sd = figures.get(f"{name}_sd")
        return marked(figure(figures[name], places) + f" ± {figure(sd, places)}" * (sd is not None), marks.get(name))

    return [
        tag("b", title_of(muscle) + EDITED * bool(capture.edited.intersection(muscle.units))),
        figures["potentials"],
        mean("duration_ms", 1),
        mean("simple_duration_ms", 1),
        mean("amplitude", 0),
        mean("size_index", 2),
        mean("polyphasic_pct", 0),
        figures["pairs"],
        mean("mcd_us", 1),
    ]


def _limits(capture: Capture, muscles: list[Muscle]) -> str:
    sources = ((title_of(muscle), sources_of(muscle, capture.reference(muscle.muscle))) for muscle in muscles)
    known = [f"{title}: {source}." for title, source in sources if source]
    if not known:
        return "No limits have been entered, so no figure is marked as outside them."
    return f"▲ ▼ outside the limits. {' '.join(known)}" + " The other muscles have none." * (len(known) < len(muscles))


def _signing(impression: Impression) -> Html:
    lines = (("Examiner", impression.examiner), ("Signature", ""), ("Date", ""))
    return tag(
        "div",
        tag("h2", "The examiner's impression"),
        tag("p", impression.text, class_="impression"),
        tag("div", *(tag("div", tag("p", value), name, class_="signed") for name, value in lines)),
        class_="whole",
    )


def first_page(capture: Capture, muscles: list[Muscle], options: ReportOptions) -> Html:
    size = size_unit(capture)
    columns = ["Muscle", "Potentials", "Duration ms", "Simple ones ms", f"Amplitude {size}", "Size index"]
    measured = table([*columns, "Polyphasic %", "Pairs", "MCD µs"], (_measured_row(capture, m) for m in muscles))
    edited = f" {EDITED} edited by the examiner." * bool(capture.edited)
    return tag(
        "section",
        tag("h2", "Needle examination"),
        _graded(muscles),
        note("Grades in bold are the examiner's. Small print is the automatic analysis."),
        tag("h2", "Motor unit potentials and jitter"),
        measured,
        note(f"Mean ± SD. A study takes {TARGET_POTENTIALS} potentials or pairs. Simple: at most four phases.{edited}"),
        note(_limits(capture, muscles)),
        *[note("Responses to stimulation have their own section, and are in none of these figures.")]
        * bool(capture.responses.stimuli),
        _signing(Impression() if options.anonymous else load_impression(capture.folder)),
    )
