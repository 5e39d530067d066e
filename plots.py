"""The usual figures of a result or a capture. Each draws on `axes`, or on a new figure, and returns the axes."""

from .clients.api.plots import firing_rates, raster, smoothed_rate, sweeps, templates

__all__ = ["firing_rates", "raster", "smoothed_rate", "sweeps", "templates"]
