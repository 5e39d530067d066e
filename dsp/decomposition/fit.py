"""How well one set of discharges explains a segment.

The score is a log posterior. Lags, sizes and changes of shape are fitted jointly under Gaussian
priors. The residual is scored as noise whose variance changes from cell to cell (Student's t),
so an unknown potential nearby costs little and does not call for a pile of templates to cover it.
"""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import F32, F64, I64, Records
from ..kernels import LANES, add_scaled, copy_run, dot, inner_kernel, weighted_energy
from .model import LAG_SD, MAX_MODES, PHASES, ROWS, Model
from .rhythm import rhythm_odds

MAX_SPIKES = 7
MAX_HYPOTHESES = 160
HINT = MAX_HYPOTHESES  # one more row holds an earlier verdict
IMPOSSIBLE = -1e30
_DOUBLET_COST = 4.0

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
        ("rhythm", "f8", MAX_SPIKES),
        ("weights", "f4", (MAX_SPIKES, MAX_MODES)),
    ],
    align=True,
)
SEGMENT = np.dtype([(name, "i8") for name in ("size", "low", "high", "tried")], align=True)


class Workspace(NamedTuple):
    """Scratch memory for one segment. Positions count from the start of `signal`."""

    segment: Records  # elements held, the range of anchors in samples, hypotheses tried
    signal: F32
    hypotheses: Records
    residuals: F32
    sums: F64
    gram: F64
    factor: F64
    target: F64
    solution: F64
    offsets: I64  # (MAX_SPIKES, 3): element in the signal, element in the basis, first unknown
    previous: F64  # each template's last sure discharge
    following: F64  # and its next, where an earlier pass knows it
    latest: F64  # its last discharge, sure or not
    margins: F64  # of its discharge in the earlier verdict
    gains: F64
    proposals: I64
    correlation: F32


def make_workspace(model: Model) -> Workspace:
    size = (model.before + model.after + 16) * model.channels + LANES * (model.segment + model.guard + 12)
    size += -size % LANES
    unknowns = MAX_SPIKES * MAX_MODES
    templates = len(model.templates)
    return Workspace(
        np.zeros(1, SEGMENT),
        np.zeros(size, np.float32),
        np.zeros(MAX_HYPOTHESES + 1, HYPOTHESIS),
        np.zeros((MAX_HYPOTHESES, size), np.float32),
        np.zeros(size + 1),
        np.zeros((unknowns, unknowns)),
        np.zeros((unknowns, unknowns)),
        np.zeros(unknowns),
        np.zeros(unknowns),
        np.zeros((MAX_SPIKES + 1, 3), np.int64),
        np.zeros(templates),
        np.zeros(templates),
        np.zeros(templates),
        np.zeros(templates),
        np.zeros(16),
        np.zeros((16, 2), np.int64),
        np.zeros(size, np.float32),
    )


@inner_kernel
def locate(model: Model, template: int, lag: int) -> tuple[int, int]:
    """Where a discharge starts in the signal, and where its rows start in the basis."""
    start = lag // PHASES * model.channels + model.templates[template]["first"]
    return start, (template * PHASES + lag % PHASES) * ROWS * model.basis.shape[3]


@inner_kernel
def noise_cost(residual: F32, start: int, size: int, tail_weight: float) -> float:
    """Negative log likelihood of a residual, from overlapping pairs of cells."""
    total, product, previous = 0.0, 1.0, 0.0
    for at in range(start, start + size, LANES):
        energy = dot(residual, at, residual, at, LANES)
        product *= 1 + (energy + previous) / tail_weight
        previous = energy
        if product > 1e200:
            total += math.log(product)
            product = 1.0
    return (tail_weight + 2 * LANES) / 4 * (total + math.log(product * (1 + previous / tail_weight)))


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
                work.gram[first + m, first + n] = model.gram[u, m, n]
        for j in range(i):
            other = model.templates[guess["template"][j]]
            low = max(start, work.offsets[j, 0])
            shared = min(start + size, work.offsets[j, 0] + other["size"]) - low  # rows end in zeros
            mine, theirs = rows + low - start, work.offsets[j, 1] + low - work.offsets[j, 0]
            for m in range(modes):
                for n in range(other["modes"]):
                    product = dot(model.basis, mine + m * width, model.basis, theirs + n * width, shared)
                    work.gram[first + m, work.offsets[j, 2] + n] = product
    return unknowns


@inner_kernel
def _solve(model: Model, work: Workspace, index: int, unknowns: int) -> None:
    """Ridge regression by Cholesky factors. Each discharge's misfit is its noise variance."""
    guess, factor, x = work.hypotheses[index], work.factor, work.solution
    for i in range(guess["count"]):
        determinant = 1.0
        first = work.offsets[i, 2]
        for row in range(first, first + model.templates[guess["template"][i]]["modes"]):
            diagonal, value = work.gram[row, row], work.target[row]
            for column in range(row):
                total = work.gram[row, column]
                for k in range(column):
                    total -= factor[row, k] * factor[column, k]
                total *= factor[column, column]  # the diagonal holds reciprocals
                factor[row, column] = total
                diagonal -= total * total
                value -= total * x[column]
            diagonal = max(diagonal, 0.0) + guess["misfit"][i]
            determinant *= diagonal / guess["misfit"][i]
            factor[row, row] = 1 / math.sqrt(diagonal)
            x[row] = value * factor[row, row]
        guess["cost"][i] = math.log(determinant) / 2
    for row in range(unknowns - 1, -1, -1):
        x[row] *= factor[row, row]
        for k in range(row):
            x[k] -= factor[row, k] * x[row]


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
        misfit = max(
            1.0,
            weighted_energy(
                work.residuals, base + work.offsets[i, 0], model.profile, u * width, model.templates[u]["size"]
            ),
        )
        settled &= misfit < 2 * guess["misfit"][i]
        guess["misfit"][i] = misfit
    return settled


@inner_kernel
def evaluate(model: Model, work: Workspace, index: int) -> None:
    """Refine the lags of one hypothesis, and store its residual and score."""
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
    score = -noise_cost(work.residuals, index * work.residuals.shape[1], segment["size"], model.tail_weight)
    for i in range(count):
        template = model.templates[guess["template"][i]]
        u, at = template["owner"], guess["lag"][i] / PHASES + template["offset"]
        guess["rhythm"][i] = rhythm_odds(template, abs(at - work.previous[u]), abs(work.following[u] - at))
        cost = guess["cost"][i] - guess["rhythm"][i] - math.log(template["rate"] * LAG_SD * 2.5)
        for m in range(template["modes"]):
            cost += guess["weights"][i, m] ** 2 / 2
        # A rare form is a small, plain shape that anything could have: only its timing can vouch for it.
        if at - work.latest[u] < model.refractory or (u != guess["template"][i] and guess["rhythm"][i] < -1.6):
            cost = -IMPOSSIBLE
        for j in range(i):
            other = model.templates[guess["template"][j]]
            if other["owner"] == u:
                cost += _DOUBLET_COST - math.log(template["irregular"])
                if abs(guess["lag"][j] / PHASES + other["offset"] - at) < model.refractory:
                    cost = -IMPOSSIBLE
        guess["cost"][i] = cost
        score -= cost
    guess["score"] = score
