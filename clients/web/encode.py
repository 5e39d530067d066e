"""Results as JSON for the page."""

import dataclasses
import json
import math
from typing import Any

import numpy as np

from ...daemon.codec import fields_of


def plain(value: Any) -> Any:
    """Lists, maps and finite numbers. NaN becomes null, and a signal becomes a list for each column."""
    if isinstance(value, np.ndarray):
        if value.dtype == np.float32:  # four significant digits of the largest value are enough to draw
            largest = float(np.abs(value[np.isfinite(value)]).max(initial=0)) or 1.0
            value = value.astype(np.float64).round(4 - math.ceil(math.log10(largest)))
        value = value.T if value.ndim == 2 else value
        return (
            value.tolist() if np.isfinite(value).all() else np.where(np.isfinite(value), value, np.array(None)).tolist()
        )
    if dataclasses.is_dataclass(value):
        value = fields_of(value)
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(value: Any) -> str:
    return json.dumps(plain(value), separators=(",", ":"))
