"""The compound response to one stimulus, and the decrement of a train of them."""

from typing import NamedTuple

import numpy as np

from ..arrays import F32, F64, median, runs
from .edges import PULSE_S, slope_step

RESPONSE_S = 0.06  # long enough for a reflex
BASELINE_S = 0.005  # of a sweep, before its stimulus
DIRECT_S = 0.02  # a later response has been through the spinal cord
_REFLEX_S = 0.028  # from when one may follow an M-wave, and is no part of it
LEAST_STIMULI = 4  # for a decrement
_LEAST_RISE_MS = 1.0  # peak to peak at the steepest slope. A fibre's spike takes a quarter of it
_SLOPE_S = 0.0003
_DEPARTED, _ONSET = 0.05, 0.05  # of the range, and of the steepest slope
_CLEAR = 5.0  # times the baseline's range
_TAIL_S = (0.001, 0.03)  # the time constants that an electrode's discharge may have
_GONE = 0.02  # of a tail
_LASTS_S = 0.025  # from its onset
_MAIN_PHASE = 0.75  # of the largest peak. Off the end plate, a smaller positive phase may come first
_FLAT_S = 0.0006
_UNEVEN = 0.12  # of the largest response: ups and downs beyond one fall and one rise
_SUDDEN = 0.08  # by which a later step exceeds the first, which is a failing end plate's largest
_LIKE_SHAPE = 0.9

ERRATIC = "erratic: the responses change in size or shape as when the limb or an electrode moves"
CLIPPED = "the responses are clipped: lower the gain"
MISSING = "a stimulus had no clear response"


class Tail(NamedTuple):
    """What a train's first response says of the artefact, which is the same throughout."""

    onset: int  # samples from the sweep's start
    constant: float  # of its decay, in samples
    # In a quick train, only the first has a baseline that is free of the response before:
    level: float
    noise: float  # its range


class Response(NamedTuple):
    latency_ms: float
    amplitude: float  # peak to peak
    area: float  # of all phases, times ms
    negative_amplitude: float  # from the baseline to the negative peak
    negative_area: float  # of that phase
    negative: int  # the sign of its samples
    wave: F32  # the sweep, with the baseline and the tail taken out
    clipped: bool


def _slopes(wave: F32, rate_hz: float) -> F64:
    """A sample's slope is that of the moment after it."""
    step = max(1, round(_SLOPE_S * rate_hz))
    return (wave[step:] - wave[:-step]).astype(np.float64) / step


def is_compound(wave: F32, rate_hz: float) -> bool:
    """Whether it is as slow as a whole muscle's response."""
    step = slope_step(rate_hz)
    steepest = np.abs(wave[step:] - wave[:-step]).max() / step
    return bool(np.ptp(wave) > _LEAST_RISE_MS * steepest * rate_hz / 1000)


def _free_from(rate_hz: float) -> int:
    return round(BASELINE_S * rate_hz) + max(3, round(PULSE_S * rate_hz))


def _onset(wave: F32, rate_hz: float) -> int:
    """The foot of the first wave that the tail cannot explain. A tail's slope lies between its first and none."""
    free = _free_from(rate_hz)
    slopes = _slopes(wave[free:], rate_hz)
    decay = -np.sign(wave[free]) * min(abs(slopes[0]), abs(wave[free]) / (_TAIL_S[0] * rate_hz))
    beyond = slopes - np.clip(slopes, min(0, decay), max(0, decay))
    departure = np.cumsum(beyond)  # in which the amplifier's ringing comes to nothing
    onset = int(np.argmax(np.abs(departure) > _DEPARTED * np.ptp(departure)))
    while onset and beyond[onset - 1] * np.sign(departure[onset]) > _ONSET * np.abs(beyond).max():
        onset -= 1
    return free + onset


def _levelled(sweep: F32, rate_hz: float) -> tuple[F32, float]:
    """The sweep less its baseline, and the baseline's range."""
    baseline = sweep[: max(2, round((BASELINE_S - PULSE_S) * rate_hz))]
    return sweep - np.float32(median(baseline)), float(np.ptp(baseline))


def _decay_between(wave: F32, first: int, last: int) -> float:
    """The time constant in samples."""
    if last <= first or not wave[first]:
        return np.inf
    return (first - last) / np.log(np.clip(wave[last] / wave[first], _GONE, 0.999))


def find_tail(sweep: F32, rate_hz: float) -> Tail:
    (wave, noise), free = _levelled(sweep, rate_hz), _free_from(rate_hz)
    onset = _onset(wave, rate_hz)
    after = min(len(wave) - 1, onset + round(_LASTS_S * rate_hz))
    # It shows before the response and after it. Where there is too little of either, the slower guess is the wrong one.
    constant = min(_decay_between(wave, free, onset), _decay_between(wave, onset, after))
    return Tail(onset, float(np.clip(constant, *np.multiply(_TAIL_S, rate_hz))), float(sweep[0] - wave[0]), noise)


def _negative_phase(wave: F32, negative: int) -> tuple[int, F32]:
    """Its sign and its sizes. The samples may be either way up, so it is known as the first large phase."""
    negative = negative or int(np.sign(wave[np.argmax(np.abs(wave) >= _MAIN_PHASE * np.abs(wave).max())]))
    sizes = negative * wave
    large = int(np.argmax(sizes >= _MAIN_PHASE * sizes.max()))
    first, last = next(((a, b) for a, b in runs(sizes > 0).tolist() if a <= large < b), (0, 0))
    return negative, sizes[first:last]


def measure(sweep: F32, rate_hz: float, tail: Tail | None, negative: int = 0) -> Response | None:
    """None if there is no compound response. The sweep starts BASELINE_S before the stimulus.

    A train's later responses take the `tail` and the sign of `negative` from its first.
    """
    if not np.isfinite(sweep).all():
        return None
    tail, quick = tail or find_tail(sweep, rate_hz), len(sweep) < RESPONSE_S * rate_hz
    wave = sweep - np.float32(tail.level) if quick else _levelled(sweep, rate_hz)[0]
    start = min(tail.onset, len(wave) - 2)
    clean = np.zeros_like(wave)
    clean[start:] = wave[start:] - wave[start] * np.exp(-np.arange(len(wave) - start) / tail.constant)
    end, onset = start + round(_LASTS_S * rate_hz), _onset(wave, rate_hz)
    if onset < (BASELINE_S + DIRECT_S) * rate_hz:
        end = min(end, round((BASELINE_S + _REFLEX_S) * rate_hz))
    inside = clean[start : max(end, start + 2)]
    if np.ptp(inside) <= _CLEAR * tail.noise or not is_compound(wave[_free_from(rate_hz) :], rate_hz):
        return None
    late = sweep[start:]
    flattest = max(np.count_nonzero(np.abs(late - peak) < 1e-5 * np.ptp(late)) for peak in (late.max(), late.min()))
    latency_ms = 1000 * (onset - round(BASELINE_S * rate_hz)) / rate_hz
    (negative, phase), step_ms = _negative_phase(inside, negative), 1000 / rate_hz
    return Response(
        latency_ms=latency_ms,
        amplitude=float(np.ptp(inside)),
        area=float(np.abs(inside).sum()) * step_ms,
        negative_amplitude=float(phase.max(initial=0)),
        negative_area=float(phase.sum()) * step_ms,
        negative=negative,
        wave=clean,
        clipped=bool(flattest > max(2, _FLAT_S * rate_hz)),
    )


def _is_erratic(responses: list[Response]) -> bool:
    sizes = np.array([response.negative_amplitude for response in responses])
    sizes /= sizes.max()
    steps = np.abs(np.diff(sizes))
    one_turn = max(abs(2 * turn - sizes[0] - sizes[-1]) for turn in (sizes.min(), sizes.max()))
    length = min(len(response.wave) for response in responses)
    shapes = np.corrcoef([response.wave[:length] for response in responses])
    unlike = np.diagonal(shapes, 1).min() < _LIKE_SHAPE
    return bool(steps.sum() - one_turn > _UNEVEN or steps[1:].max() > steps[0] + _SUDDEN or unlike)


def decrement_of(responses: list[Response | None]) -> tuple[float | None, float | None, str]:
    """In amplitude and in area, from the first response to the smaller of the fourth and fifth; or a reason."""
    judged = [response for response in responses if response]
    if len(judged) < len(responses):
        return None, None, MISSING
    if any(response.clipped for response in judged):
        return None, None, CLIPPED
    if _is_erratic(judged):
        return None, None, ERRATIC
    first, least = judged[0], min(judged[3:5], key=lambda response: response.negative_amplitude)
    shares = least.negative_amplitude / first.negative_amplitude, least.negative_area / first.negative_area
    return 100 * (1 - shares[0]), 100 * (1 - shares[1]), ""
