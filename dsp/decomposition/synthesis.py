"""Fitted discharges as waveforms again, to take out of a signal or put back."""

import numpy as np

from ..arrays import F32, Record, Records
from ..kernels import add_scaled, inner_kernel, kernel
from .fit import locate
from .model import PHASES, Model


@inner_kernel
def add_spike(model: Model, signal: F32, spike: Record, origin: int, sign: float) -> None:
    template = model.templates[spike["template"]]
    start, rows = locate(model, spike["template"], spike["lag"] - origin * PHASES)
    add_scaled(signal, start, model.basis, rows, template["size"], sign)
    for m in range(template["modes"]):
        row = rows + (m + 1) * model.basis.shape[3]
        add_scaled(signal, start, model.basis, row, template["size"], sign * spike["weights"][m])


@kernel
def add_spikes(model: Model, signal: F32, origin: int, spikes: Records) -> None:
    """Put fitted discharges back into the residual that they were taken from."""
    for k in range(len(spikes)):
        add_spike(model, signal, spikes[k], origin, 1.0)


@kernel
def restore_pieces(model: Model, residual: F32, origin: int, spikes: Records, also: Records, reach: int) -> F32:
    """The residual around each discharge, with that discharge and any of `also` put back."""
    pieces = np.zeros((len(spikes), (6 if len(also) else 2) * reach, model.channels), np.float32)
    half = pieces.shape[1] // 2
    for k in range(len(spikes)):
        anchor = int(np.floor(spikes[k]["position"]))
        at = (anchor - reach - origin) * model.channels
        add_scaled(pieces[k], (half - reach) * model.channels, residual, at, 2 * reach * model.channels, 1.0)
        add_spike(model, pieces[k], spikes[k], anchor - half, 1.0)
        for other in also:
            if abs(other["lag"] // PHASES - anchor) < reach:
                add_spike(model, pieces[k], other, anchor - half, 1.0)
    return pieces
