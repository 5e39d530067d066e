"""A capture's report, as one HTML page or as PDF."""

from .options import ReportOptions
from .render import is_a_report, render_pdf, render_report

__all__ = ["ReportOptions", "is_a_report", "render_pdf", "render_report"]
