"""A unit is its MUAPs, its template, its discharges and their firing. Times are in samples of the working signal."""

from dataclasses import dataclass, field

import numpy as np

from ..._kernels.records import DISCHARGE
from ...arrays import F64, Records
from ..layout import Layout
from .background import Background
from .firing import Firing
from .muaps import Muaps
from .template import Template

TALLY = 7  # a count of discharges, and the sum of each quality metric over them


@dataclass(slots=True, eq=False)
class Unit:
    key: int
    muaps: Muaps
    template: Template
    firing: Firing
    born: float
    fitted: float  # when its template was made
    seen: int  # discharges that its templates have taken in
    id: int | None = None  # the published number, given once it has proved itself
    expected: int | None = None  # the number of an earlier trial's unit, while its template is that unit's
    match: float | None = None  # how like that unit it is, once it has been recognised
    leader: "Unit | None" = None  # the unit whose satellite it is
    apart_from: set[int] = field(default_factory=set)  # the numbers of units that it has long fired beside
    lone: bool = False  # it was born of one MUAP
    evidence: float = 0.0  # the log odds that its final discharges gave it
    generation: int = 0  # counts the changes that make earlier measures of it void
    tried: dict[str, int] = field(default_factory=dict)  # by move: `seen` when that was last tried
    masked: dict[int, Template] = field(default_factory=dict)  # its template, by the leads that are off

    final: Records = field(default_factory=lambda: np.zeros(0, DISCHARGE))  # the latest, and all not yet judged
    open: Records = field(default_factory=lambda: np.zeros(0, DISCHARGE))  # those that can still change
    discharges: Records = field(default_factory=lambda: np.zeros(0, DISCHARGE))  # those that it remembers, of both
    train: F64 = field(default_factory=lambda: np.zeros(0))  # their times

    judged_until: float = -np.inf
    tally: F64 = field(default_factory=lambda: np.zeros(TALLY))  # of the periods before that
    missed_since: float = 0.0  # discharges probably missed since its last

    def template_with(self, off: int, background: Background, layout: Layout) -> Template:
        """While these leads are off."""
        if off and off not in self.masked:
            self.masked[off] = self.muaps.template(background, layout, off)
        return self.masked[off] if off else self.template

    @property
    def is_artefact(self) -> bool:
        """The spikes of a pop, a movement or a heartbeat can be as sharp as a MUAP, but always come amid a slow wave.

        A unit's come there by chance. So most must, and nearly all of a long train that keeps a rhythm.
        """
        amid = int(np.count_nonzero(self.discharges["in_artefact"]))
        return 2 * amid > len(self.train) * (1 + self.firing.rhythmic * len(self.train) / (len(self.train) + 50))
