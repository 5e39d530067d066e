"""From a device's counts to physical units, for the path that every block takes."""

import numpy as np
from numpy.typing import NDArray

from ..arrays import F32, F64
from ..kernels import live_kernel


@live_kernel
def _scale(counts: NDArray[np.int32], scaling: F64) -> F32:
    samples = np.empty(counts.shape, np.float32)
    for c in range(counts.shape[1]):
        zero, gain = scaling[0, c], scaling[1, c]
        for i in range(len(counts)):
            samples[i, c] = (counts[i, c] - zero) / gain
    return samples


def scale_counts(counts: NDArray[np.int32], scaling: F64) -> F32:
    """`scaling` has a row of zeros and one of gains. NumPy would take longer over a short block than classifying it."""
    return _scale(np.array(counts, np.int32, order="C"), scaling)
