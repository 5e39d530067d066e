"""Segmentation and certainty classification of a whitened signal, in time order."""

import math
from typing import NamedTuple

import numpy as np

from ..arrays import F32, F64, I64, Record, Records
from ..kernels import LANES, copy_run, dot, inner_kernel, kernel
from .fit import HINT, IMPOSSIBLE, MAX_SPIKES, Workspace
from .model import LAG_SD, MAX_MODES, NO_UNIT, PHASES, Model
from .search import search
from .synthesis import add_spike

ACTIVE_ENERGY = 36.0  # of two cells, where noise alone has about 14 ± 5
POTENTIAL_ENERGY = 90.0  # what an unexplained peak needs to be reported
SURE = 0.7  # posterior above which a discharge anchors its unit's rhythm
MIN_CERTAINTY = 0.1  # below it a potential stays unassigned
_BEYOND_DOUBT = 9.0  # log odds
_SPASM_UNREST = 0.35
_TEMPERATURE = 1.5  # the noise model is approximate, so its odds are discounted


class Memory(NamedTuple):
    """What is known of the discharges around the cursor."""

    recent: F64  # (units, 2): the last sure discharge, and the last of any kind
    earlier: Records  # an earlier pass's verdicts, in time order
    upcoming: I64  # for each template the next of them that is sure; last, the next of any template
    unrest: F64  # the share of the latest cells that stayed loud, and the weight of each new one
    trust: bool


@inner_kernel
def _is_sure(spike: Record) -> bool:
    return spike["posterior"] > SURE and spike["rhythm"] > -3


def remember(earlier: Records, templates: int, cursor: int, trust: bool) -> Memory:
    recent = np.full((templates, 2), -np.inf)
    _recall(earlier, cursor, recent)
    return Memory(recent, earlier, np.zeros(templates + 1, np.int64), np.zeros(2), trust)


@kernel
def _recall(earlier: Records, cursor: int, recent: F64) -> None:
    for spike in earlier:
        if spike["position"] < cursor and spike["template"] != NO_UNIT and _is_sure(spike):
            recent[spike["template"], 0] = recent[spike["template"], 1] = spike["position"]


@inner_kernel
def _brief(model: Model, work: Workspace, memory: Memory, offset: int) -> bool:
    """Give the search each unit's neighbouring discharges, and the earlier verdict as a first guess.

    Says whether that verdict was beyond doubt.
    """
    earlier, upcoming, segment = memory.earlier, memory.upcoming, work.segment[0]
    low, high = offset + segment["low"], offset + segment["high"]
    for u in range(len(memory.recent)):
        k = upcoming[u]
        while k < len(earlier) and not (
            earlier[k]["template"] == u and earlier[k]["position"] >= high + 2 * model.core and _is_sure(earlier[k])
        ):
            k += 1
        upcoming[u] = k
        work.following[u] = earlier[k]["position"] - offset if k < len(earlier) else np.inf
        work.previous[u], work.latest[u] = memory.recent[u, 0] - offset, memory.recent[u, 1] - offset
    k = upcoming[-1]
    while k < len(earlier) and earlier[k]["position"] < low:
        k += 1
    upcoming[-1] = k
    guess, count, settled = work.hypotheses[HINT], 0, memory.trust
    while k < len(earlier) and earlier[k]["position"] < high - 1:
        u = earlier[k]["template"]
        if u == NO_UNIT or count == MAX_SPIKES:
            settled = False
        elif earlier[k]["position"] - memory.recent[u, 1] > 2:  # else the last segment took it
            settled &= earlier[k]["margin"] > _BEYOND_DOUBT
            guess["template"][count], guess["lag"][count] = u, round((earlier[k]["position"] - offset) * PHASES)
            work.margins[u] = earlier[k]["margin"]
            count += 1
        k += 1
    guess["count"] = count
    return settled


@inner_kernel
def _energy(signal: F32, cell: int) -> float:
    """Energy of the two cells that meet at the start of `cell`."""
    return dot(signal, (cell - 1) * LANES, signal, (cell - 1) * LANES, 2 * LANES)


@inner_kernel
def _find_segment(model: Model, signal: F32, start: int, available: int) -> tuple[int, int, int]:
    """From an active cell: the end of the part to decide, of the part to solve, and of the look."""
    last = cell = start
    while cell - last <= model.link and cell - start < model.segment + model.guard:
        cell += 1
        if cell >= available:
            return cell, cell, cell + 1
        if _energy(signal, cell) > ACTIVE_ENERGY:
            last = cell
    if cell - last > model.link:
        return last + 1, last + 1, cell + 1
    cut = start + model.segment
    for k in range(start + (model.segment + 1) // 2, start + model.segment):
        if _energy(signal, k) < _energy(signal, cut):
            cut = k
    return cut, max(cut, last), cell + 1


@inner_kernel
def _weigh(model: Model, work: Workspace, best: int, i: int, spike: Record) -> None:
    """Fill in a discharge's certainty: Stashuk's three factors, from the scored hypotheses."""
    chosen = work.hypotheses[best]
    template = model.templates[chosen["template"][i]]
    support = total = 0.0
    rival = IMPOSSIBLE
    for h in range(work.segment[0]["tried"]):
        guess = work.hypotheses[h]
        agrees = False
        for j in range(guess["count"]):
            other = model.templates[guess["template"][j]]
            apart = (guess["lag"][j] - chosen["lag"][i]) / PHASES + other["offset"] - template["offset"]
            agrees |= other["owner"] == template["owner"] and abs(apart) <= model.core / 2
        if guess["score"] > chosen["score"] - 20:
            weight = math.exp((guess["score"] - chosen["score"]) / _TEMPERATURE)
            total += weight
            support += weight * agrees
        if not agrees:
            rival = max(rival, guess["score"])
    normalised_distance = max(0.0, 1 - math.sqrt(max(0.0, chosen["misfit"][i] - 1) / template["power"]))
    relative_distance = max(0.0, 2 * support / total - 1)
    firing_consistency = math.exp(min(0.0, chosen["rhythm"][i]) / 6)
    spike["certainty"] = normalised_distance * relative_distance * firing_consistency
    spike["posterior"] = support / total
    spike["margin"] = chosen["score"] - rival if rival > IMPOSSIBLE else work.margins[chosen["template"][i]]
    spike["energy"], spike["before"], spike["after"] = template["energy"], template["before"], template["after"]
    spike["company"], spike["shadowed"], spike["irregular"] = -1, 0, template["irregular"]
    at, owner = chosen["lag"][i] / PHASES + template["offset"], template["owner"]
    spike["crowding"] = min(abs(at - work.latest[owner]), abs(work.following[owner] - at))
    for j in range(chosen["count"]):
        other = model.templates[chosen["template"][j]]
        ahead = chosen["lag"][j] / PHASES + other["offset"] - at
        spike["company"] += abs(chosen["lag"][j] - chosen["lag"][i]) <= model.core * PHASES
        if other["energy"] > template["energy"] and -other["after"] - model.core < ahead < other["before"] + model.core:
            spike["shadowed"] = 1
        if j != i and other["owner"] == owner:
            spike["crowding"] = min(spike["crowding"], abs(ahead))


@inner_kernel
def _note_unexplained(
    model: Model, signal: F32, origin: int, start: int, end: int, out: Records, first: int, count: int
) -> int:
    """Report peaks of the residual that no discharge of this segment accounts for."""
    flat = model.channels
    for cell in range(start, end):
        energy = _energy(signal, cell)
        if energy < POTENTIAL_ENERGY:
            continue
        peak = (cell - 1) * LANES
        for k in range(peak, peak + 2 * LANES):
            if abs(signal[k // flat, k % flat]) > abs(signal[peak // flat, peak % flat]):
                peak = k
        at = origin + peak // flat
        alone = energy >= _energy(signal, cell - 1) and energy > _energy(signal, cell + 1)
        for k in range(first, count):
            reach = 2.0 * model.core
            if out[k]["template"] != NO_UNIT and energy < 0.3 * model.templates[out[k]["template"]]["energy"]:
                reach = max(reach, model.templates[out[k]["template"]]["size"] / flat)
            alone &= abs(out[k]["position"] - at) > reach
        if alone:
            spike = out[count]
            spike["position"], spike["lag"], spike["template"] = at, at * PHASES, NO_UNIT
            spike["owner"] = NO_UNIT
            spike["certainty"] = spike["posterior"] = spike["margin"] = spike["cost"] = 0
            spike["energy"], spike["before"], spike["after"] = energy, model.core, model.core
            count += 1
    return count


@kernel
def classify(
    model: Model, work: Workspace, memory: Memory, signal: F32, origin: int, cursor: int, stop: int, out: Records
) -> tuple[int, int]:
    """Decide segments from `cursor` on, subtracting each discharge from `signal` in place.

    `signal` starts at stream sample `origin`. Work ends at `stop`, when `out` is full, or when the
    next decision needs samples that have not come. Returns the new cursor and the rows written.
    """
    recent, unrest = memory.recent, memory.unrest
    per_cell = LANES // model.channels
    available = len(signal) // per_cell
    before, after = model.before // per_cell + 3, model.after // per_cell + 3
    cell, count = max((cursor - origin) // per_cell, before), 0
    segment = work.segment[0]
    while cell < available and cell * per_cell + origin < stop:
        if _energy(signal, cell) <= ACTIVE_ENERGY:
            unrest[0] -= unrest[1] * unrest[0]
            cell += 1
            continue
        decide, solve, looked = _find_segment(model, signal, cell, available)
        needed = max(looked, solve + after)
        if needed > available or count + MAX_SPIKES + decide - cell > len(out):
            break
        left = cell - before
        offset = origin + left * per_cell
        segment["size"] = (solve + after - left) * LANES
        segment["low"], segment["high"] = (before - 1) * per_cell, (solve - left + 1) * per_cell
        copy_run(work.signal, 0, signal, left * LANES, segment["size"])
        spasm = unrest[0] > _SPASM_UNREST  # any template would fit somewhere in it
        best = 0 if spasm else search(model, work, _brief(model, work, memory, offset))
        chosen, first = work.hypotheses[best], count
        for i in range(0 if spasm else chosen["count"]):
            spike, template = out[count], model.templates[chosen["template"][i]]
            onset = chosen["lag"][i] / PHASES + template["offset"] - template["before"]
            if solve > decide and onset >= (decide - left - 1) * per_cell:
                continue  # it belongs to the next segment, which sees more of it
            spike["owner"] = u = template["owner"]
            spike["template"], spike["lag"] = chosen["template"][i], chosen["lag"][i] + offset * PHASES
            spike["position"] = spike["lag"] / PHASES + chosen["weights"][i, 0] * LAG_SD + template["offset"]
            spike["misfit"], spike["cost"], spike["rhythm"] = (
                chosen["misfit"][i],
                chosen["cost"][i],
                chosen["rhythm"][i],
            )
            for m in range(MAX_MODES):
                spike["weights"][m] = chosen["weights"][i, m]
            _weigh(model, work, best, i, spike)
            add_spike(model, signal, spike, origin, -1.0)
            recent[u, 1] = max(recent[u, 1], spike["position"])
            if _is_sure(spike):
                recent[u, 0] = max(recent[u, 0], spike["position"])
            count += 1
        count = _note_unexplained(model, signal, origin, cell, decide, out, first, count)
        for k in range(first, count):
            out[k]["decided"] = origin + needed * per_cell
        for k in range(cell, decide):
            unrest[0] += unrest[1] * ((_energy(signal, k) > 2 * POTENTIAL_ENERGY) - unrest[0])
        cell = decide
    return origin + cell * per_cell, count
