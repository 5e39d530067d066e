"""Tracks the harmonics of 50 and 60 Hz, and subtracts them. `preprocessing/mains.py` gives the method."""

import cmath
import math

import numpy as np

from ..arrays import F32, Record, Records
from .compiling import inner_kernel, live_kernel, variable
from .vectors import add_scaled, dot

_FRAME_S = 0.1  # whole cycles of both 50 and 60 Hz
_HARMONICS = 13
ALWAYS_TRACKED = 3  # higher harmonics are tracked only for the stronger family, as 300 Hz is in both
_MAX_OFFSET_HZ = 1.5
SINES = _HARMONICS + ALWAYS_TRACKED
_WAVE, _TURN, _TRACKED, _APPLIED, _ERROR = range(5)
FAMILY = np.dtype(
    [
        ("nominal_hz", "f8"),
        ("hz", "f8"),
        ("phasor", "c16"),
        ("power", "f8"),
        ("tracked", "i8"),
        ("locked", "f8"),  # frames since the family first stood out
        ("amplitude", "c16", _HARMONICS),
        ("applied", "c16", _HARMONICS),
        ("error", "c16", _HARMONICS),
        ("previous", "c16", _HARMONICS),
        ("trend", "c16", _HARMONICS),
        ("variance", "f8", _HARMONICS),
        ("frames", "f8", _HARMONICS),
    ],
    align=True,
)
FRAME = np.dtype([(name, "f8") for name in ("seen", "used", "inside", "size", "usual", "humming", "limit")], align=True)


@inner_kernel
def _update_family(family: Record, scale: float) -> None:
    slip = weight = power = 0.0
    for h in range(family["tracked"]):
        error = family["error"][h] * scale
        family["frames"][h] += 1
        frames = family["frames"][h]
        # Successive errors differ by noise alone, whereas a lagging estimate is common to both.
        change = abs(error - family["previous"][h]) ** 2 / 2 if frames > 2 else abs(error) ** 2
        family["variance"][h] += (change - family["variance"][h]) * max(1 / max(frames - 1, 1), 0.05)
        family["previous"][h] = error
        family["trend"][h] += 0.2 * (error - family["trend"][h])
        variance = family["variance"][h] + 1e-30
        gain = max(1 / frames, 0.015, min(0.7, 0.3 * (abs(family["trend"][h]) ** 2 / variance - 0.4)))
        amplitude = family["amplitude"][h]
        level = abs(amplitude) ** 2
        share = max(0.0, 1 - 5 * variance * max(1 / frames, 0.01) / (level + 1e-30))
        if share > 0 and frames > 1:
            trust = (h + 1) ** 2 * level / variance
            slip += trust * cmath.phase(1 + error / amplitude) / (h + 1) * gain
            weight += trust
        family["amplitude"][h] += gain * error
        family["applied"][h] = family["amplitude"][h] * min(1.0, 2 * share)
        power += abs(family["applied"][h]) ** 2
    family["power"] = power
    if weight > 0:
        family["locked"] += 1
        hz = family["hz"] + max(0.04, min(0.4, 4 / family["locked"])) * slip / weight / (2 * math.pi * _FRAME_S)
        family["hz"] = min(max(hz, family["nominal_hz"] - _MAX_OFFSET_HZ), family["nominal_hz"] + _MAX_OFFSET_HZ)
    else:
        family["locked"] = 0
        family["hz"] += 0.05 * (family["nominal_hz"] - family["hz"])


@inner_kernel
def _end_frame(families: Records, frame: Record, errors: F32, length: int) -> None:
    column = 0
    for family in families:
        for h in range(family["tracked"]):
            family["error"][h] = complex(errors[column], -errors[SINES + column])
            column += 1
    if frame["used"] == length and frame["size"] > 0:
        size, scale = frame["size"] / length, 2 / max(frame["inside"], length / 2)
        frame["usual"] = (
            min(size, 1.01 * frame["usual"])
            if not size < frame["usual"] < np.inf
            else 0.9 * frame["usual"] + 0.1 * size
        )
        # A spasm says little about the hum beneath it. Frames on end that are loud with hum say much.
        hum = 0.0
        for k in range(2 * ALWAYS_TRACKED):
            hum = max(hum, scale * abs(families[k % 2]["error"][k // 2]))
        frame["humming"] = frame["humming"] + 1 if hum > 1.1 * size else 0
        trust = 1.0 if frame["humming"] > 5 else min(1.0, (1.5 * frame["usual"] / size) ** 3)
        for f in range(2):
            _update_family(families[f], scale * trust)
        frame["limit"] = 2 * size
    for f in range(2):
        family = families[f]
        family["tracked"] = _HARMONICS if family["power"] > families[1 - f]["power"] else ALWAYS_TRACKED
        family["phasor"] /= abs(family["phasor"])
        for h in range(family["tracked"], _HARMONICS):
            family["frames"][h] = family["applied"][h] = family["amplitude"][h] = 0
    frame["seen"] = frame["used"] = frame["inside"] = frame["size"] = 0


@inner_kernel
def _start_frame(families: Records, sines: F32, rate_hz: float) -> None:
    """Lay the harmonics of both families side by side, cosines then sines."""
    sines[:] = 0
    column = 0
    for family in families:
        angle = 2 * math.pi * family["hz"] / rate_hz
        turn, wave, step = complex(math.cos(angle), math.sin(angle)), 1 + 0j, 1 + 0j
        for h in range(family["tracked"]):
            wave, step = wave * family["phasor"], step * turn
            values = wave, step, family["amplitude"][h].conjugate(), family["applied"][h].conjugate()
            for row in range(4):
                sines[row, column], sines[row, SINES + column] = values[row].real, values[row].imag
            column += 1
        angle *= round(_FRAME_S * rate_hz)
        family["phasor"] *= complex(math.cos(angle), math.sin(angle))


@inner_kernel
def _cancel_run(block: F32, out: F32, c: int, start: int, end: int, frame: Record, sines: F32) -> None:
    """Samples of one channel that lie within one frame."""
    limit, wave, turn = np.float32(frame["limit"]), sines[_WAVE], sines[_TURN]
    used, inside, size = frame["used"], frame["inside"], frame["size"]
    for i in range(start, end):
        if math.isfinite(block[i, c]):
            out[i, c] = block[i, c] - dot(wave, sines[_APPLIED])
            error = block[i, c] - dot(wave, sines[_TRACKED])
            clipped = min(max(error, -limit), limit)
            used, inside, size = used + 1, inside + (clipped == error), size + min(abs(error), limit + limit)
            add_scaled(sines[_ERROR], wave, clipped)
        for k in range(SINES):
            cosine, sine = wave[k], wave[SINES + k]
            wave[k] = cosine * turn[k] - sine * turn[SINES + k]
            wave[SINES + k] = cosine * turn[SINES + k] + sine * turn[k]
    frame["used"], frame["inside"], frame["size"] = used, inside, size
    frame["seen"] += end - start


@live_kernel
def cancel(block: F32, families: Records, frames: Records, all_sines: F32, rate_hz: float) -> F32:
    out, length = np.zeros_like(block), round(_FRAME_S * rate_hz)
    for c in range(block.shape[1]):
        frame, sines, start = frames[c], all_sines[c], variable(0)
        while start < len(block):
            if frame["seen"] == 0:
                _start_frame(families[c], sines, rate_hz)
            end = min(len(block), start + length - int(frame["seen"]))
            _cancel_run(block, out, c, start, end, frame, sines)
            if frame["seen"] == length:
                _end_frame(families[c], frame, sines[_ERROR], length)
            start = end
    return out
