"""The search for the discharges in one segment, superpositions included.

A beam adds one discharge at a time. The best set is then taken apart and rebuilt, one discharge at
a time. Every set that was scored stays in the workspace, as a rival for the certainty.
"""

import math

import numpy as np

from ...kernels import LANES, copy_run, inner_kernel, slide
from .fit import HINT, IMPOSSIBLE, MAX_HYPOTHESES, MAX_SPIKES, Workspace, evaluate, part_reach, timing_odds
from .model import PHASES, ROWS, Model

_BEAM = 4
_BRANCHES = 5
_SAME_LAG = 3
# Plain integers would each get a compiled copy of the kernels that they are passed to.
_NONE, _NO_LAG, _HINT = np.array([-1, 0, HINT])
_CLOSE_RIVAL, _ANY_RIVAL = 8.0, 1000.0
_LARGE_ENERGY = 300.0
_CLEAN_MISFIT = 1.6  # of the usual misfit


@inner_kernel
def _offer(work: Workspace, gain: float, template: int, lag: int) -> None:
    """Keep the proposal if it is among the best _BRANCHES."""
    k = _BRANCHES
    while k > 0 and work.gains[k - 1] < gain:
        work.gains[k] = work.gains[k - 1]
        work.proposals[k, 0], work.proposals[k, 1] = work.proposals[k - 1, 0], work.proposals[k - 1, 1]
        k -= 1
    work.gains[k], work.proposals[k, 0], work.proposals[k, 1] = gain, template, lag


@inner_kernel
def _correlate(model: Model, work: Workspace, index: int, row: int, low: int, high: int) -> bool:
    """A template's product with a hypothesis's residual at each anchor. False if there is nowhere energy enough."""
    template, base, c = model.templates[row], index * work.residuals.shape[1], work.correlation
    first, size, rows = template["first"], template["size"], row * PHASES * ROWS * model.basis.shape[3]
    needed, channels, found = 0.3 * template["energy"] + 0.5 * size, model.channels, False
    for t in range(low, high, 2 * LANES // channels):
        at = t * channels + first
        if work.sums[min(at + size + 2 * LANES, work.segment[0]["size"])] - work.sums[at] > needed:
            slide(work.residuals, base + at, model.basis, rows, size, c, t)
            for k in range(1, LANES if channels > 1 else 0):
                c[0, t + k] = c[0, t + 2 * k]
            work.segment[0]["work"] += size // 8
            found = True
        else:
            copy_run(c, t, c, 3 * c.shape[1], 2 * LANES)
    return found


@inner_kernel
def _removable(model: Model, work: Workspace, index: int, u: int, low: int, high: int) -> float:
    """At each anchor, the energy that a discharge would take out (row 1) and what its missing parts cost (row 2).

    Returns the least that is worth proposing.
    """
    template, c = model.templates[u], work.correlation
    if not template["parts"]:
        if not _correlate(model, work, index, u, low, high):
            return np.inf
        for t in range(np.uintp(low), np.uintp(high)):
            c[1, t], c[2, t] = 2 * c[0, t] - template["energy"], 0
        return -0.4 * template["energy"]
    for t in range(low, high):
        c[1, t] = c[2, t] = 0
    for row in range(u + 1, u + 1 + template["parts"]):
        part = model.templates[row]
        reach, missing = part_reach(part), -math.log(part["blocking"])
        stiffness = np.float32(0.04 * part["energy"] / (part["jitter"] + 0.5) ** 2)
        _correlate(model, work, index, row, low - reach, high + reach)
        for t in range(low, high):
            most = np.float32(0)
            for k in range(-reach, reach + 1):
                most = max(most, 2 * c[0, t + k] - stiffness * np.float32(k * k))
            removed = most - 0.85 * part["energy"]  # it will fit better between the samples
            c[1, t], c[2, t] = c[1, t] + max(removed, 0), c[2, t] + missing * (removed <= 0)
    return 0.0


@inner_kernel
def _propose(model: Model, work: Workspace, index: int) -> None:
    """Rank the places where each template would take most out of a hypothesis's residual."""
    segment, c, total = work.segment[0], work.correlation, 0.0
    low, high = segment["low"], segment["high"]
    for k in range(_BRANCHES):
        work.gains[k] = IMPOSSIBLE
    for k in range(np.uintp(segment["size"])):
        total += work.residuals[index, k] ** 2
        work.sums[k + np.uintp(1)] = total
    for u in range(len(model.templates)):
        template = model.templates[u]
        if (
            template["jitter"] > 0
            or total < 0.3 * template["energy"] / (1 + template["parts"]) + 0.5 * template["size"]
        ):
            continue
        least = _removable(model, work, index, u, low - 1, high + 1)
        for t in range(low, high if least < np.inf else low):
            if c[1, np.uintp(t)] > least and c[1, t] >= c[1, t - 1] and c[1, t] > c[1, t + 1]:
                shift = (c[1, t + 1] - c[1, t - 1]) / (2 * (2 * c[1, t] - c[1, t - 1] - c[1, t + 1]))
                removed = c[1, t] + (c[1, t + 1] - c[1, t - 1]) * shift / 4
                at = t * model.channels + template["first"]
                present = work.sums[at + template["size"]] - work.sums[at]
                gain = 20 * math.log((present + 20) / (max(present - removed, model.slack * present) + 20)) - c[2, t]
                if gain + 4 > work.gains[_BRANCHES - 1]:
                    gain += timing_odds(model, work, u, t + template["offset"], np.inf)[0] + template["share"]
                    _offer(work, gain, u, max(low * PHASES, round((t + shift) * PHASES)))


@inner_kernel
def _find_twin(work: Workspace, index: int) -> int:
    """An earlier hypothesis with the same discharges, or -1."""
    guess = work.hypotheses[index]
    for h in range(index):
        other = work.hypotheses[h]
        same = other["count"] == guess["count"]
        i = 0
        while same and i < guess["count"]:
            same = False
            for j in range(other["count"]):
                if other["template"][j] == guess["template"][i]:
                    lag = guess["lag"][i]
                    same |= min(abs(other["lag"][j] - lag), abs(other["proposed"][j] - lag)) < _SAME_LAG
            i += 1
        if same:
            return h
    return -1


@inner_kernel
def _try(model: Model, work: Workspace, parent: int, without: int, template: int, lag: int) -> int:
    """Score `parent` less one discharge or plus one (-1 for neither). Returns its index."""
    index = work.segment[0]["tried"]
    if index == MAX_HYPOTHESES:
        return parent
    guess, source = work.hypotheses[index], work.hypotheses[parent]
    count = 0
    for i in range(source["count"]):
        if i != without:
            guess["template"][count], guess["lag"][count] = source["template"][i], source["lag"][i]
            count += 1
    if template >= 0:
        guess["template"][count], guess["lag"][count] = template, lag
        count += 1
    for i in range(count):
        guess["proposed"][i] = guess["lag"][i]
    guess["count"], guess["expanded"], guess["reduced"] = count, 0, 0
    twin = _find_twin(work, index)
    if twin >= 0:
        return twin
    evaluate(model, work, index)
    twin = _find_twin(work, index)
    if twin >= 0:
        if guess["score"] <= work.hypotheses[twin]["score"]:
            return twin
        work.hypotheses[twin]["score"] = IMPOSSIBLE
    work.segment[0]["tried"] += 1
    return index


@inner_kernel
def _expand(model: Model, work: Workspace, index: int, within: float) -> None:
    """Try the proposals that rank `within` this much of the best."""
    guess = work.hypotheses[index]
    if guess["expanded"] or guess["count"] == MAX_SPIKES or work.segment[0]["tried"] == MAX_HYPOTHESES:
        return
    guess["expanded"] = 1
    _propose(model, work, index)
    for k in range(_BRANCHES):
        if work.gains[k] < (-3 if guess["count"] == 0 else 0):
            break
        if work.gains[k] < work.gains[0] - within:
            guess["expanded"] = 0
            break
        _try(model, work, index, _NONE, work.proposals[k, 0], work.proposals[k, 1])


@inner_kernel
def _best(work: Workspace, count: int) -> int:
    """The best hypothesis of all (count -1), or the best unexpanded one of `count` discharges."""
    best, score = -1, IMPOSSIBLE / 2
    for h in range(work.segment[0]["tried"]):
        guess = work.hypotheses[h]
        if guess["score"] > score and (count < 0 or (guess["count"] == count and not guess["expanded"])):
            best, score = h, guess["score"]
    return best


@inner_kernel
def _is_clean(model: Model, work: Workspace, index: int) -> bool:
    guess = work.hypotheses[index]
    clean = guess["count"] > 0
    for i in range(guess["count"]):
        template = model.templates[guess["template"][i]]
        usual = template["misfit"] + model.slack * template["power"]
        clean &= guess["misfit"][i] < _CLEAN_MISFIT * usual and guess["rhythm"][i] > -2
    return clean


@inner_kernel
def _is_plain(model: Model, work: Workspace, index: int) -> bool:
    """No discharge needed much deforming, and none overlaps another unless both are large."""
    guess = work.hypotheses[index]
    for i in range(guess["count"]):
        template = model.templates[guess["template"][i]]
        if guess["strain"][i] > 6:
            return False
        for j in range(guess["count"]):
            near = j != i and abs(guess["lag"][j] - guess["lag"][i]) < model.core * PHASES
            if near and template["energy"] < _LARGE_ENERGY:
                return False
    return True


@inner_kernel
def search(model: Model, work: Workspace) -> int:
    """Explain `work.signal`, starting from the hint, and return the best hypothesis."""
    hint = _try(model, work, _HINT, _NONE, _NONE, _NO_LAG)
    work.hypotheses[HINT]["count"] = 0
    _try(model, work, _HINT, _NONE, _NONE, _NO_LAG)  # nothing at all is always possible, so there is always a best
    for i in range(work.hypotheses[hint]["count"]):  # so that each of its discharges meets its rivals
        _expand(model, work, _try(model, work, hint, i, _NONE, _NO_LAG), _CLOSE_RIVAL)
    # Most segments yield to a greedy fit. It stands if it leaves only noise and no part of it is faint.
    best, previous = _best(work, _NONE), -1
    while best != previous:
        _expand(model, work, best, _CLOSE_RIVAL)
        best, previous = _best(work, _NONE), best
    if _is_clean(model, work, best) and _is_plain(model, work, best):
        return best
    for count in range(MAX_SPIKES):
        best = _best(work, _NONE)
        if work.hypotheses[best]["count"] < count - 1:
            break
        narrow = _is_clean(model, work, best) or work.segment[0]["tried"] > MAX_HYPOTHESES // 2
        if narrow:
            _expand(model, work, best, _ANY_RIVAL)
        for _ in range(0 if narrow else _BEAM):
            index = _best(work, count)
            if index >= 0:
                _expand(model, work, index, _ANY_RIVAL)
    for _ in range(4):
        best = _best(work, _NONE)
        guess = work.hypotheses[best]
        if guess["reduced"]:
            break
        guess["reduced"] = 1
        _expand(model, work, best, _ANY_RIVAL)
        for i in range(guess["count"]):
            _expand(model, work, _try(model, work, best, i, _NONE, _NO_LAG), _ANY_RIVAL)
    return _best(work, _NONE)
