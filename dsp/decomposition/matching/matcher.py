"""The workspace of the search, with the units that it knows. Each thread has its own."""

import math
import mmap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._kernels.matching import score_windows
from ..._kernels.records import CELL, MAX_UNITS, PARAMETERS, WORK
from ...arrays import F32, F64, Records
from ..layout import Layout
from ..model.background import Background
from ..model.firing import Firing
from ..model.template import Template
from ..model.unit import Unit


class Model(NamedTuple):
    """The units as they are at one time. It does not change, so another thread may have it."""

    keys: list[int]
    templates: list[Template]
    firings: list[Firing]
    previous: list[float]  # each one's last discharge that keeps its rhythm
    latest: list[float]  # and its last of any kind
    live: int  # channels
    level: float
    least_level: float


def model_of(units: Sequence[Unit], time: float, background: Background, layout: Layout) -> Model:
    off, previous, latest = int(background.leads_off(np.array([time]))[0]), [], []
    for unit in units:
        count = int(unit.train.searchsorted(time))
        latest.append(float(unit.train[count - 1]) if count else -math.inf)
        while count and not unit.discharges[count - 1]["in_rhythm"]:
            count -= 1
        previous.append(float(unit.train[count - 1]) if count else -math.inf)
    return Model(
        [unit.key for unit in units],
        [unit.template_with(off, background, layout) for unit in units],
        [unit.firing for unit in units],
        previous,
        latest,
        max(1, layout.channels - off.bit_count()),
        float(background.level_at(np.array([time]))[0]),
        background.least_level,
    )


class Matcher:
    def __init__(self, layout: Layout) -> None:
        self._layout, parameters = layout, layout.parameters
        # Most of it is never written. A mapping takes only the pages that are, where NumPy would ask for huge ones.
        self.works: Records = np.frombuffer(mmap.mmap(-1, WORK.itemsize, access=mmap.ACCESS_COPY), WORK)
        self.work = work = self.works[0]
        self.trains, self._shapes = work["trains"], work["shapes"]
        self._templates = work["templates"].view(np.uint8).reshape(MAX_UNITS + 1, -1)  # bytes are copied far faster
        self._loaded: dict[int, Template] = {}
        work["parameters"] = tuple(getattr(parameters, name) for name in PARAMETERS.names or ())
        work["channels"], work["core"] = layout.channels, layout.core
        work["refractory"], work["doublet"] = layout.ms(parameters.refractory_ms), layout.ms(parameters.doublet_ms)
        work["slow_idi"] = layout.samples(parameters.slow_idi_s)
        work["level_step"] = math.exp(CELL * CELL / layout.samples(parameters.level_s))

    def _load_template(self, row: int, template: Template) -> None:
        if self._loaded.get(row) is not template:
            self._loaded[row], self._templates[row] = template, template.row.view(np.uint8)
            for wave, shapes in enumerate(template.shapes):
                self._shapes[row, wave, :, : shapes.shape[1]] = shapes

    def load(self, model: Model) -> None:
        layout, work, count = self._layout, self.work, len(model.keys)
        for row, template in enumerate(model.templates):
            self._load_template(row, template)
        trains = self.trains[:count]
        trains["key"], trains["previous"], trains["latest"] = model.keys, model.previous, model.latest
        trains["following"] = trains["soonest"] = np.inf
        for name in ("mean_idi", "log_density", "log_tail") if count else ():
            trains[name] = [getattr(firing, name) for firing in model.firings]
        work["units"], work["spent"], work["freedom"] = count, 0, 2 * CELL * model.live
        work["level"], work["least_level"] = model.level, model.least_level

        def cells(*samples: int) -> int:
            return 1 + max(0, layout.core // 2, *samples) // CELL

        work["left"] = cells(*(layout.half - template.low + template.leeway for template in model.templates))
        work["right"] = cells(*(template.high - layout.half + template.leeway for template in model.templates))
        work["link"] = cells(*(layout.half - template.loud[0] - layout.core for template in model.templates))
        lengths = (template.loud[1] - template.loud[0] for template in model.templates)
        work["longest"], work["guard"] = layout.segment, cells(layout.ms(layout.parameters.guard_ms), *lengths)

    def _padded(self, windows: F32) -> F32:
        padded = np.zeros((len(windows), self._layout.length + 4 * CELL, self._layout.channels), np.float32)
        padded[:, 2 * CELL : -2 * CELL] = windows
        return padded.reshape(len(windows), padded.shape[1] * padded.shape[2])

    def score(self, template: Template | None, windows: F32, wholes: F32, levels: F64, live: int) -> F64:
        """The log likelihood of each window as it is or, if that is more, as one MUAP of a template.

        `wholes` are the same windows with nothing subtracted.
        """
        if template:
            self._load_template(MAX_UNITS, template)
        self.work["freedom"] = 2 * CELL * live
        return score_windows(self.works, self._padded(windows), self._padded(wholes), levels, template is not None)
