"""Live motor unit decomposition and jitter estimation for EMG."""

__version__ = "0.1.0"
