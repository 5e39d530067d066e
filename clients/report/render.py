"""The report's sections in order, and its two forms."""

from pathlib import Path

import jinja2
import matplotlib
import msgspec

from ...dsp.text import printable
from ...errors import UserError
from ..curation.anonymous import Anonymous
from ..curation.capture import Capture
from . import charts, day, long_term, muscles, provenance, units
from .blocks import Block, Report, paragraph
from .first_page import first_page
from .force import force_section
from .options import ReportOptions
from .stimulation import stimulation_sections, stimulation_summary

_TEMPLATES = Path(__file__).with_name("templates")
_PDF_MARK = "myostream-report"
_LONG_S = 600


def _exam(capture: Capture, options: ReportOptions) -> list[Block]:
    found = capture.muscles()
    blocks = [*first_page(capture, found, options), *day.alarms(capture)]
    blocks += [
        block for each in found if each.units or each.activity for block in muscles.pages(capture, each, options)
    ]
    if not capture.units:
        return blocks
    if options.full or any(unit.macro for unit in capture.units.values()):
        blocks += units.clinical_summary(capture, options)
    blocks += force_section(capture)
    if options.full:
        blocks += [*units.decomposition_summary(capture), *units.jitter_summary(capture, options)]
    if capture.periods or (capture.meta["duration_s"] > _LONG_S and options.full):
        blocks += [*day.chart_section(capture, options), *long_term.activity_summary(capture, options)]
    return blocks


def _day(capture: Capture, options: ReportOptions) -> list[Block]:
    blocks = [
        *stimulation_summary(capture, capture.muscles()),
        *day.chart_section(capture, options),
        *force_section(capture),
        *day.alarms(capture),
    ]
    if not day.ranked_units(capture):
        blocks.append(paragraph("No motor unit was found."))
    blocks += [*long_term.activity_summary(capture, options), *muscles.saved_traces(capture, capture.traces, options)]
    if any(unit.valid and (options.full or unit.macro) for unit in capture.units.values()):
        blocks += units.clinical_summary(capture, options)
    return blocks


def _report(capture: Capture, options: ReportOptions | None) -> Report:
    options = (options or ReportOptions()).turned(capture.negative)
    capture = Anonymous(capture) if options.anonymous else capture
    # A file's name tells a reader more than its folder's, and a folder's more than a port's.
    origin = capture.folder.resolve() if capture.meta["kind"] == "run" else Path(capture.meta["source"])
    name = capture.patient.id if capture.patient else "" if options.anonymous else printable(origin.name)
    with charts.style():
        blocks = provenance.overview(capture)
        blocks += _exam(capture, options) if capture.needle else _day(capture, options)
        blocks += [*stimulation_sections(capture, options), *provenance.details(capture)]
    return Report(f"EMG report: {name}" if name else "EMG report", blocks)


def render_report(capture: Capture, options: ReportOptions | None = None) -> str:
    templates = jinja2.Environment(loader=jinja2.FileSystemLoader(_TEMPLATES), autoescape=True)
    return templates.get_template("report.html").render(msgspec.to_builtins(_report(capture, options)))


def render_pdf(capture: Capture, options: ReportOptions | None = None) -> bytes:
    try:
        import typst
    except ImportError as error:  # it is compiled code, and an exam must not depend on it
        raise UserError(f"No PDF can be made here, as Typst does not load: {error}. Ask for an .html report.") from None
    inputs = {"report": msgspec.json.encode(_report(capture, options)).decode(), "mark": _PDF_MARK}
    fonts = Path(matplotlib.get_data_path()) / "fonts/ttf"  # the charts' own, which is there on every system
    pdf = typst.compile(str(_TEMPLATES / "report.typ"), font_paths=[str(fonts)], sys_inputs=inputs)
    assert isinstance(pdf, bytes)
    return pdf


def is_a_report(path: Path) -> bool:
    """Of this or an earlier release. Only such a file may be replaced."""
    with path.open("rb") as file:
        start = file.read(1 << 26)
    if start.startswith(b"%PDF"):
        return _PDF_MARK.encode() in start or b"/Creator (myostream)" in start
    return b'<meta name="generator" content="myostream">' in start[:500]
