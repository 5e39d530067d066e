"""The joint least-squares fit of the lags and changes of shape of some waves, about where each has drifted to.

Let r be the signal less the waves' mean shapes, the columns of B be all their modes, and c the weights that their
drift has reached. The weights w minimise |r - Bw|² + (w - c)' R (w - c), where the diagonal *ridge* R is the noise
times each weight's precision. So

    (B'B + R) w = B'r + Rc

B'B is the *gram* matrix and B'r the *target*. A wave's own modes are orthogonal, so its own block of B'B is diagonal,
and only waves that overlap need any elimination.
"""

import numpy as np

from ...arrays import Record
from ...kernels import inner_kernel
from ...lanes import add_scaled, clear, copy_run, load, splat, store, total, weighted_energy, with_lane
from ...linear import add_rows, dots
from ...pointers import at
from .model import MAX_MODES
from .pool import profile_at
from .workspace import BLOCKS, locate

_OVERHEAD = 100  # operations that any fit is counted as, beside those of its equations
_SPREAD = 97  # an odd factor, so that two waves' blocks differ when they change places


@inner_kernel
def _row(wave: int, mode: int) -> int:
    """In a wave's `gram` or `reduced`: where one of its modes has its products with the modes of another wave."""
    return (wave * MAX_MODES + mode) * MAX_MODES


@inner_kernel
def _overlap(work: Record, guess: Record, i: int, j: int) -> bool:
    """Whether two waves overlap. If so, their block of the gram matrix is filled in."""
    mine, theirs = work["waves"][i], work["waves"][j]
    first, second = work["templates"][guess["row"][i]], work["templates"][guess["row"][j]]
    apart = theirs["start"] - mine["start"]
    shared = min(first["size"], apart + second["size"]) - max(0, apart)
    if shared <= 0:
        return False
    block = work["blocks"][(mine["modes_at"] * _SPREAD + theirs["modes_at"] + apart) % BLOCKS]
    same_waves = block["mine"] == mine["modes_at"] and block["theirs"] == theirs["modes_at"]
    if not (same_waves and block["apart"] == apart and block["model"] == work["model"]):
        block["mine"], block["theirs"] = mine["modes_at"], theirs["modes_at"]
        block["apart"], block["model"] = apart, work["model"]
        their_modes = at(work["pool"], theirs["modes_at"] + max(0, -apart))
        for m in range(mine["modes"]):
            mode = at(work["pool"], mine["modes_at"] + m * first["stride"] + max(0, apart))
            # `shared` may end inside a cell, but each row ends in zeros.
            store(block["products"], m * MAX_MODES, dots(mode, their_modes, second["stride"], theirs["modes"], shared))
    copy_run(mine["gram"], _row(j, 0), block["products"], 0, mine["modes"] * MAX_MODES)
    return True


@inner_kernel
def pose(work: Record, index: int) -> None:
    """Subtract the mean shapes, and set up the target and the gram matrix."""
    guess, waves, unknowns = work["hypotheses"][index], work["waves"], 0
    count, residual = guess["waves"], at(guess["residual"], 0)
    copy_run(residual, 0, work["signal"], 0, work["size"])
    for i in range(count):
        wave, template = waves[i], work["templates"][guess["row"][i]]
        start, shape = locate(work, guess["row"][i], guess["wave_lag"][i])
        wave["start"], wave["modes_at"], wave["modes"] = start, shape + template["stride"], template["modes"]
        for j in range(i, count):
            wave["coupled"][j] = False
        add_scaled(residual, start, work["pool"], shape, template["size"], -1.0)
        unknowns += template["modes"]
    for i in range(count):
        wave, template = waves[i], work["templates"][guess["row"][i]]
        there, modes = at(residual, wave["start"]), at(work["pool"], wave["modes_at"])
        store(wave["target"], 0, dots(there, modes, template["stride"], wave["modes"], template["size"]))
        for j in range(i + 1, count):
            if _overlap(work, guess, i, j):
                wave["coupled"][j] = True
            elif wave["coupled"][j]:
                clear(wave["gram"], _row(j, 0), wave["modes"] * MAX_MODES)
        # Eliminating this wave will tie together all that it is coupled to, and each one's own modes.
        for j in range(i + 1, count):
            for k in range(j, count):
                waves[j]["coupled"][k] |= wave["coupled"][j] and wave["coupled"][k]
    work["spent"] += _OVERHEAD + unknowns * (unknowns + MAX_MODES)


@inner_kernel
def _eliminate(work: Record, count: int, i: int, m: int) -> None:
    """Take mode `m` of wave `i` out of all later equations. Only the upper triangle is kept."""
    wave = work["waves"][i]
    scale, right = splat(wave["inverse_pivot"][m]), splat(wave["pivot_right"][m])
    for j in range(i, count):
        if wave["coupled"][j]:
            scaled = load(wave["reduced"], _row(j, m)) * scale
            store(work["waves"][j]["right"], 0, load(work["waves"][j]["right"], 0) - right * scaled)
            for p in range(i, j + 1):
                if wave["coupled"][p]:
                    factors, rows = at(wave["reduced"], _row(p, m)), at(work["waves"][p]["reduced"], _row(j, 0))
                    k = m + 1 if p == i else 0
                    while k < work["waves"][p]["modes"]:  # the compiler would unroll a `for` too far
                        store(rows, k * MAX_MODES, load(rows, k * MAX_MODES) - splat(factors[k]) * scaled)
                        k += 1


@inner_kernel
def _substitute(work: Record, count: int, i: int) -> None:
    """Solve for a wave's weights, given those of the later waves."""
    wave, solved = work["waves"][i], splat(0)
    for m in range(wave["modes"] - 1, -1, -1):
        known = splat(0)
        for j in range(i + 1, count):
            if wave["coupled"][j]:
                known += load(wave["reduced"], _row(j, m)) * load(work["waves"][j]["solution"], 0)
        if wave["coupled"][i]:
            known += load(wave["reduced"], _row(i, m)) * solved
        solved = with_lane(solved, m, (wave["pivot_right"][m] - total(known)) * wave["inverse_pivot"][m])
    store(wave["solution"], 0, solved)


@inner_kernel
def solve(work: Record, index: int) -> None:
    """Gaussian elimination. A wave's misfit and slack are its noise."""
    guess = work["hypotheses"][index]
    count = guess["waves"]
    for i in range(count):
        wave, template = work["waves"][i], work["templates"][guess["row"][i]]
        ridge = splat(wave["noise"] + work["slack"] * template["power"]) * load(template["precision"], 0)
        centre = load(work["pool"], work["centres"][guess["row"][i]])
        store(wave["ridge"], 0, ridge)
        store(wave["right"], 0, load(wave["target"], 0) + ridge * centre)
        clear(wave["reduced"], _row(i, 0), wave["modes"] * MAX_MODES)  # its diagonal is added at each pivot
        for j in range(i + 1, count):
            if wave["coupled"][j]:
                copy_run(wave["reduced"], _row(j, 0), wave["gram"], _row(j, 0), wave["modes"] * MAX_MODES)
    for i in range(count):
        wave, norms = work["waves"][i], at(work["templates"][guess["row"][i]]["norms"], 0)
        own, determinant, prior = at(wave["reduced"], _row(i, 0)), 1.0, 1.0
        for m in range(wave["modes"]):
            pivot = max(norms[m] + own[m * MAX_MODES + m], np.float32(0)) + wave["ridge"][m]
            determinant, prior = determinant * pivot, prior * wave["ridge"][m]
            wave["inverse_pivot"][m], wave["pivot_right"][m] = 1 / pivot, wave["right"][m]
            _eliminate(work, count, i, m)
        wave["narrowing"] = determinant / prior
    for i in range(count - 1, -1, -1):
        _substitute(work, count, i)


@inner_kernel
def deform(work: Record, index: int, first_time: bool) -> bool:
    """Move the residual to the solved weights. Says whether the noise was much as assumed."""
    guess = work["hypotheses"][index]
    residual = at(guess["residual"], 0)
    if first_time:
        clear(guess["weights"], 0, guess["waves"] * MAX_MODES)
    for i in range(guess["waves"]):
        wave, template = work["waves"][i], work["templates"][guess["row"][i]]
        store(wave["step"], 0, load(guess["weights"], i * MAX_MODES) - load(wave["solution"], 0))
        store(guess["weights"], i * MAX_MODES, load(wave["solution"], 0))
        there, modes = at(residual, wave["start"]), at(work["pool"], wave["modes_at"])
        add_rows(there, modes, template["stride"], at(wave["step"], 0), wave["modes"], template["size"])
    settled = True
    for i in range(guess["waves"]):
        wave, template = work["waves"][i], work["templates"][guess["row"][i]]
        misfit = weighted_energy(residual, wave["start"], work["pool"], profile_at(template), template["size"])
        settled &= misfit < 2 * wave["noise"] + work["slack"] * template["power"]
        wave["noise"] = max(work["level"], misfit)
    return settled
