"""Tidy tables of a result or a capture. Each maps a column's name to its values, so `pandas.DataFrame` takes it."""

from .clients.api.tidy import discharges, pairs, ramps, study, templates, units

__all__ = ["discharges", "pairs", "ramps", "study", "templates", "units"]
