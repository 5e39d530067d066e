"""The joint least-squares fit of the lags and changes of shape of some waves, about where each has drifted to.

Each wave has one vector of unknowns. Its own modes are orthogonal, so only waves that overlap need any elimination.
"""

from ...arrays import Record
from ...kernels import inner_kernel
from ...lanes import LANES, add_scaled, at, clear, copy_run, load, splat, store, total, weighted_energy, with_lane
from ...linear import add_rows, dots
from .model import MAX_MODES, PHASES
from .workspace import BLOCKS, SIZE, UNKNOWNS, locate


@inner_kernel
def _block(work: Record, guess: Record, i: int, j: int, shared: int) -> int:
    """Where the products of two waves' modes are, a vector for each of the first's."""
    mine, theirs, apart = work["waves"][i], work["waves"][j], work["waves"][j]["start"] - work["waves"][i]["start"]
    key = (mine["rows"] << 36) + (theirs["rows"] << 12) + apart + 2048
    slot = (key * 0x5851F42D4C957F2D >> 40) % BLOCKS
    if work["block_keys"][slot] != key:
        work["block_keys"][slot] = key
        stride, other = (work["templates"][guess["row"][i]]["size"], work["templates"][guess["row"][j]]["size"])
        rows = at(work["pool"], theirs["rows"] + max(0, -apart))
        for m in range(mine["modes"]):
            run = at(work["pool"], mine["rows"] + m * (stride + LANES) + max(0, apart))
            products = dots(run, rows, other + LANES, theirs["modes"], shared)  # rows end in zeros
            store(work["blocks"], (slot * MAX_MODES + m) * MAX_MODES, products)
    return slot * MAX_MODES * MAX_MODES


@inner_kernel
def pose(work: Record, index: int) -> None:
    """Subtract the mean templates, and set up the normal equations for their deformations."""
    guess, residual, unknowns = work["hypotheses"][index], at(work["residuals"], index * SIZE), 0
    copy_run(residual, 0, work["signal"], 0, work["size"])
    for i in range(guess["waves"]):
        wave, template = work["waves"][i], work["templates"][guess["row"][i]]
        start, rows = locate(work, guess["row"][i], guess["at"][i])
        wave["start"], wave["rows"], wave["modes"] = start, rows + template["size"] + LANES, template["modes"]
        wave["coupled"] = wave["crossed"] = 0
        add_scaled(residual, start, work["pool"], rows, template["size"], -1.0)
        unknowns += template["modes"]
    for i in range(guess["waves"]):
        wave, size = work["waves"][i], work["templates"][guess["row"][i]]["size"]
        products = dots(at(residual, wave["start"]), at(work["pool"], wave["rows"]), size + LANES, wave["modes"], size)
        store(work["target"], i * MAX_MODES, products)
        for j in range(i + 1, guess["waves"]):
            other = work["waves"][j]
            end = other["start"] + work["templates"][guess["row"][j]]["size"]
            shared = min(wave["start"] + size, end) - max(wave["start"], other["start"])
            if shared > 0 or wave["coupled"] >> j & 1:
                block = _block(work, guess, i, j, shared) if shared > 0 else -1
                for m in range(wave["modes"]):
                    products = load(work["blocks"], block + m * MAX_MODES) if shared > 0 else splat(0)
                    store(work["gram"], (i * MAX_MODES + m) * UNKNOWNS + j * MAX_MODES, products)
                wave["coupled"], other["crossed"] = wave["coupled"] | 1 << j, 1
        for j in range(i + 1, guess["waves"]):
            if wave["coupled"] >> j & 1:  # eliminating this wave couples all that it overlaps
                work["waves"][j]["coupled"] |= wave["coupled"] >> j + 1 << j + 1
    work["spent"] += 100 + unknowns * (unknowns + 8)


@inner_kernel
def solve(work: Record, index: int) -> None:
    """Ridge regression, by elimination. Each wave's misfit and slack are its noise variance."""
    guess, waves, count = work["hypotheses"][index], work["waves"], work["hypotheses"][index]["waves"]
    factor, x, pivots = at(work["factor"], 0), at(work["solution"], 0), at(work["pivots"], 0)
    for i in range(count):
        template, first = work["templates"][guess["row"][i]], i * MAX_MODES
        ridge = splat(waves[i]["noise"] + work["slack"] * template["power"]) * load(template["precision"], 0)
        store(pivots, first, ridge)
        store(x, first, load(work["target"], first) + ridge * load(work["pool"], work["centres"][guess["row"][i]]))
        for row in range(first, first + waves[i]["modes"]):
            store(factor, row * UNKNOWNS + first, splat(0))
            for j in range(i + 1, count):
                if waves[i]["coupled"] >> j & 1:
                    column = row * UNKNOWNS + j * MAX_MODES
                    store(factor, column, load(work["gram"], column))
    for i in range(count):
        norms, first = at(work["templates"][guess["row"][i]]["norms"], 0), i * MAX_MODES
        involved, side, determinant, prior = waves[i]["coupled"] | waves[i]["crossed"] << i, load(x, first), 1.0, 1.0
        for m in range(waves[i]["modes"]):
            row = first + m
            pivot = max(norms[m] + factor[row * UNKNOWNS + row], 0 * norms[m]) + pivots[row]
            determinant, prior, pivots[row] = determinant * pivot, prior * pivots[row], 1 / pivot
            side, scale, right = with_lane(side, m, x[row]), splat(pivots[row]), splat(x[row])
            for j in range(i, count):
                if involved >> j & 1:
                    column = j * MAX_MODES
                    scaled = load(factor, row * UNKNOWNS + column) * scale
                    store(x, column, load(x, column) - right * scaled)
                    for p in range(i, j + 1):
                        if involved >> p & 1:
                            k, end = max(row + 1, p * MAX_MODES), p * MAX_MODES + waves[p]["modes"]
                            while k < end:
                                change = splat(factor[row * UNKNOWNS + k]) * scaled
                                store(factor, k * UNKNOWNS + column, load(factor, k * UNKNOWNS + column) - change)
                                k += 1
        store(x, first, side)
        waves[i]["narrowing"] = determinant / prior
    for i in range(count - 1, -1, -1):
        first, solved = i * MAX_MODES, splat(0)
        for row in range(first + waves[i]["modes"] - 1, first - 1, -1):
            known = splat(0)
            for j in range(i + 1, count):
                if waves[i]["coupled"] >> j & 1:
                    known += load(factor, row * UNKNOWNS + j * MAX_MODES) * load(x, j * MAX_MODES)
            if waves[i]["crossed"]:
                known += load(factor, row * UNKNOWNS + first) * solved
            solved = with_lane(solved, row - first, (x[row] - total(known)) * pivots[row])
        store(x, first, solved)


@inner_kernel
def deform(work: Record, index: int, first_time: bool) -> bool:
    """Move the residual to the solved weights. Says whether the noise was much as assumed."""
    guess, residual = work["hypotheses"][index], at(work["residuals"], index * SIZE)
    if first_time:
        clear(guess["weights"], 0, guess["waves"] * MAX_MODES)
    for i in range(guess["waves"]):
        wave, size, first = work["waves"][i], work["templates"][guess["row"][i]]["size"], i * MAX_MODES
        store(work["pivots"], first, load(guess["weights"], first) - load(work["solution"], first))
        store(guess["weights"], first, load(work["solution"], first))
        rows, changes = at(work["pool"], wave["rows"]), at(work["pivots"], first)
        add_rows(at(residual, wave["start"]), rows, size + LANES, changes, wave["modes"], size)
    settled = True
    for i in range(guess["waves"]):
        wave, template = work["waves"][i], work["templates"][guess["row"][i]]
        profile = template["pool"] + PHASES * template["phase"]
        misfit = weighted_energy(residual, wave["start"], work["pool"], profile, template["size"])
        settled &= misfit < 2 * wave["noise"] + work["slack"] * template["power"]
        wave["noise"] = max(work["level"], misfit)
    return settled
