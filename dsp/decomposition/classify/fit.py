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
from ...lanes import LANES, add_scaled, copy_run, load, splat, store, total
from ...linear import energies, peak_shift, slide
from ...pointers import Pointer, at
from .deform import deform, pose, solve
from .model import LAG_SD, MAX_MODES, MAX_SHIFT, PHASES
from .rhythm import IMPOSSIBLE
from .workspace import MAX_WAVES, WORK_TYPE, effort_share, follow_to_now, locate

BELL_WIDTH = 2.5  # the square root of 2π: a normal density's peak is one over this many SDs
PART_PRESENT = 0.4  # of its usual size, what a part must have to count as fired
FINEST_SHIFT = 0.75  # samples; a parabola through three is not trusted further from the middle one
_STRAIN_TAIL = 8.0  # degrees of freedom of a deformation: now and then a unit changes by far more than usual
_LAG_COST = -math.log(LAG_SD * BELL_WIDTH)
_JITTER_SDS = 3  # within which a part is sought
_STIFFNESS = 0.02  # of a part's energy: the fit that it must gain to lie one SD from its place
_LAG_MOVES = 2
_WORTH_A_MOVE = 0.8  # phases; a smaller change of lag is left to the lag's mode


@inner_kernel
def noise_cost(work: Record, residual: Pointer) -> float:
    """Negative log likelihood of a residual in the workspace, from overlapping pairs of cells.

    A pair with the energy E costs (ν + 16) / 2 × log(1 + E / ν), and each cell is in two pairs.
    """
    count, cells = work["size"] // LANES, at(work["noise_cells"], 0)
    scale = splat(1 / (work["tail_weight"] * work["level"]))
    for cell in range(0, count, LANES):
        store(cells, 1 + cell, scale * (load(work["slacks"], cell) + energies(at(residual, cell * LANES))))
    cells[0] = cells[count + 1] = cells[count + 2] = 0
    # In an effort the background is other units, and a template that took in a piece of it would seem to fit better.
    least = effort_share(work) * work["least_energy"] / work["tail_weight"]
    logs, product = 0.0, 1.0  # a logarithm is slow, so it is taken of as many factors as will not overflow
    for k in range(0, count + 1, 2):
        product *= (1.0 + max(least, cells[k] + cells[k + 1])) * (1.0 + max(least, cells[k + 1] + cells[k + 2]))
        if product > 1e200:
            logs, product = logs + math.log(product), 1.0
    return (work["tail_weight"] / 2 + LANES) / 2 * (logs + math.log(product))


@inner_kernel
def part_freedom(part: Record) -> tuple[int, float]:
    """How many samples a part may lie from its place, and what the square of that distance costs."""
    reach = min(MAX_SHIFT - 1, int(_JITTER_SDS * part["jitter"]) + 1)
    return reach, _STIFFNESS * part["energy"] / (part["jitter"] + LAG_SD) ** 2


@inner_kernel
def lag_within(work: Record, lag: int) -> int:
    return min(max(lag, work["low"] * PHASES), work["high"] * PHASES - 1)


@inner_kernel
def _add_wave(work: Record, guess: Record, w: int, sign: float) -> None:
    start, shape = locate(work, guess["row"][w], guess["wave_lag"][w])
    add_scaled(guess["residual"], start, work["pool"], shape, work["templates"][guess["row"][w]]["size"], sign)


@inner_kernel
def _place_part(work: Record, guess: Record, w: int) -> bool:
    """Slide a part along a residual that still holds it, to where it fits. Says whether it is there at all."""
    part, lag = work["templates"][guess["row"][w]], guess["lag"][guess["discharge"][w]]
    (reach, stiffness), (start, shape) = part_freedom(part), locate(work, guess["row"][w], lag)
    middle, products = reach + 1, at(work["part_products"], 0)
    there = at(guess["residual"], start - middle * work["channels"] + part["screen"])
    slide(products, there, at(work["pool"], shape + part["screen"]), part["screen_size"], work["channels"])
    best, most = middle, -np.inf
    for k in range(middle - reach, middle + reach + 1):
        value = products[k] - stiffness * (k - middle) ** 2
        if value > most:
            best, most = k, value
    shift = min(max(peak_shift(products[best - 1], products[best], products[best + 1]), -FINEST_SHIFT), FINEST_SHIFT)
    guess["wave_lag"][w] = lag + math.floor((best - middle + shift) * PHASES + 0.5)
    return products[best] > PART_PRESENT * part["screen_energy"]


@inner_kernel
def _place_parts(work: Record, guess: Record) -> None:
    """Place each part twice over, with all else subtracted, and leave out those that are not there."""
    copy_run(guess["residual"], 0, work["signal"], 0, work["size"])
    for w in range(guess["waves"]):
        _add_wave(work, guess, w, -1.0)
        work["waves"][w]["present"] = True
    for step in range(2 * guess["waves"]):
        w = step if step < guess["waves"] else step - guess["waves"]
        wave = work["waves"][w]
        if work["templates"][guess["row"][w]]["jitter"] > 0:
            if wave["present"]:
                _add_wave(work, guess, w, 1.0)
            wave["present"] = _place_part(work, guess, w)
            if wave["present"]:
                _add_wave(work, guess, w, -1.0)
    kept = 0
    for w in range(guess["waves"]):
        if work["waves"][w]["present"]:
            guess["row"][kept], guess["wave_lag"][kept] = guess["row"][w], guess["wave_lag"][w]
            guess["discharge"][kept] = guess["discharge"][w]
            kept += 1
    guess["waves"] = kept


@inner_kernel
def _price(work: Record, guess: Record, i: int) -> None:
    """Sum up a discharge from its waves: where it is, how it fits, and what its deformation costs."""
    whole, lag = guess["template"][i], guess["lag"][i] / PHASES
    cost = strain = misfit = energy = 0.0
    weight = moment = square = 0.0  # of the waves' shifts, each weighted by how punctual it is
    modes, parts, narrowing = 0, 0, 1.0
    for w in range(guess["waves"]):
        if guess["discharge"][w] != i:
            continue
        row, wave = guess["row"][w], work["waves"][w]
        template = work["templates"][row]
        change = load(guess["weights"], w * MAX_MODES) - load(work["pool"], work["centres"][row])
        strain += total(change * change * load(template["precision"], 0))
        cost = cost + _LAG_COST + template["firing_cost"]
        misfit, energy = misfit + template["energy"] * wave["noise"], energy + template["energy"]
        shift = guess["wave_lag"][w] / PHASES + min(max(guess["weights"][w * MAX_MODES] * LAG_SD, -1.0), 1.0) - lag
        sharpness = 1 / template["jitter"] ** 2 if row != whole else 1.0
        weight, moment, square = weight + sharpness, moment + sharpness * shift, square + sharpness * shift**2
        modes, parts = modes + template["modes"], parts + (row != whole)
        narrowing *= wave["narrowing"]
    if not weight:  # none of its parts is there
        guess["cost"][i], guess["misfit"][i], guess["strain"][i], guess["anchor"][i] = -IMPOSSIBLE, 1, 0, lag
        return
    if parts:
        strain, narrowing = strain + square - moment**2 / weight, narrowing * weight / BELL_WIDTH**2
        for row in range(whole + 1, whole + 1 + work["templates"][whole]["parts"]):
            cost += work["templates"][row]["missing_cost"]
    guess["cost"][i] = cost + (math.log(narrowing) + (_STRAIN_TAIL + modes) * math.log(1 + strain / _STRAIN_TAIL)) / 2
    guess["misfit"][i], guess["strain"][i] = misfit / energy / work["level"], strain - 2 * modes
    guess["anchor"][i] = lag + moment / weight
    guess["lag"][i] = lag_within(work, math.floor(guess["anchor"][i] * PHASES + 0.5))


@inner_kernel
def _list_waves(work: Record, guess: Record) -> None:
    """A discharge is taken part by part for as long as that leaves a wave for each of the others."""
    waves = 0
    for i in range(guess["count"]):
        whole = guess["template"][i]
        parts = work["templates"][whole]["parts"]
        in_parts = parts > 0 and waves + parts + guess["count"] - i - 1 <= MAX_WAVES
        for row in range(whole + in_parts, whole + 1 + parts * in_parts):
            guess["row"][waves], guess["wave_lag"][waves], guess["discharge"][waves] = row, guess["lag"][i], i
            waves += 1
    guess["waves"] = waves


@inner_kernel
def _move_lags(work: Record, guess: Record) -> bool:
    """Move the whole waves whose solution calls for another phase. Says whether any did."""
    moved = False
    for w in range(guess["waves"]):
        step = work["waves"][w]["solution"][0] * LAG_SD * PHASES
        if abs(step) > _WORTH_A_MOVE and work["templates"][guess["row"][w]]["jitter"] == 0:
            phases = math.floor(min(max(step, -PHASES), PHASES) + 0.5)
            guess["wave_lag"][w], moved = lag_within(work, guess["wave_lag"][w] + phases), True
    return moved


def _fit_shapes(work: Record, index: int) -> float:
    """Refine the lags of one hypothesis and store its residual. Returns its score by shape alone."""
    guess = work["hypotheses"][index]
    _list_waves(work, guess)
    if guess["waves"] > guess["count"]:
        _place_parts(work, guess)
    for w in range(guess["waves"]):
        row = guess["row"][w]
        work["waves"][w]["noise"] = work["templates"][row]["misfit"] * work["level"]
        if work["centred"][row] != work["serial"]:
            follow_to_now(work, row)
    # The fit is made once more if the noise turns out larger than was assumed.
    moves, moved, deformed = 0, True, False
    while True:
        if moved:
            pose(work, index)
        solve(work, index)
        moved = moves < _LAG_MOVES and not deformed and _move_lags(work, guess)
        if moved:
            moves += 1
        elif deform(work, index, not deformed) or deformed:
            break
        else:
            deformed = True
    score = -noise_cost(work, at(guess["residual"], 0))
    for i in range(guess["count"]):
        _price(work, guess, i)
        score -= guess["cost"][i]
    return score


FIT = Linked(_fit_shapes, numba.float64(WORK_TYPE, numba.int64))
fit_shapes: Callable[[Record, int], float] = FIT.call
