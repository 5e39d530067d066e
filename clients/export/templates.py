"""Every unit's template in one array, for formats that want them alike."""

import numpy as np

from ...dsp.events import Waveform
from ..curation.capture import Capture


def stacked_templates(capture: Capture) -> Waveform | None:
    """Its samples are shaped (units, samples, channels). NaN fills what a unit lacks. None if no unit has one."""
    templates = [unit.template for unit in capture.units.values()]
    if not (known := [template for template in templates if template]):
        return None
    longest = max(known, key=lambda template: len(template.samples))
    times_ms = longest.start_ms + 1000 * np.arange(len(longest.samples)) / longest.rate_hz
    stack = np.full((len(templates), len(times_ms), max(each.samples.shape[1] for each in known)), np.nan, np.float32)
    for row, template in enumerate(templates):
        if template:
            own_ms = template.start_ms + 1000 * np.arange(len(template.samples)) / template.rate_hz
            for channel, samples in enumerate(template.samples.T):
                stack[row, :, channel] = np.interp(times_ms, own_ms, samples, np.nan, np.nan)
    return Waveform(stack, longest.rate_hz, longest.start_ms)
