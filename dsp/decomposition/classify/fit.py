"""How well one set of discharges explains a segment.

The score is a log posterior. Lags and changes of shape are fitted jointly, about where each
template has drifted to. The residual is scored as noise whose variance changes from cell to cell
(Student's t), so an unknown potential nearby costs little and does not call for a pile of templates
to cover it. No template is true to the last percent, so each cell has some *slack*: a share of the
signal's own energy there, below which a smaller residual earns little.
"""

import math
from collections.abc import Callable

import numba
import numpy as np

from ...arrays import Record
from ...kernels import Linked, inner_kernel
from ...lanes import LANES, Pointer, add_scaled, at, copy_run, load, splat, store, total
from ...linear import energies, slide
from .deform import deform, pose, solve
from .model import LAG_SD, MAX_MODES, MAX_SHIFT, PHASES
from .rhythm import IMPOSSIBLE
from .workspace import MAX_WAVES, SIZE, WORK_TYPE, effort_share, follow_to_now, locate

_STRAIN_TAIL = 8.0  # degrees of freedom of a deformation: now and then a unit changes by far more than usual
_LAG_COST = -math.log(LAG_SD * 2.5)


@inner_kernel
def noise_cost(work: Record, residual: Pointer) -> float:
    """Negative log likelihood of a residual in the workspace, from overlapping pairs of cells."""
    count, cells = work["size"] // LANES, at(work["cells"], 0)
    scale = splat(1 / (work["tail_weight"] * work["level"]))
    for cell in range(0, count, LANES):
        store(cells, 1 + cell, scale * (load(work["slacks"], cell) + energies(at(residual, cell * LANES))))
    cells[0] = cells[count + 1] = cells[count + 2] = 0
    # In an effort the background is other units, and a template that took in a piece of it would seem to fit better.
    logs, product, least = 0.0, 1.0, effort_share(work) * work["least_energy"] / work["tail_weight"]
    for k in range(0, count + 1, 2):
        product *= (1.0 + max(least, cells[k] + cells[k + 1])) * (1.0 + max(least, cells[k + 1] + cells[k + 2]))
        if product > 1e200:
            logs, product = logs + math.log(product), 1.0
    return (work["tail_weight"] + 2 * LANES) / 4 * (logs + math.log(product))


@inner_kernel
def part_reach(part: Record) -> int:
    return min(MAX_SHIFT - 1, int(3 * part["jitter"]) + 1)


@inner_kernel
def _subtract(work: Record, residual: Pointer, row: int, lag: int, sign: float) -> None:
    start, rows = locate(work, row, lag)
    add_scaled(residual, start, work["pool"], rows, work["templates"][row]["size"], -sign)


@inner_kernel
def _place_parts(work: Record, index: int) -> None:
    """Slide each part to where it fits, with all else subtracted, and leave out those that are not there."""
    guess, residual, c = work["hypotheses"][index], at(work["residuals"], index * SIZE), at(work["cells"], 0)
    copy_run(residual, 0, work["signal"], 0, work["size"])
    for w in range(guess["waves"]):
        _subtract(work, residual, guess["row"][w], guess["at"][w], 1.0)
        work["waves"][w]["present"] = 1
    for step in range(2 * guess["waves"]):
        w = step - guess["waves"] * (step >= guess["waves"])
        row, lag, wave = guess["row"][w], guess["lag"][guess["of"][w]], work["waves"][w]
        part = work["templates"][row]
        if part["jitter"] > 0:
            if wave["present"]:
                _subtract(work, residual, row, guess["at"][w], -1.0)
            reach, (start, rows) = part_reach(part), locate(work, row, lag)
            first = start - (reach + 1) * work["channels"] + part["screen"]
            slide(
                c, at(residual, first), at(work["pool"], rows + part["screen"]), part["screen_size"], work["channels"]
            )
            best, most, stiffness = reach + 1, -np.inf, 0.02 * part["energy"] / (part["jitter"] + 0.5) ** 2
            for k in range(1, 2 * reach + 2):
                value = c[k] - stiffness * (k - reach - 1) ** 2
                if value > most:
                    best, most = k, value
            bend = 2 * c[best] - c[best - 1] - c[best + 1]
            shift = min(max((c[best + 1] - c[best - 1]) / (2 * bend), -0.75), 0.75) if bend > 0 else 0.0
            guess["at"][w] = lag + math.floor((best - reach - 1 + shift) * PHASES + 0.5)
            wave["present"] = c[best] > 0.4 * part["screen_energy"]
            if wave["present"]:
                _subtract(work, residual, row, guess["at"][w], 1.0)
    kept = 0
    for w in range(guess["waves"]):
        if work["waves"][w]["present"]:
            guess["row"][kept], guess["at"][kept], guess["of"][kept] = guess["row"][w], guess["at"][w], guess["of"][w]
            kept += 1
    guess["waves"] = kept


@inner_kernel
def _price(work: Record, guess: Record, i: int) -> None:
    """Sum up a discharge from its waves: where it is, how it fits, and what its deformation costs."""
    u, lag = guess["template"][i], guess["lag"][i] / PHASES
    cost = strain = misfit = energy = weight = moment = square = 0.0
    modes, parts, narrowing = 0, 0, 1.0
    for w in range(guess["waves"]):
        if guess["of"][w] == i:
            row, wave, template = guess["row"][w], work["waves"][w], work["templates"][guess["row"][w]]
            change = load(guess["weights"], w * MAX_MODES) - load(work["pool"], work["centres"][row])
            strain += total(change * change * load(template["precision"], 0))
            cost, modes = cost + _LAG_COST + template["firing_cost"], modes + template["modes"]
            misfit, energy = misfit + template["energy"] * wave["noise"], energy + template["energy"]
            shift = guess["at"][w] / PHASES + min(max(guess["weights"][w * MAX_MODES] * LAG_SD, -1.0), 1.0) - lag
            sharpness = 1 / template["jitter"] ** 2 if row != u else 1.0
            weight, moment, square = weight + sharpness, moment + sharpness * shift, square + sharpness * shift**2
            parts, narrowing = parts + (row != u), narrowing * wave["narrowing"]
    if not weight:
        guess["cost"][i], guess["misfit"][i], guess["strain"][i], guess["anchor"][i] = -IMPOSSIBLE, 1, 0, lag
        return
    if parts:
        strain, narrowing = strain + square - moment**2 / weight, narrowing * weight / 2.5**2
        for row in range(u + 1, u + 1 + work["templates"][u]["parts"]):
            cost += work["templates"][row]["missing_cost"]
    guess["cost"][i] = cost + (math.log(narrowing) + (_STRAIN_TAIL + modes) * math.log(1 + strain / _STRAIN_TAIL)) / 2
    guess["misfit"][i], guess["strain"][i] = misfit / energy / work["level"], strain - 2 * modes
    guess["anchor"][i] = lag + moment / weight
    nearest = math.floor(guess["anchor"][i] * PHASES + 0.5)
    guess["lag"][i] = min(max(nearest, work["low"] * PHASES), work["high"] * PHASES - 1)


def _fit_shapes(work: Record, index: int) -> float:
    """Refine the lags of one hypothesis and store its residual. Returns its score by shape alone."""
    guess, waves = work["hypotheses"][index], 0
    for i in range(guess["count"]):
        u = guess["template"][i]
        parts = work["templates"][u]["parts"]
        parts *= waves + parts + guess["count"] - i - 1 <= MAX_WAVES
        for row in range(u + (parts > 0), u + parts + 1):
            guess["row"][waves], guess["at"][waves], guess["of"][waves] = row, guess["lag"][i], i
            waves += 1
    guess["waves"] = waves
    if waves > guess["count"]:
        _place_parts(work, index)
    for w in range(guess["waves"]):
        row = guess["row"][w]
        work["waves"][w]["noise"] = work["templates"][row]["misfit"] * work["level"]
        if work["centred"][row] != work["serial"]:
            follow_to_now(work, row)
    # The lags move at most twice, and the fit is made once more if the noise turns out larger than was assumed.
    moves, moved, deformed = 0, True, False
    while True:
        if moved:
            pose(work, index)
        solve(work, index)
        moved = False
        for w in range(guess["waves"] if moves < 2 and not deformed else 0):
            step = work["solution"][w * MAX_MODES] * LAG_SD * PHASES
            if abs(step) > 0.8 and work["templates"][guess["row"][w]]["jitter"] == 0:
                lag = guess["at"][w] + math.floor(min(max(step, -PHASES), PHASES) + 0.5)
                guess["at"][w], moved = min(max(lag, work["low"] * PHASES), work["high"] * PHASES - 1), True
        if moved:
            moves += 1
        elif deform(work, index, not deformed) or deformed:
            break
        else:
            deformed = True
    score = -noise_cost(work, at(work["residuals"], index * SIZE))
    for i in range(guess["count"]):
        _price(work, guess, i)
        score -= guess["cost"][i]
    return score


FIT = Linked(_fit_shapes, numba.float64(WORK_TYPE, numba.int64))
fit_shapes: Callable[[Record, int], float] = FIT.call
