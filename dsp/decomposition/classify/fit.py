"""How well one set of discharges explains a segment.

The score is a log posterior. Lags and changes of shape are fitted jointly, about where each
template has drifted to. The residual is scored as noise whose variance changes from cell to cell
(Student's t), so an unknown potential nearby costs little and does not call for a pile of templates
to cover it. No template is true to the last percent, so each cell has some *slack*: a share of the
signal's own energy there, below which a smaller residual earns little.
"""

import math
from typing import NamedTuple

import numpy as np

from ...arrays import F32, F64, I64, Records
from ...kernels import LANES, add_scaled, copy_run, dot, inner_kernel, weighted_energy
from .model import LAG_SD, MAX_MODES, PHASES, ROWS, Model
from .rhythm import rhythm_odds

MAX_SPIKES = 7
MAX_HYPOTHESES = 64  # this bounds the work that a segment can cost
HINT = MAX_HYPOTHESES  # one more row holds an earlier verdict
IMPOSSIBLE = -1e30
_STRAIN_TAIL = 8.0  # degrees of freedom of a deformation: now and then a unit changes by far more than usual

HYPOTHESIS = np.dtype(
    [
        ("count", "i8"),
        ("score", "f8"),
        ("expanded", "i8"),
        ("reduced", "i8"),
        ("template", "i8", MAX_SPIKES),
        ("lag", "i8", MAX_SPIKES),
        ("proposed", "i8", MAX_SPIKES),  # the lag before refinement
        ("misfit", "f8", MAX_SPIKES),
        ("cost", "f8", MAX_SPIKES),
        ("strain", "f8", MAX_SPIKES),  # the squared deformation, in SDs
        ("rhythm", "f8", MAX_SPIKES),
        ("timing", "f8", MAX_SPIKES),
        ("weights", "f4", (MAX_SPIKES, MAX_MODES)),
    ],
    align=True,
)
SEGMENT = np.dtype([(name, "i8") for name in ("size", "low", "high", "tried", "work")], align=True)


class Workspace(NamedTuple):
    """Scratch memory for one segment. Positions count from the start of `signal`."""

    segment: Records  # elements held, the range of anchors in samples, hypotheses tried, operations so far
    signal: F32
    slack: F32  # of each cell
    hypotheses: Records
    residuals: F32
    sums: F32
    gram: F32
    factor: F32
    target: F32
    solution: F32
    offsets: I64  # (MAX_SPIKES, 3): element in the signal, element in the basis, first unknown
    rhythms: Records
    centres: F32  # (templates, MAX_MODES): the weights that each template's drift has reached
    gains: F64
    proposals: I64
    correlation: F32


_UNKNOWNS = LANES * (MAX_SPIKES * MAX_MODES // LANES + 1)


def make_workspace(model: Model, samples: int) -> Workspace:
    """For segments of up to this many samples."""
    size = LANES * (samples * model.channels // LANES + 2)
    return Workspace(
        np.zeros(1, SEGMENT),
        np.zeros(size, np.float32),
        np.zeros(size // LANES, np.float32),
        np.zeros(MAX_HYPOTHESES + 1, HYPOTHESIS),
        np.empty((MAX_HYPOTHESES, size), np.float32),
        np.zeros(size + 1, np.float32),
        np.empty((_UNKNOWNS, _UNKNOWNS), np.float32),
        np.zeros((_UNKNOWNS, _UNKNOWNS), np.float32),
        np.zeros(_UNKNOWNS, np.float32),
        np.zeros(_UNKNOWNS, np.float32),
        np.zeros((MAX_SPIKES + 1, 3), np.int64),
        model.rhythms.copy(),
        np.zeros((len(model.templates), MAX_MODES), np.float32),
        np.zeros(16),
        np.zeros((16, 2), np.int64),
        np.zeros(size, np.float32),
    )


@inner_kernel
def count_before(ordered: F64, low: int, high: int, value: float) -> int:
    """The first index from `low` to `high` whose value is not less."""
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if ordered[middle] < value else (low, middle)
    return low


@inner_kernel
def load_segment(model: Model, work: Workspace, signal: F32, whole: F32, start: int, size: int, time: float) -> None:
    """Take `size` elements of `signal`. `whole` is the same stretch with nothing subtracted."""
    work.segment[0]["size"], work.segment[0]["tried"] = size, 0
    copy_run(work.signal, 0, signal, start, size)
    for cell in range(size // LANES):
        work.slack[cell] = model.slack * dot(whole, start + cell * LANES, whole, start + cell * LANES, LANES)
    for u in range(len(model.templates)):
        point = count_before(model.drift_times[u], 0, model.templates[u]["tracked"] - 1, time)
        for m in range(MAX_MODES):
            work.centres[u, m] = model.drift[u, point, m]


@inner_kernel
def locate(model: Model, template: int, lag: int) -> tuple[int, int]:
    """Where a discharge starts in the signal, and where its rows start in the basis."""
    start = lag // PHASES * model.channels + model.templates[template]["first"]
    return start, (template * PHASES + lag % PHASES) * ROWS * model.basis.shape[3]


@inner_kernel
def noise_cost(residual: F32, start: int, size: int, slack: F32, tail_weight: float) -> float:
    """Negative log likelihood of a residual, from overlapping pairs of cells."""
    total, product, previous, scale = 0.0, 1.0, 0.0, 1 / tail_weight
    for cell in range(size // LANES):
        energy = scale * (slack[cell] + dot(residual, start + cell * LANES, residual, start + cell * LANES, LANES))
        product *= 1 + energy + previous
        previous = energy
        if product > 1e200:
            total += math.log(product)
            product = 1.0
    return (tail_weight + 2 * LANES) / 4 * (total + math.log(product * (1 + previous)))


@inner_kernel
def _pose(model: Model, work: Workspace, index: int) -> int:
    """Subtract the mean templates, and set up the normal equations for their deformations."""
    guess = work.hypotheses[index]
    base, width = index * work.residuals.shape[1], model.basis.shape[3]
    copy_run(work.residuals, base, work.signal, 0, work.segment[0]["size"])
    unknowns = 0
    for i in range(guess["count"]):
        template = model.templates[guess["template"][i]]
        start, rows = locate(model, guess["template"][i], guess["lag"][i])
        work.offsets[i, 0], work.offsets[i, 1], work.offsets[i, 2] = start, rows + width, unknowns
        add_scaled(work.residuals, base + start, model.basis, rows, template["size"], -1.0)
        unknowns += template["modes"]
    for i in range(guess["count"]):
        u = guess["template"][i]
        size, modes = model.templates[u]["size"], model.templates[u]["modes"]
        start, rows, first = work.offsets[i, 0], work.offsets[i, 1], work.offsets[i, 2]
        for m in range(modes):
            work.target[first + m] = dot(work.residuals, base + start, model.basis, rows + m * width, size)
            for n in range(m + 1):
                work.gram[first + n, first + m] = model.gram[u, m, n]
        for j in range(i):
            other = model.templates[guess["template"][j]]
            low = max(start, work.offsets[j, 0])
            shared = min(start + size, work.offsets[j, 0] + other["size"]) - low  # rows end in zeros
            mine, theirs = rows + low - start, work.offsets[j, 1] + low - work.offsets[j, 0]
            for n in range(other["modes"]):
                for m in range(modes):
                    product = dot(model.basis, mine + m * width, model.basis, theirs + n * width, shared)
                    work.gram[work.offsets[j, 2] + n, first + m] = product
    work.segment[0]["work"] += 100 + unknowns * (unknowns + 8)
    return unknowns


@inner_kernel
def _solve(model: Model, work: Workspace, index: int, unknowns: int) -> None:
    """Ridge regression by Cholesky factors. Each discharge's misfit and slack are its noise variance."""
    guess, factor, x = work.hypotheses[index], work.factor, work.solution
    width = (unknowns + LANES) // LANES * LANES  # the column after the last carries the right-hand side
    for i in range(guess["count"]):
        u, first, determinant = guess["template"][i], work.offsets[i, 2], 1.0
        noise = guess["misfit"][i] + model.slack * model.templates[u]["power"]
        for m in range(model.templates[u]["modes"]):
            row, ridge = first + m, noise * model.precision[u, m]
            left = row // LANES * LANES
            for k in range(left, width):
                factor[row, k] = work.gram[row, k] if row <= k < unknowns else 0
            factor[row, unknowns] = work.target[row] + ridge * work.centres[u, m]
            for k in range(row):
                add_scaled(factor, row * _UNKNOWNS + left, factor, k * _UNKNOWNS + left, width - left, -factor[k, row])
            diagonal = max(factor[row, row], 0.0) + ridge
            determinant *= diagonal / ridge
            x[row] = 1 / math.sqrt(diagonal)
            for k in range(left, width):
                factor[row, k] = factor[row, k] * x[row] if k > row else 0
        guess["cost"][i] = math.log(determinant) / 2
    for row in range(unknowns - 1, -1, -1):
        total = factor[row, unknowns]
        for k in range(row + 1, unknowns):
            total -= factor[row, k] * x[k]
        x[row] *= total


@inner_kernel
def _deform(model: Model, work: Workspace, index: int) -> bool:
    """Move the residual to the solved weights. Says whether the noise was much as assumed."""
    guess = work.hypotheses[index]
    base, width = index * work.residuals.shape[1], model.basis.shape[3]
    for i in range(guess["count"]):
        template = model.templates[guess["template"][i]]
        for m in range(template["modes"]):
            weight = work.solution[work.offsets[i, 2] + m]
            change = guess["weights"][i, m] - weight
            rows = work.offsets[i, 1] + m * width
            add_scaled(work.residuals, base + work.offsets[i, 0], model.basis, rows, template["size"], change)
            guess["weights"][i, m] = weight
    settled = True
    for i in range(guess["count"]):
        u = guess["template"][i]
        template = model.templates[u]
        misfit = weighted_energy(work.residuals, base + work.offsets[i, 0], model.profile, u * width, template["size"])
        settled &= misfit < 2 * guess["misfit"][i] + model.slack * template["power"]
        guess["misfit"][i] = max(1.0, misfit)
    return settled


@inner_kernel
def fit_shapes(model: Model, work: Workspace, index: int) -> float:
    """Refine the lags of one hypothesis and store its residual. Returns its score by shape alone."""
    guess, segment = work.hypotheses[index], work.segment[0]
    count = guess["count"]
    for i in range(count):
        guess["misfit"][i] = model.templates[guess["template"][i]]["misfit"]
    unknowns = 0
    for attempt in range(3):
        unknowns = _pose(model, work, index)
        _solve(model, work, index, unknowns)
        moved = False
        for i in range(count if attempt < 2 else 0):
            step = float(work.solution[work.offsets[i, 2]]) * LAG_SD * PHASES
            if abs(step) > 0.8:
                lag = guess["lag"][i] + round(min(max(step, -PHASES), PHASES))
                guess["lag"][i] = min(max(lag, segment["low"] * PHASES), segment["high"] * PHASES - 1)
                moved = True
        if not moved:
            break
    for i in range(count):
        for m in range(MAX_MODES):
            guess["weights"][i, m] = 0
    if not _deform(model, work, index):
        _solve(model, work, index, unknowns)
        _deform(model, work, index)
    score = -noise_cost(work.residuals, index * work.residuals.shape[1], segment["size"], work.slack, model.tail_weight)
    for i in range(count):
        u, strain = guess["template"][i], 0.0
        modes = model.templates[u]["modes"]
        for m in range(modes):
            strain += (guess["weights"][i, m] - work.centres[u, m]) ** 2 * model.precision[u, m]
        guess["strain"][i] = strain
        guess["cost"][i] += (_STRAIN_TAIL + modes) / 2 * math.log1p(strain / _STRAIN_TAIL) - math.log(LAG_SD * 2.5)
        score -= guess["cost"][i]
    return score


@inner_kernel
def timing_odds(model: Model, work: Workspace, template: int, at: float, gap: float) -> tuple[float, float]:
    """What the rhythm says of a discharge, and its whole log density. `gap` is to the unit's nearest in the segment."""
    rhythm = work.rhythms[model.templates[template]["owner"]]
    gap = min(gap, abs(at - rhythm["latest"]), abs(rhythm["soonest"] - at))
    odds = rhythm_odds(rhythm, at)
    if gap < model.doublet:
        odds = IMPOSSIBLE if gap < model.refractory else -model.doublet_cost
    return odds, odds + model.templates[template]["share"] - math.log(rhythm["interval"])


@inner_kernel
def evaluate(model: Model, work: Workspace, index: int) -> None:
    """Fit one hypothesis, and store its score by shape and firing."""
    guess = work.hypotheses[index]
    score = fit_shapes(model, work, index)
    for i in range(guess["count"]):
        template = model.templates[guess["template"][i]]
        at, gap = guess["lag"][i] / PHASES + template["offset"], np.inf
        for j in range(guess["count"]):
            other = model.templates[guess["template"][j]]
            ahead = at - guess["lag"][j] / PHASES - other["offset"]
            if j != i and other["owner"] == template["owner"] and ahead >= 0:
                gap = min(gap, ahead)
        guess["rhythm"][i], guess["timing"][i] = timing_odds(model, work, guess["template"][i], at, gap)
        score += guess["timing"][i]
    guess["score"] = score
