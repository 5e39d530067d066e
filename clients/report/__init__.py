"""A capture as one printable HTML page, or as PDF."""

import logging
from importlib import resources
from pathlib import Path

from ...drivers.source import UserError
from ..review.capture import Capture
from . import exam, long_term, muscles, provenance
from .html import Html, tag
from .options import ReportOptions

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


def render_report(capture: Capture, options: ReportOptions | None = None) -> str:
    options, needle = options or ReportOptions(), capture.meta["electrode"] == "needle"
    patient = None if options.anonymous else capture.patient
    name = patient.id if patient else "" if options.anonymous else Path(capture.meta["source"]).name
    title = f"EMG report: {name}" if name else "EMG report"
    sections = [provenance.overview(capture, patient)]
    if needle:
        found = capture.muscles()
        sections += [
            muscles.first_page(capture, found),
            *(muscles.pages(capture, m, options) for m in found if m.units or m.activity),
        ]
    if not capture.units:
        sections.append(tag("p", "No motor unit was found."))
    else:
        if options.full or not needle or any(unit.macro for unit in capture.units.values()):
            sections.append(exam.clinical_summary(capture, options))
        if options.full and needle:
            sections += [exam.decomposition_summary(capture), exam.jitter_summary(capture, options)]
        if not needle or capture.periods or (capture.meta["duration_s"] > _LONG_S and options.full):
            sections.append(long_term.activity_summary(capture))
    sections.append(provenance.details(capture, options))
    style = resources.files(__name__).joinpath("report.css").read_text("utf-8")
    head = tag(
        "head",
        Html(f'<meta charset="utf-8">{GENERATOR}<meta name="viewport" content="width=device-width">'),
        tag("title", title),
        tag("style", Html(style)),
    )
    return "<!doctype html>\n" + tag("html", head, tag("body", tag("h1", title), *sections), lang="en")
