"""The force, thinned to about 50 values a second, so that the results can hold it."""

import numpy as np

from ..arrays import F32
from ..events import Force

_RATE_HZ = 50


def force_step(rate_hz: float) -> int:
    """The samples whose mean is one value. The first value is of the stream's first samples."""
    return round(rate_hz / _RATE_HZ)


class ForceMeter:
    def __init__(self, rate_hz: float, start: int) -> None:
        self._step, self._position = force_step(rate_hz), start
        self._samples: list[F32] = []  # that are not yet in a value
        self._count = 0
        self._ready: list[Force] = []

    def process(self, samples: F32) -> list[Force]:
        self._samples.append(samples.copy())
        self._count += len(samples)
        if self._count > _RATE_HZ * self._step:
            self._thin()
        ready, self._ready = self._ready, []
        return ready

    def skip(self, samples: int) -> None:
        self._thin()
        self._position, self._samples, self._count = self._position + self._count + samples, [], 0

    def finish(self) -> list[Force]:
        self.skip(0)
        return self.process(np.zeros(0, np.float32))

    def _thin(self) -> None:
        samples, early = np.concatenate([np.zeros(0, np.float32), *self._samples]), -self._position % self._step
        if (values := (len(samples) - early) // self._step) > 0:
            used = early + values * self._step
            means = samples[early:used].reshape(values, -1).mean(axis=1)
            self._ready.append(Force(self._position + early, means))
            self._position, self._samples, self._count = self._position + used, [samples[used:]], len(samples) - used
