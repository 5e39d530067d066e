"""The search for the discharges in one segment, superpositions included.

A greedy fit comes first, as in matching pursuit. If that leaves any doubt, a beam adds one discharge at a time, and the
best set is then taken apart and rebuilt. Every hypothesis stays in the workspace, as a rival for the certainty.
"""

import math

import numpy as np

from ..arrays import F32, Record
from .assignment import above_noise, pair_energy
from .compiling import inner_kernel, variable
from .likelihood import firing_odds, fit_shapes, score_times, spike_freedom
from .pairs import is_missing, place_pair
from .records import BRANCHES, CELL, HINT, IMPOSSIBLE, MAX_OVERLAPPING, PHASES
from .vectors import dot, dots

_NONE, _HINT = variable(-1), variable(HINT)


@inner_kernel
def _offer(work: Record, unit: int, time: int) -> None:
    """Keep a peak of what a template would take out, if it is among the best."""
    template, proposals, removed = work.templates[unit], work.proposals, work.removed
    rise, bend = (removed[time + 1] - removed[time - 1]) / 2, 2 * removed[time] - removed[time - 1] - removed[time + 1]
    shift = rise / bend
    # The gain if the loud part were one pair of cells.
    first, last = int(time - template.before) // CELL, int(time + template.after) // CELL + 1
    present = work.energy_before[last] - work.energy_before[first]
    left = max(present - removed[time] - rise * shift / 2, work.parameters.slack * present)
    floor, freedom = (
        work.parameters.noise_freedom * work.level,
        work.parameters.noise_freedom + (last - first) * work.freedom / 2,
    )
    gain = freedom / 2 * math.log((floor + present) / (floor + left))
    if gain + work.parameters.most_firing_odds > proposals[BRANCHES - 1].gain:
        gain += firing_odds(work, unit, float(work.origin + time), math.inf)
        k = BRANCHES
        while k > 0 and proposals[k - 1].gain < gain:
            proposals[k] = proposals[k - 1]
            k -= 1
        proposals[k].gain, proposals[k].unit = gain, unit
        proposals[k].lag = max(work.low * PHASES, math.floor((time + shift) * PHASES + 0.5))


@inner_kernel
def _screen(work: Record, residual: F32, unit: int, w: int) -> bool:
    """Add what the loud part of one wave would take out at each time. False if there is nowhere energy enough."""
    wave, channels, size, found = work.templates[unit].waves[w], work.channels, CELL * work.channels, False
    shape, products = work.shapes[unit, w, 0, wave.loud_first : wave.loud_first + wave.loud_size], work.products
    needed = work.parameters.least_share * wave.energy + work.level * len(shape) * work.freedom / (4 * size)
    reach, stiffness = spike_freedom(work, wave)
    for time in range(work.low - 1 - reach, work.high + 1 + reach, CELL):
        first = time * channels + wave.first + wave.loud_first
        last = min(work.cells, (first + len(shape)) // size + 2)
        if work.energy_before[last] - work.energy_before[first // size] > needed:
            dots(products[time : time + CELL], residual[first:], channels, shape)
            found = True
        else:
            products[time : time + CELL] = 0
    for time in range(work.low - reach, work.high + reach if found and reach else 0):
        rise, fall = products[time] - products[time - 1], products[time] - products[time + 1]
        if rise > 0 and fall > 0:  # each spike has its own lag, so its own peak between the samples
            products[time] += (rise - fall) ** 2 / (8 * (rise + fall))
    least, energy = np.float32(0 if reach else -np.inf), np.float32(wave.energy)  # a spike may be absent
    for time in range(work.low - 1, work.high + 1 if found else 0):
        most = products[time]
        for k in range(1, reach + 1):
            most = max(most, max(products[time - k], products[time + k]) - np.float32(stiffness * k * k))
        work.removed[time] += max(least, most + most - energy)
    return found


@inner_kernel
def _propose(work: Record, residual: F32, least_gain: float) -> None:
    """Rank the places where each template would take most out of a residual."""
    size, removed, before = CELL * work.channels, work.removed, work.energy_before
    for k in range(BRANCHES):
        work.proposals[k].gain = least_gain
    for cell in range(work.cells):
        part = residual[cell * size : (cell + 1) * size]
        before[cell + 1] = before[cell] + dot(part, part)
    for unit in range(work.units):
        template, found = work.templates[unit], False
        if before[work.cells] * template.count < work.parameters.least_share * template.energy:
            continue
        removed[work.low - 1 : work.high + 1] = 0
        for w in range(template.count):
            found |= _screen(work, residual, unit, w)
        # An overlap may cancel much of a MUAP, so a lone wave is tried even where it would add energy.
        least = (2 * work.parameters.least_share - 1) * template.energy * (template.count == 1)
        for time in range(work.low, work.high if found else 0):
            if removed[time] > least and removed[time - 1] <= removed[time] > removed[time + 1]:
                _offer(work, unit, time)


@inner_kernel
def _find_twin(work: Record, index: int) -> int:
    """An earlier hypothesis with the same discharges, or -1."""
    guess = work.hypotheses[index]
    for h in range(index):
        other = work.hypotheses[h]
        same = other.mark == guess.mark and other.count == guess.count
        for i in range(guess.count if same else 0):
            found = False
            for j in range(other.count):
                apart = min(abs(other.lag[j] - guess.lag[i]), abs(other.proposed[j] - guess.lag[i]))
                found |= other.unit[j] == guess.unit[i] and apart < PHASES - 1
            same &= found
        if same:
            return h
    return -1


@inner_kernel
def _try(work: Record, parent: int, without: int, unit: int, lag: int) -> int:
    """Score `parent` less its discharge `without`, plus one of `unit`. Either may be -1. Returns the result's index."""
    index = work.tried
    if index == work.effort:
        return parent
    guess, source = work.hypotheses[index], work.hypotheses[parent]
    guess.count, guess.mark, guess.expanded, guess.reduced = 0, 0, False, False
    for i in range(source.count + (unit >= 0)):
        if i != without:
            guess.unit[guess.count] = source.unit[i] if i < source.count else unit
            guess.lag[guess.count] = guess.proposed[guess.count] = source.lag[i] if i < source.count else lag
            guess.mark += 1 << guess.unit[guess.count]
            guess.count += 1
    twin = _find_twin(work, index)
    if twin >= 0:
        return twin
    guess.score = fit_shapes(work, guess) + score_times(work, guess)
    work.spent += 1
    twin = _find_twin(work, index)  # the lags have moved
    if twin >= 0:
        if guess.score <= work.hypotheses[twin].score:
            return twin
        work.hypotheses[twin].score = IMPOSSIBLE
    work.tried += 1
    return index


@inner_kernel
def _expand(work: Record, index: int) -> None:
    """Try a hypothesis with each of the best proposals added."""
    guess = work.hypotheses[index]
    if guess.expanded or guess.count == MAX_OVERLAPPING or work.tried == work.effort:
        return
    guess.expanded = True
    # A first discharge is tried even if it seems to lose: it may be one of two that partly cancel.
    least = 0.0 if guess.count else work.parameters.least_firing_odds
    _propose(work, guess.residual, least)
    for k in range(BRANCHES):
        proposal = work.proposals[k]
        if proposal.gain <= least:
            break
        for without in range(-1, guess.count):
            # A template with like spikes may have been placed one spike off. What is left then asks for it again.
            if without < 0 or guess.unit[without] == proposal.unit:
                _try(work, index, without, proposal.unit, proposal.lag)


@inner_kernel
def _best(work: Record, count: int) -> int:
    """The best hypothesis of all (count -1), or the best unexpanded one of `count` discharges."""
    best, score = -1, IMPOSSIBLE / 2
    for h in range(work.tried):
        guess = work.hypotheses[h]
        if guess.score > score and (count < 0 or (guess.count == count and not guess.expanded)):
            best, score = h, guess.score
    return best


@inner_kernel
def _is_clean(work: Record, guess: Record) -> bool:
    """It leaves only noise, and no discharge is out of rhythm."""
    parameters, clean = work.parameters, guess.count > 0
    for i in range(guess.count):
        template = work.templates[guess.unit[i]]
        usual = template.misfit + parameters.slack * template.power / work.level
        clean &= guess.misfit[i] < parameters.clean_misfit * usual and guess.firing_odds[i] > parameters.odd_firing_odds
    return clean


@inner_kernel
def _is_plain(work: Record, guess: Record) -> bool:
    """No discharge needed much deforming, and none overlaps another unless it is large."""
    plain = True
    for i in range(guess.count):
        plain &= 2 * guess.strain[i] < work.parameters.fitting_strain
        small = work.templates[guess.unit[i]].energy < work.parameters.plain_energy * work.level
        for j in range(guess.count):
            plain &= not (small and j != i and abs(guess.lag[j] - guess.lag[i]) < work.core * PHASES)
    return plain


@inner_kernel
def _try_missing_pairs(work: Record, index: int) -> None:
    """Where two trains each miss a discharge, their templates are fitted jointly.

    Over hours two units meet at every lag, and at one of them they look like a third. So they are also tried in
    place of each discharge that has no support from its firing.
    """
    guess, both = work.hypotheses[index], work.hypotheses[HINT]
    for without in range(-1, guess.count):  # at first, none is taken out
        if _is_clean(work, guess) if without < 0 else guess.firing_odds[without] > 0:
            continue
        for first in range(work.units):
            for second in range(first if is_missing(work, first, guess) else 0):
                if not is_missing(work, second, guess) or guess.count + 2 > MAX_OVERLAPPING:
                    continue
                rest = work.hypotheses[_try(work, index, without, _NONE, _NONE)]
                time, other_time, removed = place_pair(work, rest.residual, first, second)
                if removed > 0:
                    for i in range(rest.count):
                        both.unit[i], both.lag[i] = rest.unit[i], rest.lag[i]
                    both.unit[rest.count], both.lag[rest.count], both.count = first, time * PHASES, rest.count + 1
                    _try(work, _HINT, _NONE, second, other_time * PHASES)


@inner_kernel
def _is_faint(work: Record) -> bool:
    """No part of the segment is loud enough to be reported as an outlier."""
    limit, faint = work.level * above_noise(work.freedom, work.parameters.outlier_sds), True
    for cell in range(work.low // CELL, work.high // CELL + 1):
        faint &= pair_energy(work.signal, max(1, cell), work.channels) < limit
    return faint


@inner_kernel
def search(work: Record) -> int:
    """Explain the segment, starting from the hint, and return the best hypothesis."""
    hypotheses, beam = work.hypotheses, int(work.parameters.beam)
    hint = _try(work, _HINT, _NONE, _NONE, _NONE)
    hypotheses[HINT].count = 0
    _try(work, _HINT, _NONE, _NONE, _NONE)  # nothing at all is always possible, so there is always a best
    for i in range(hypotheses[hint].count):  # so that each of its discharges meets its rivals
        _expand(work, _try(work, hint, i, _NONE, _NONE))
    best, previous = _best(work, _NONE), -1
    while best != previous:
        _expand(work, best)
        best, previous = _best(work, _NONE), best
    _try_missing_pairs(work, best)
    best = _best(work, _NONE)
    if not hypotheses[best].count and _is_faint(work):
        return best
    if _is_clean(work, hypotheses[best]) and _is_plain(work, hypotheses[best]):
        return best
    for count in range(MAX_OVERLAPPING):
        best = _best(work, _NONE)
        if hypotheses[best].count < count - 1:
            break
        narrow = _is_clean(work, hypotheses[best]) or work.tried > work.effort // 2
        for _ in range(1 if narrow else beam):
            index = best if narrow else _best(work, count)
            if index >= 0:
                _expand(work, index)
    for _ in range(beam):
        best = _best(work, _NONE)
        if hypotheses[best].reduced:
            break
        hypotheses[best].reduced = True
        _expand(work, best)
        for i in range(hypotheses[best].count):
            _expand(work, _try(work, best, i, _NONE, _NONE))
    return _best(work, _NONE)
