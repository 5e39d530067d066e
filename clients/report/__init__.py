"""A capture as one printable HTML page."""

from importlib import resources
from pathlib import Path

from ..review.capture import Capture
from . import exam, long_term, provenance
from .html import Html, tag

GENERATOR = '<meta name="generator" content="myostream">'
_LONG_S = 600


def render_report(capture: Capture) -> str:
    needle, title = capture.meta["electrode"] == "needle", f"EMG report: {Path(capture.meta['source']).name}"
    sections = [provenance.overview(capture)]
    if not capture.units:
        sections.append(tag("p", "No motor unit was found."))
    else:
        sections.append(exam.clinical_summary(capture))
        if needle:
            sections += [exam.decomposition_summary(capture), exam.jitter_summary(capture)]
        if not needle or capture.meta["duration_s"] > _LONG_S or capture.periods:
            sections.append(long_term.activity_summary(capture))
    sections.append(provenance.details(capture))
    style = resources.files(__name__).joinpath("report.css").read_text("utf-8")
    head = tag(
        "head",
        Html(f'<meta charset="utf-8">{GENERATOR}<meta name="viewport" content="width=device-width">'),
        tag("title", title),
        tag("style", Html(style)),
    )
    return "<!doctype html>\n" + tag("html", head, tag("body", tag("h1", title), *sections), lang="en")
