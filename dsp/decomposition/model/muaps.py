"""The MUAPs that a unit's template is made from."""

from dataclasses import dataclass, replace

import numpy as np

from ...arrays import F32, F64, I64, middle_row
from ..layout import Layout
from .background import Background
from .delays import delayed
from .template import Template, estimate_template
from .whitening import Whitener


@dataclass(frozen=True, slots=True)
class Muaps:
    """In time order, with their neighbours subtracted, and whitened by the filter for all leads."""

    times: F64
    windows: F32
    weights: F64
    levels: F64
    unseen: I64  # the leads that were off. Their part of a window means nothing

    def __len__(self) -> int:
        return len(self.times)

    def take(self, rows: np.ndarray) -> "Muaps":
        return Muaps(*(getattr(self, name)[rows] for name in self.__slots__))

    def joined(self, other: "Muaps") -> "Muaps":
        both = Muaps(*(np.concatenate([getattr(self, name), getattr(other, name)]) for name in self.__slots__))
        return both.take(both.times.argsort(kind="stable"))

    def moved(self, delay: float) -> "Muaps":
        """The same MUAPs, so much later in their windows."""
        return replace(self, times=self.times - delay, windows=delayed(self.windows, delay))

    def thinned(self, layout: Layout) -> "Muaps":
        return self if len(self) <= layout.parameters.kept_muaps else self.take(kept_rows(self.unseen, layout))

    @property
    def never_seen(self) -> int:
        return int(np.bitwise_and.reduce(self.unseen))

    def completed(self, background: Background) -> "Muaps":
        """What a lead did not show of some is taken to be as it showed the others."""
        if not self.unseen.any():
            return self
        windows = background.whitener().colour(self.windows)
        for channel, seen in enumerate(background.live(self.unseen).T):
            windows[~seen, :, channel] = middle_row(windows[seen, :, channel]) if seen.any() else 0
        return replace(self, windows=background.whitener().whiten(windows))

    def rewhitened(self, old: Whitener, new: Whitener) -> "Muaps":
        """For another filter. Each level changes as the scatter about the usual MUAP does."""
        windows, tiny = new.whiten(old.colour(self.windows)), np.finfo(np.float32).tiny
        scatter = [
            ((each - middle_row(each) * (len(self) > 1)) ** 2).sum(axis=(1, 2)) for each in (windows, self.windows)
        ]
        return replace(self, windows=windows, levels=self.levels * (scatter[0] + tiny) / (scatter[1] + tiny))

    def template(self, background: Background, layout: Layout, off: int = 0) -> Template:
        """As the signal shows it while some leads are `off`."""
        muaps = self.thinned(layout).completed(background)
        windows = background.whitener(off).whiten(background.whitener().colour(muaps.windows)) if off else muaps.windows
        return estimate_template(
            windows, muaps.weights, muaps.levels, max(1, layout.channels - off.bit_count()), layout
        )


def kept_rows(unseen: I64, layout: Layout) -> I64:
    """Which of some MUAPs are kept: the latest, and some from all the time before them that the most leads showed."""
    count, kept, recent = len(unseen), layout.parameters.kept_muaps, layout.parameters.recent_muaps
    if count <= kept:
        return np.arange(count)
    older = np.flatnonzero(unseen[:-recent] == unseen[:-recent].min())
    spread = np.unique(np.arange(kept - recent) * len(older) // (kept - recent))
    return np.append(older[spread], np.arange(count - recent, count))
