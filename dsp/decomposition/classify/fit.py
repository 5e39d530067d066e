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

from ...arrays import F32, F64, I64, Record, Records
from ...kernels import LANES, add_scaled, copy_run, dot, inner_kernel, weighted_energy
from .model import LAG_SD, MAX_MODES, MAX_SHIFT, PHASES, ROWS, Model
from .rhythm import rhythm_odds

MAX_SPIKES = 7
MAX_WAVES = 12  # in one hypothesis; a discharge is one wave, or one for each of its parts that fired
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
        ("anchor", "f8", MAX_SPIKES),  # and after it, in samples
        ("misfit", "f8", MAX_SPIKES),
        ("cost", "f8", MAX_SPIKES),
        ("strain", "f8", MAX_SPIKES),  # the squared deformation in SDs, less twice what is usual
        ("rhythm", "f8", MAX_SPIKES),
        ("timing", "f8", MAX_SPIKES),
        ("waves", "i8"),
        ("row", "i8", MAX_WAVES),  # of the model
        ("at", "i8", MAX_WAVES),  # its lag
        ("of", "i8", MAX_WAVES),  # its discharge
        ("noise", "f8", MAX_WAVES),  # its misfit
        ("paid", "f8", MAX_WAVES),
        ("weights", "f4", (MAX_WAVES, MAX_MODES)),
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
    offsets: I64  # (MAX_WAVES, 3): element in the signal, element in the basis, first unknown
    rhythms: Records
    centres: F32  # (templates, MAX_MODES): the weights that each template's drift has reached
    gains: F64
    proposals: I64
    correlation: F32  # three rows, and one of zeros


_UNKNOWNS = LANES * (MAX_WAVES * MAX_MODES // LANES + 1)


def make_workspace(model: Model, samples: int) -> Workspace:
    """For segments of up to this many samples."""
    size = LANES * (samples * model.channels // LANES + 2)
    return Workspace(
        np.zeros(1, SEGMENT),
        np.zeros(size, np.float32),
        np.zeros(size // LANES, np.float32),
        np.zeros(MAX_HYPOTHESES + 1, HYPOTHESIS),
        np.zeros((MAX_HYPOTHESES + 1, size), np.float32),
        np.zeros(size + 1, np.float32),
        np.empty((_UNKNOWNS, _UNKNOWNS), np.float32),
        np.zeros((_UNKNOWNS, _UNKNOWNS), np.float32),
        np.zeros(_UNKNOWNS, np.float32),
        np.zeros(_UNKNOWNS, np.float32),
        np.zeros((MAX_WAVES, 3), np.int64),
        model.rhythms.copy(),
        np.zeros((len(model.templates), MAX_MODES), np.float32),
        np.zeros(16),
        np.zeros((16, 2), np.int64),
        np.zeros((4, size + 2 * LANES), np.float32),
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
    for i in range(guess["waves"]):
        template = model.templates[guess["row"][i]]
        start, rows = locate(model, guess["row"][i], guess["at"][i])
        work.offsets[i, 0], work.offsets[i, 1], work.offsets[i, 2] = start, rows + width, unknowns
        add_scaled(work.residuals, base + start, model.basis, rows, template["size"], -1.0)
        unknowns += template["modes"]
    for i in range(guess["waves"]):
        u = guess["row"][i]
        size, modes = model.templates[u]["size"], model.templates[u]["modes"]
        start, rows, first = work.offsets[i, 0], work.offsets[i, 1], work.offsets[i, 2]
        for m in range(modes):
            work.target[first + m] = dot(work.residuals, base + start, model.basis, rows + m * width, size)
            for n in range(m + 1):
                work.gram[first + n, first + m] = model.gram[u, m, n]
        for j in range(i):
            other = model.templates[guess["row"][j]]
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
    """Ridge regression by Cholesky factors. Each wave's misfit and slack are its noise variance."""
    guess, factor, x = work.hypotheses[index], work.factor, work.solution
    width = (unknowns + LANES) // LANES * LANES  # the column after the last carries the right-hand side
    for i in range(guess["waves"]):
        u, first, determinant = guess["row"][i], work.offsets[i, 2], 1.0
        noise = guess["noise"][i] + model.slack * model.templates[u]["power"]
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
        guess["paid"][i] = math.log(determinant) / 2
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
    for i in range(guess["waves"]):
        template = model.templates[guess["row"][i]]
        for m in range(template["modes"]):
            weight = work.solution[work.offsets[i, 2] + m]
            change = guess["weights"][i, m] - weight
            rows = work.offsets[i, 1] + m * width
            add_scaled(work.residuals, base + work.offsets[i, 0], model.basis, rows, template["size"], change)
            guess["weights"][i, m] = weight
    settled = True
    for i in range(guess["waves"]):
        u = guess["row"][i]
        template = model.templates[u]
        misfit = weighted_energy(work.residuals, base + work.offsets[i, 0], model.profile, u * width, template["size"])
        settled &= misfit < 2 * guess["noise"][i] + model.slack * template["power"]
        guess["noise"][i] = max(1.0, misfit)
    return settled


@inner_kernel
def part_reach(part: Record) -> int:
    return min(MAX_SHIFT - 1, int(3 * part["jitter"]) + 1)


@inner_kernel
def _subtract(model: Model, work: Workspace, base: int, row: int, lag: int, sign: float) -> None:
    start, rows = locate(model, row, lag)
    add_scaled(work.residuals, base + start, model.basis, rows, model.templates[row]["size"], -sign)


@inner_kernel
def _place_parts(model: Model, work: Workspace, index: int) -> None:
    """Slide each part to where it fits, with all else subtracted, and leave out those that are not there."""
    guess, base, c = work.hypotheses[index], index * work.residuals.shape[1], work.correlation
    copy_run(work.residuals, base, work.signal, 0, work.segment[0]["size"])
    for w in range(guess["waves"]):
        _subtract(model, work, base, guess["row"][w], guess["at"][w], 1.0)
        guess["paid"][w] = 1  # for now, whether it is there
    for step in range(2 * guess["waves"]):
        w = step % guess["waves"]
        row, lag = guess["row"][w], guess["lag"][guess["of"][w]]
        part = model.templates[row]
        if part["jitter"] > 0:
            _subtract(model, work, base, row, guess["at"][w], -guess["paid"][w])
            reach, (start, rows) = part_reach(part), locate(model, row, lag)
            best, most = reach + 1, -np.inf
            for k in range(2 * reach + 3):
                c[0, k] = dot(
                    work.residuals, base + start + (k - reach - 1) * model.channels, model.basis, rows, part["size"]
                )
                value = c[0, k] - 0.02 * part["energy"] * ((k - reach - 1) / (part["jitter"] + 0.5)) ** 2
                if value > most and 0 < k <= 2 * reach + 1:
                    best, most = k, value
            bend = 2 * c[0, best] - c[0, best - 1] - c[0, best + 1]
            shift = min(max((c[0, best + 1] - c[0, best - 1]) / (2 * bend), -0.75), 0.75) if bend > 0 else 0.0
            guess["at"][w] = lag + round((best - reach - 1 + shift) * PHASES)
            guess["paid"][w] = c[0, best] > 0.4 * part["energy"]
            _subtract(model, work, base, row, guess["at"][w], guess["paid"][w])
    kept = 0
    for w in range(guess["waves"]):
        if guess["paid"][w]:
            guess["row"][kept], guess["at"][kept], guess["of"][kept] = guess["row"][w], guess["at"][w], guess["of"][w]
            kept += 1
    guess["waves"] = kept


@inner_kernel
def _list_waves(model: Model, work: Workspace, index: int) -> None:
    guess, waves = work.hypotheses[index], 0
    for i in range(guess["count"]):
        u = guess["template"][i]
        parts = model.templates[u]["parts"]
        parts *= waves + parts + guess["count"] - i - 1 <= MAX_WAVES
        for row in range(u + (parts > 0), u + parts + 1):
            guess["row"][waves], guess["at"][waves], guess["of"][waves] = row, guess["lag"][i], i
            waves += 1
    guess["waves"] = waves
    if waves > guess["count"]:
        _place_parts(model, work, index)


@inner_kernel
def _price(model: Model, work: Workspace, index: int, i: int) -> None:
    """Sum up a discharge from its waves: where it is, how it fits, and what its deformation costs."""
    guess, segment = work.hypotheses[index], work.segment[0]
    u, lag = guess["template"][i], guess["lag"][i] / PHASES
    cost = strain = misfit = energy = weight = moment = square = 0.0
    modes = parts = 0
    for w in range(guess["waves"]):
        if guess["of"][w] == i:
            row, wave = guess["row"][w], model.templates[guess["row"][w]]
            for m in range(wave["modes"]):
                strain += (guess["weights"][w, m] - work.centres[row, m]) ** 2 * model.precision[row, m]
            cost, modes = cost + guess["paid"][w] - math.log(LAG_SD * 2.5), modes + wave["modes"]
            misfit, energy = misfit + wave["energy"] * guess["noise"][w], energy + wave["energy"]
            shift = guess["at"][w] / PHASES + min(max(guess["weights"][w, 0] * LAG_SD, -1.0), 1.0) - lag
            sharpness = 1 / wave["jitter"] ** 2 if row != u else 1.0
            weight, moment, square = weight + sharpness, moment + sharpness * shift, square + sharpness * shift**2
            if row != u:
                cost, parts = (
                    cost + math.log(2.5 * wave["jitter"] * wave["blocking"] / (1 - wave["blocking"])),
                    parts + 1,
                )
    if not weight:
        guess["cost"][i], guess["misfit"][i], guess["strain"][i], guess["anchor"][i] = -IMPOSSIBLE, 1, 0, lag
        return
    if parts:
        strain, cost = strain + square - moment**2 / weight, cost - math.log(2.5 / math.sqrt(weight))
        for row in range(u + 1, u + 1 + model.templates[u]["parts"]):
            cost -= math.log(model.templates[row]["blocking"])
    guess["cost"][i] = cost + (_STRAIN_TAIL + modes) / 2 * math.log1p(strain / _STRAIN_TAIL)
    guess["misfit"][i], guess["strain"][i], guess["anchor"][i] = (
        misfit / energy,
        strain - 2 * modes,
        lag + moment / weight,
    )
    guess["lag"][i] = min(
        max(round(guess["anchor"][i] * PHASES), segment["low"] * PHASES), segment["high"] * PHASES - 1
    )


@inner_kernel
def fit_shapes(model: Model, work: Workspace, index: int) -> float:
    """Refine the lags of one hypothesis and store its residual. Returns its score by shape alone."""
    guess, segment = work.hypotheses[index], work.segment[0]
    _list_waves(model, work, index)
    for w in range(guess["waves"]):
        guess["noise"][w] = model.templates[guess["row"][w]]["misfit"]
    unknowns = 0
    for attempt in range(3):
        unknowns = _pose(model, work, index)
        _solve(model, work, index, unknowns)
        moved = False
        for w in range(guess["waves"] if attempt < 2 else 0):
            step = float(work.solution[work.offsets[w, 2]]) * LAG_SD * PHASES
            if abs(step) > 0.8 and model.templates[guess["row"][w]]["jitter"] == 0:
                lag = guess["at"][w] + round(min(max(step, -PHASES), PHASES))
                guess["at"][w] = min(max(lag, segment["low"] * PHASES), segment["high"] * PHASES - 1)
                moved = True
        if not moved:
            break
    for w in range(guess["waves"]):
        for m in range(MAX_MODES):
            guess["weights"][w, m] = 0
    if not _deform(model, work, index):
        _solve(model, work, index, unknowns)
        _deform(model, work, index)
    score = -noise_cost(work.residuals, index * work.residuals.shape[1], segment["size"], work.slack, model.tail_weight)
    for i in range(guess["count"]):
        _price(model, work, index, i)
        score -= guess["cost"][i]
    return score


@inner_kernel
def timing_odds(model: Model, work: Workspace, template: int, at: float, gap: float) -> tuple[float, float]:
    """What the rhythm says of a discharge, and its whole log density. `gap` is to the unit's nearest in the segment."""
    rhythm = work.rhythms[model.templates[template]["owner"]]
    gap = min(gap, abs(at - rhythm["latest"]), abs(rhythm["soonest"] - at))
    odds = rhythm_odds(rhythm, at)
    if gap < max(model.refractory, min(model.doublet, rhythm["interval"] / 2)):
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
