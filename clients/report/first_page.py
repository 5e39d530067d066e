"""Page 1 of a needle exam: the table that clinicians know, the measures, and the examiner's impression."""

from ...dsp.clinical.at_rest import AT_REST, GRADED, NOT_EXAMINED, finding_of
from ...dsp.clinical.limits import sources_of
from ...dsp.clinical.muscles import TARGET_POTENTIALS, Muscle, figure_of
from ..curation.capture import Capture
from ..curation.documents import Impression
from ..labels import figure, shown, title_of
from .blocks import Block, Heading, LineBreak, Loose, Signing, Span, Table, flagged, note, table
from .options import ReportOptions
from .stimulation import stimulation_summary
from .units import size_unit

EDITED = "*"
_MEANS = ("duration_ms", "simple_duration_ms", "amplitude", "size_index", "polyphasic_pct")


def strong_effort(muscle: Muscle) -> str:
    figures = muscle.figures
    if not figures["strong_s"]:
        return NOT_EXAMINED
    if not figures["amplitude_per_turn"]:
        return "no turns of 100 µV" if figures["turns_per_s"] == 0 else "not calibrated"
    return f"{figure(figures['turns_per_s'])} turns/s of {figure(figures['amplitude_per_turn'])} µV"


def _graded_cell(muscle: Muscle, name: str) -> Loose:
    """The examiner's grade, over what the analysis says."""
    found = finding_of(muscle, name) if name in AT_REST else strong_effort(muscle) if name == "interference" else ""
    if grade := muscle.grades.get(name):
        return [Span(grade, "bold"), LineBreak(), Span(found, "small")] if found else Span(grade, "bold")
    return Span(found or "not graded", "small")


def _graded(muscles: list[Muscle]) -> Table:
    rows = (
        [
            Span(title_of(muscle), "bold"),
            muscle.figures["nerve"] or "–",
            muscle.figures["root"] or "–",
            *(_graded_cell(muscle, name) for name in GRADED),
        ]
        for muscle in muscles
    )
    return table(["Muscle", "Nerve", "Root", *GRADED.values()], rows, "graded")


def _measured_row(capture: Capture, muscle: Muscle) -> list[Loose]:
    def mean(name: str) -> Span:
        value, sd = figure_of(muscle.figures, name), figure_of(muscle.figures, f"{name}_sd")
        return flagged(shown(name, value) + f" ± {shown(name, sd)}" * (sd is not None), muscle.flags.get(name))

    title = Span(title_of(muscle) + EDITED * bool(capture.edited.intersection(muscle.units)), "bold")
    potentials = muscle.figures["potentials"] if muscle.studied else NOT_EXAMINED
    pairs = muscle.figures["pairs"] if muscle.studied or muscle.study.pairs else NOT_EXAMINED
    return [title, potentials, *map(mean, _MEANS), pairs, mean("mcd_us")]


def _limits(muscles: list[Muscle]) -> str:
    known = [f"{title_of(muscle)}: {sources_of(muscle.limits)}." for muscle in muscles if muscle.limits]
    if not known:
        return "No limits have been entered, so no figure is marked as outside them."
    return f"▲ ▼ outside the limits. {' '.join(known)}" + " The other muscles have none." * (len(known) < len(muscles))


def first_page(capture: Capture, muscles: list[Muscle], options: ReportOptions) -> list[Block]:
    columns = ["Muscle", "Potentials", "Duration ms", "Simple ones ms", f"Amplitude {size_unit(capture)}", "Size index"]
    edited = f" {EDITED} edited by the examiner." * bool(capture.edited)
    impression = (None if options.anonymous else Impression.load(capture.folder)) or Impression()
    return [
        Heading("Needle examination"),
        _graded(muscles),
        note("Grades in bold are the examiner's. Small print is the automatic analysis."),
        Heading("Motor unit potentials and jitter"),
        table([*columns, "Polyphasic %", "Pairs", "MCD µs"], (_measured_row(capture, muscle) for muscle in muscles)),
        note(f"Mean ± SD. A study takes {TARGET_POTENTIALS} potentials or pairs. Simple: at most four phases.{edited}"),
        note(_limits(muscles)),
        *stimulation_summary(capture, muscles),
        Heading("The examiner's impression"),
        Signing(impression.text.splitlines(), impression.examiner),
    ]
