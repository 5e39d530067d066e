"""From the best hypothesis to assignments: each discharge's certainty and fitted MUAP, and the outliers."""

import math

from ..arrays import F32, Record, Records
from .compiling import inner_kernel
from .records import CELL, IMPOSSIBLE, OUTLIER, PHASES
from .vectors import LANES, add_scaled, dot


@inner_kernel
def pair_energy(signal: F32, cell: int, channels: int) -> float:
    """Of the two cells that meet at the start of `cell`."""
    pair = signal[(cell - 1) * CELL * channels : (cell + 1) * CELL * channels]
    return float(dot(pair, pair))


@inner_kernel
def above_noise(freedom: float, sds: float) -> float:
    """The energy that lies so many SDs above the mean of a chi-squared variable."""
    return freedom + sds * math.sqrt(2 * freedom)


@inner_kernel
def _outlier_chance(work: Record, margin: float, firing_odds: float, misfit_ratio: float) -> float:
    """That a MUAP is of no known unit, and that this template merely covers it.

    No hypothesis stands for such a MUAP, so the margin overrates the shape. The firing is not misled in that way.
    """
    parameters = work.parameters
    firing_odds = max(firing_odds, parameters.least_firing_odds)
    by_shape = max(0.0, margin - firing_odds) / max(1.0, misfit_ratio / parameters.outlier_misfit)
    odds = (1 + by_shape / parameters.outlier_scale) ** parameters.outlier_tail
    return 1 / (1 + odds * math.exp(parameters.outlier_firing_weight * firing_odds))


@inner_kernel
def _weigh(work: Record, chosen: Record, i: int, discharge: Record) -> None:
    """Stashuk's certainty is the product of three factors. Here they come from the scored hypotheses."""
    parameters, unit = work.parameters, chosen.unit[i]
    template, support, total, rival = work.templates[unit], 0.0, 0.0, IMPOSSIBLE
    for h in range(work.tried):
        guess, agrees = work.hypotheses[h], False
        for j in range(guess.count):
            agrees |= guess.unit[j] == unit and 2 * abs(guess.lag[j] - chosen.lag[i]) <= work.core * PHASES
        weight = math.exp(guess.score - chosen.score)
        support, total = support + weight * agrees, total + weight
        rival = rival if agrees else max(rival, guess.score)
    misfit, odds, power = chosen.misfit[i], chosen.firing_odds[i], template.power / work.level
    usual_misfit = template.misfit + parameters.slack * power
    # The odds are over a random train of the unit's own rate, but outliers are no rarer beside a slow unit.
    rarity = math.log(max(1.0, work.trains[unit].mean_idi / work.slow_idi))
    outlier = _outlier_chance(work, chosen.score - rival, odds - rarity, misfit / usual_misfit)
    by_noise = above_noise(template.energy / template.power, 1.0) * template.power / template.energy
    normalised_distance = max(0.0, 1 - math.sqrt(max(0.0, misfit - by_noise) / power))
    relative_distance = max(0.0, 2 * support / total - 1)
    firing_consistency = max(0.0, 1 - 2 * outlier)
    discharge.certainty = normalised_distance * relative_distance * firing_consistency
    discharge.posterior, discharge.margin = (1 - outlier) * support / total, chosen.score - rival
    # Two templates can cover anything, so in an overlap the firing must speak for it.
    discharge.fits = (
        work.tried < work.effort  # or a rival may not have been tried
        and discharge.certainty > parameters.fitting_certainty
        and misfit < 1 + 2 * usual_misfit
        and chosen.strain[i] < parameters.fitting_strain
        and odds > (0.0 if discharge.overlaps else parameters.odd_firing_odds)
    )


@inner_kernel
def _write_muap(work: Record, chosen: Record, i: int, discharge: Record, muaps: F32) -> None:
    template, first, last = work.templates[chosen.unit[i]], len(work.signal), 0
    for w in range(template.count):
        if chosen.waves[i, w].present:
            first, last = (
                min(first, chosen.waves[i, w].start),
                max(last, chosen.waves[i, w].start + template.waves[w].size),
            )
    discharge.start = work.origin * work.channels + first
    discharge.size = (last - first + LANES - 1) // LANES * LANES
    muap = muaps[discharge.slot, : discharge.size]
    muap[:] = 0
    for w in range(template.count):
        fitted, size = chosen.waves[i, w], template.waves[w].size
        shapes = work.shapes[fitted.unit, w, fitted.lag % PHASES]
        for m in range(1 + template.waves[w].modes if fitted.present else 0):
            add_scaled(
                muap[fitted.start - first :], shapes[m * size : (m + 1) * size], fitted.weights[m - 1] if m else 1
            )
    discharge.size_ratio = math.sqrt(dot(muap, muap) / template.energy)


@inner_kernel
def assign(work: Record, chosen: Record, i: int, discharge: Record, muaps: F32) -> None:
    """Describe one discharge of the best hypothesis, and put its fitted MUAP in its slot."""
    parameters, unit, lag = work.parameters, chosen.unit[i], chosen.lag[i]
    template, train = work.templates[unit], work.trains[unit]
    discharge.time = work.origin + chosen.time[i]
    discharge.key, discharge.cost, discharge.firing_odds = train.key, chosen.cost[i], chosen.firing_odds[i]
    discharge.energy, discharge.before, discharge.after = template.energy, template.before, template.after
    discharge.overlaps, discharge.shadowed = -1, False
    for j in range(chosen.count):
        other, ahead = work.templates[chosen.unit[j]], (chosen.lag[j] - lag) / PHASES
        discharge.overlaps += abs(ahead) <= work.core
        if other.energy > template.energy and -other.after - work.core < ahead < other.before + work.core:
            discharge.shadowed = True
    _weigh(work, chosen, i, discharge)
    # The first discharge after a pause cannot be sure. If it did not count, neither could those that follow.
    sure = discharge.certainty >= parameters.least_certainty and discharge.firing_odds > parameters.odd_firing_odds
    discharge.in_rhythm = sure or discharge.time - train.previous > parameters.longest_miss * train.mean_idi
    discharge.in_effort = work.level > parameters.effort_level * work.least_level
    expected = discharge.firing_odds > parameters.support_odds
    discharge.drowned = work.level > parameters.effort_level * template.level and not expected
    _write_muap(work, chosen, i, discharge, muaps)


@inner_kernel
def add_muap(signal: F32, first: int, discharge: Record, muaps: F32, sign: float) -> None:
    """Add a fitted MUAP to a signal that starts at the element `first`, if it lies within it."""
    start = discharge.start - first
    if 0 <= start <= len(signal) - discharge.size:
        add_scaled(signal[start:], muaps[discharge.slot, : discharge.size], sign)


@inner_kernel
def peak_near(residual: F32, whole: F32, cell: int, channels: int, least_energy: float, least_share: float) -> int:
    """The largest sample around the start of a cell, if the energy peaks there. Else -1.

    Less than `least_share` of the whole signal's energy is the remainder of a fit, and no MUAP.
    """
    energy = pair_energy(residual, cell, channels)
    if energy < least_energy or energy < least_share * pair_energy(whole, cell, channels):
        return -1
    if not pair_energy(residual, cell - 1, channels) <= energy > pair_energy(residual, cell + 1, channels):
        return -1
    peak = (cell - 1) * CELL * channels
    for k in range(peak, peak + 2 * CELL * channels):
        peak = k if abs(residual[k]) > abs(residual[peak]) else peak
    return peak // channels


@inner_kernel
def note_outliers(
    work: Record, residual: F32, whole: F32, origin: int, low: float, high: float, out: Records, first: int, count: int
) -> int:
    """Add the peaks from `low` to `high` that lie apart from the discharges `out[first:count]`. Returns the count."""
    least = work.level * above_noise(work.freedom, work.parameters.outlier_sds)
    for cell in range((int(low) - origin) // CELL, (int(high) - origin) // CELL + 2):
        peak = peak_near(residual, whole, cell, work.channels, least, work.parameters.outlier_share)
        alone = peak >= 0 and low <= origin + peak < high
        for k in range(first, count if alone else 0):
            alone &= abs(out[k].time - origin - peak) > 2 * work.core
        if alone:
            outlier = out[count]  # it has no MUAP, as its size is zero
            outlier.time, outlier.key, outlier.energy = (
                origin + peak,
                OUTLIER,
                pair_energy(residual, cell, work.channels),
            )
            outlier.before = outlier.after = work.core
            count += 1
    return count
