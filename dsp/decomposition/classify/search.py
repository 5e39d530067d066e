"""The search for the discharges in one segment, superpositions included.

A beam adds one discharge at a time. The best set is then taken apart and rebuilt, one discharge at
a time. Where two regular trains have a hole, their discharges are also added together.
Every set that was scored stays in the workspace, as a rival for the certainty.
"""

from collections.abc import Callable

import numba
import numpy as np

from ...arrays import Record
from ...kernels import Linked, inner_kernel, variable
from ...pointers import at
from .fit import FIT, fit_shapes
from .model import PHASES
from .pairs import place_pair
from .propose import propose
from .rhythm import IMPOSSIBLE, OUT_OF_RHYTHM, is_missing, timing_odds
from .workspace import BRANCHES, HINT, MAX_SPIKES, WORK_TYPE

_NONE, _NO_LAG, _HINT = variable(-1), variable(0), variable(HINT)
_BEAM = 4  # hypotheses of each size that are expanded
_REBUILDS = 4  # times that the best set is taken apart
_SAME_LAG = 3  # phases
_CLOSE_RIVAL, _ANY_RIVAL = 8.0, 1000.0  # log odds behind the best proposal
_FIRST_GAIN = -3.0  # log odds: a first discharge is tried even if it seems to lose, since its fit will improve
_LARGE_ENERGY = 300.0  # over the background's variance; two such potentials are not mistaken for other pairs
_CLEAN_MISFIT = 1.6  # of the usual misfit
_PLAIN_STRAIN = 6.0  # squared SDs
_MARK_BASE = 7  # sums of small cubes from here on seldom coincide


@inner_kernel
def _find_twin(work: Record, index: int) -> int:
    """An earlier hypothesis with the same discharges, or -1."""
    guess = work["hypotheses"][index]
    for h in range(index):
        if work["marks"][h] == work["marks"][index]:
            other = work["hypotheses"][h]
            same, i = other["count"] == guess["count"], 0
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
def _score_timing(work: Record, guess: Record) -> float:
    score = 0.0
    for i in range(guess["count"]):
        template = work["templates"][guess["template"][i]]
        time, gap = guess["lag"][i] / PHASES + template["offset"], np.inf
        for j in range(guess["count"]):
            other = work["templates"][guess["template"][j]]
            ahead = time - guess["lag"][j] / PHASES - other["offset"]
            if j != i and other["owner"] == template["owner"] and ahead >= 0:
                gap = min(gap, ahead)
        guess["rhythm"][i], guess["timing"][i] = timing_odds(work, guess["template"][i], time, gap)
        score += guess["timing"][i]
    return score


@inner_kernel
def _try(work: Record, parent: int, without: int, template: int, lag: int) -> int:
    """Score `parent` less one discharge or plus one (-1 for neither), by shape and firing. Returns its index."""
    index = work["tried"]
    if index == work["effort"]:
        return parent
    guess, source = work["hypotheses"][index], work["hypotheses"][parent]
    count = mark = 0
    for i in range(source["count"] + (template >= 0)):
        if i != without:
            u, place = (source["template"][i], source["lag"][i]) if i < source["count"] else (template, lag)
            guess["template"][count], guess["lag"][count], guess["proposed"][count] = u, place, place
            count, mark = count + 1, mark + (u + _MARK_BASE) ** 3
    guess["count"], guess["expanded"], guess["reduced"], work["marks"][index] = count, 0, 0, mark
    twin = _find_twin(work, index)
    if twin >= 0:
        return twin
    guess["score"] = fit_shapes(work, index) + _score_timing(work, guess)
    twin = _find_twin(work, index)
    if twin >= 0:
        if guess["score"] <= work["hypotheses"][twin]["score"]:
            return twin
        work["hypotheses"][twin]["score"] = IMPOSSIBLE
    work["tried"] += 1
    return index


@inner_kernel
def _expand(work: Record, index: int, within: float) -> None:
    """Try the proposals that rank `within` this much of the best."""
    guess = work["hypotheses"][index]
    if guess["expanded"] or guess["count"] == MAX_SPIKES or work["tried"] == work["effort"]:
        return
    guess["expanded"], least = 1, _FIRST_GAIN if guess["count"] == 0 else 0.0
    propose(work, index, least)
    for k in range(BRANCHES):
        proposal = work["proposals"][k]
        if proposal["gain"] <= least:
            break
        if proposal["gain"] < work["proposals"][0]["gain"] - within:
            guess["expanded"] = 0
            break
        _try(work, index, _NONE, proposal["template"], proposal["lag"])
        # A template with like spikes may have been placed one spike off. What is left then asks for it again.
        for i in range(guess["count"]):
            if guess["template"][i] == proposal["template"]:
                _try(work, index, i, proposal["template"], proposal["lag"])


@inner_kernel
def _best(work: Record, count: int) -> int:
    """The best hypothesis of all (count -1), or the best unexpanded one of `count` discharges."""
    best, score = -1, IMPOSSIBLE / 2
    for h in range(work["tried"]):
        guess = work["hypotheses"][h]
        if guess["score"] > score and (count < 0 or (guess["count"] == count and not guess["expanded"])):
            best, score = h, guess["score"]
    return best


@inner_kernel
def _is_clean(work: Record, guess: Record) -> bool:
    clean = guess["count"] > 0
    for i in range(guess["count"]):
        template = work["templates"][guess["template"][i]]
        usual = template["misfit"] + work["slack"] * template["power"] / work["level"]
        clean &= guess["misfit"][i] < _CLEAN_MISFIT * usual and guess["rhythm"][i] > OUT_OF_RHYTHM
    return clean


@inner_kernel
def _is_plain(work: Record, guess: Record) -> bool:
    """No discharge needed much deforming, and none overlaps another unless both are large."""
    for i in range(guess["count"]):
        template = work["templates"][guess["template"][i]]
        if guess["strain"][i] > _PLAIN_STRAIN:
            return False
        for j in range(guess["count"]):
            near = j != i and abs(guess["lag"][j] - guess["lag"][i]) < work["core"] * PHASES
            if near and template["energy"] < _LARGE_ENERGY * work["level"]:
                return False
    return True


@inner_kernel
def _list_missing(work: Record, guess: Record) -> int:
    """Count and list the templates of the units that a hypothesis lacks, and whose trains have a hole here."""
    count, middle = 0, (work["low"] + work["high"]) / 2
    for row in range(work["rows"]):
        template = work["templates"][row]
        lacking = template["jitter"] == 0 and is_missing(work["rhythms"][template["owner"]], middle)
        for i in range(guess["count"] if lacking else 0):
            lacking &= work["templates"][guess["template"][i]]["owner"] != template["owner"]
        if lacking:
            work["missing_rows"][count] = row
            count += 1
    return count


@inner_kernel
def _try_pair(work: Record, parent: int, first: int, second: int) -> None:
    """Add two templates at once, where they fit best together."""
    source, both = work["hypotheses"][parent], work["hypotheses"][HINT]
    a, b, count = work["templates"][first], work["templates"][second], source["count"]
    if a["owner"] == b["owner"] or count + 2 > MAX_SPIKES or work["tried"] == work["effort"]:
        return
    anchor_a, anchor_b, removed = place_pair(work, at(source["residual"], 0), a, b)
    if removed <= 0:
        return
    for i in range(count):
        both["template"][i], both["lag"][i] = source["template"][i], source["lag"][i]
    both["template"][count], both["lag"][count] = first, anchor_a * PHASES
    both["template"][count + 1], both["lag"][count + 1] = second, anchor_b * PHASES
    both["count"] = count + 2
    _try(work, _HINT, _NONE, _NONE, _NO_LAG)


@inner_kernel
def _try_missing_pairs(work: Record, index: int) -> None:
    """Two discharges that regular trains are missing may be here: unexplained, or as one that no rhythm vouches for.

    Over hours two units meet at every lag, and at one of them they look like a third. Its template would claim those
    sums, and in a long silence learn them.
    """
    guess = work["hypotheses"][index]
    missing = _list_missing(work, guess)
    if missing < 2:
        return
    for without in range(-1, guess["count"]):  # at first, none is taken out
        accounted_for = _is_clean(work, guess) if without < 0 else guess["rhythm"][without] > 0
        if accounted_for:
            continue
        rest = _try(work, index, without, _NONE, _NO_LAG)
        for j in range(missing):
            for k in range(j):
                _try_pair(work, rest, work["missing_rows"][k], work["missing_rows"][j])


def _search(work: Record) -> int:
    """Explain the segment, starting from the hint, and return the best hypothesis."""
    hypotheses = work["hypotheses"]
    hint = _try(work, _HINT, _NONE, _NONE, _NO_LAG)
    hypotheses[HINT]["count"] = 0
    _try(work, _HINT, _NONE, _NONE, _NO_LAG)  # nothing at all is always possible, so there is always a best
    for i in range(hypotheses[hint]["count"]):  # so that each of its discharges meets its rivals
        _expand(work, _try(work, hint, i, _NONE, _NO_LAG), _CLOSE_RIVAL)
    # Most segments yield to a greedy fit. It stands if it leaves only noise and no part of it is faint.
    best, previous = _best(work, _NONE), -1
    while best != previous:
        _expand(work, best, _CLOSE_RIVAL)
        best, previous = _best(work, _NONE), best
    _try_missing_pairs(work, best)
    best = _best(work, _NONE)
    if _is_clean(work, hypotheses[best]) and _is_plain(work, hypotheses[best]):
        return best
    for count in range(MAX_SPIKES):
        best = _best(work, _NONE)
        if hypotheses[best]["count"] < count - 1:
            break
        narrow = _is_clean(work, hypotheses[best]) or work["tried"] > work["effort"] // 2
        for _ in range(1 if narrow else _BEAM):
            index = best if narrow else _best(work, count)
            if index >= 0:
                _expand(work, index, _ANY_RIVAL)
    for _ in range(_REBUILDS):
        best = _best(work, _NONE)
        if hypotheses[best]["reduced"]:
            break
        hypotheses[best]["reduced"] = 1
        for i in range(-1, hypotheses[best]["count"]):
            _expand(work, best if i < 0 else _try(work, best, i, _NONE, _NO_LAG), _ANY_RIVAL)
    return _best(work, _NONE)


_SEARCH = Linked(_search, numba.int64(WORK_TYPE))
search: Callable[[Record], int] = _SEARCH.call


def load_search() -> None:
    """This must come before any kernel that searches or fits is called."""
    FIT.load()
    _SEARCH.load()
