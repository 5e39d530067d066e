"""A capture as one printable HTML page, or as PDF."""

import logging
from importlib import resources
from pathlib import Path

from ...errors import UserError
from ..curation.anonymous import anonymous
from ..curation.capture import Capture
from . import day, exam, long_term, muscles, provenance
from .first_page import first_page
from .html import Html, tag
from .options import ReportOptions
from .stimulation import stimulation_sections

__all__ = ["GENERATOR", "PDF_CREATOR", "ReportOptions", "as_pdf", "render_report"]

GENERATOR = '<meta name="generator" content="myostream">'
PDF_CREATOR = b"/Creator (myostream)"
_LONG_S = 600


def as_pdf(page: str) -> bytes:
    try:
        from weasyprint import HTML
    except (ImportError, OSError) as error:
        raise UserError(f"A PDF needs WeasyPrint and the Pango library ({error}). HTML needs neither.") from None
    for name in ("weasyprint", "fontTools"):
        logging.getLogger(name).setLevel(logging.ERROR)
    # Version 1.4 leaves the creator readable, by which a later report knows that it may replace this one.
    return HTML(string=page).write_pdf(pdf_version="1.4") or b""


def _exam(capture: Capture, options: ReportOptions) -> list[Html]:
    found = capture.muscles()
    sections = [first_page(capture, found, options), *day.alarms(capture)]
    sections += [tag("p", "No motor unit was found.")] * (not capture.units)
    sections += [muscles.pages(capture, muscle, options) for muscle in found if muscle.units or muscle.activity]
    if not capture.units:
        return sections
    if options.full or any(unit.macro for unit in capture.units.values()):
        sections.append(exam.clinical_summary(capture, options))
    if options.full:
        sections += [exam.decomposition_summary(capture), exam.jitter_summary(capture, options)]
    if capture.periods or (capture.meta["duration_s"] > _LONG_S and options.full):
        sections += [day.chart_section(capture, options), long_term.activity_summary(capture)]
    return sections


def _day(capture: Capture, options: ReportOptions) -> list[Html]:
    sections = [day.chart_section(capture, options), *day.alarms(capture)]
    if not day.ranked_units(capture):
        sections.append(tag("p", "No motor unit was found."))
    sections += [long_term.activity_summary(capture), *muscles.saved_traces(capture, capture.traces, options)]
    if any(unit.valid and (options.full or unit.macro) for unit in capture.units.values()):
        sections.append(exam.clinical_summary(capture, options))
    return sections


def render_report(capture: Capture, options: ReportOptions | None = None) -> str:
    options, needle = (options or ReportOptions()).turned(capture.negative), capture.meta["electrode"] == "needle"
    capture = anonymous(capture) if options.anonymous else capture
    patient = capture.patient
    # A file's name tells a reader more than its folder's, and a folder's more than a port's.
    origin = capture.folder.resolve() if capture.meta["kind"] == "run" else Path(capture.meta["source"])
    name = patient.id if patient else "" if options.anonymous else origin.name
    title = f"EMG report: {name}" if name else "EMG report"
    sections = [provenance.overview(capture, patient)]
    sections += _exam(capture, options) if needle else _day(capture, options)
    sections += stimulation_sections(capture, options)
    sections.append(provenance.details(capture))
    style = resources.files(__name__).joinpath("report.css").read_text("utf-8")
    head = tag(
        "head",
        Html(f'<meta charset="utf-8">{GENERATOR}<meta name="viewport" content="width=device-width">'),
        tag("title", title),
        tag("style", Html(style)),
    )
    return "<!doctype html>\n" + tag("html", head, tag("body", tag("h1", title), *sections), lang="en")
