"""The log posterior of one hypothesis: the residual's likelihood, and the priors of each discharge's shape and time."""

import math

from ..arrays import F32, Record
from .compiling import inner_kernel
from .records import CELL, IDI_BINS, IDI_LOWEST, IDI_STEP, IMPOSSIBLE, LAG_SD, MAX_SHIFT, MODES, PHASES
from .vectors import AT_ONCE, add_scaled, dot, dots

_WORTH_A_MOVE = 0.8  # phases; a smaller change of lag is left to the lag's mode


@inner_kernel
def begin_segment(work: Record, signal: F32, whole: F32, origin: int) -> None:
    """`whole` is the same stretch with nothing subtracted. Both begin at the sample `origin`."""
    size = CELL * work.channels
    work.origin, work.cells, work.tried = origin, len(signal) // size, 0
    assert len(signal) + size <= len(work.signal), "a segment is longer than the workspace"
    for k in range(len(signal)):
        work.signal[k] = signal[k]
    for cell in range(work.cells):
        part = whole[cell * size : (cell + 1) * size]
        work.slacks[cell] = work.parameters.slack * dot(part, part)


@inner_kernel
def noise_cost(work: Record, residual: F32) -> float:
    """Minus the log likelihood of a residual. Each pair of neighbouring cells is multivariate Student's t.

    So a MUAP of no known unit costs little, and does not call for a pile of templates to cover it. No template is
    true to the last percent, so a share of the signal's own energy, the slack, is added to each cell's.
    """
    size, scale = CELL * work.channels, 1 / (work.parameters.noise_freedom * work.level)
    logs, product, last = 0.0, 1.0, 0.0
    for cell in range(work.cells):
        part = residual[cell * size : (cell + 1) * size]
        energy = dot(part, part) + work.slacks[cell]
        product, last = product * (1 + scale * (last + energy)), energy
        if product > 1e200:  # a logarithm is slow, so it is taken of as many factors as will not overflow
            logs, product = logs + math.log(product), 1.0
    logs += math.log(product * (1 + scale * last))
    return (work.parameters.noise_freedom + work.freedom) / 2 * logs / 2  # each cell is in two pairs


@inner_kernel
def _set_lag(work: Record, fitted: Record, lag: int) -> None:
    fitted.lag, fitted.start = lag, lag // PHASES * work.channels + work.templates[fitted.unit].waves[fitted.wave].first


@inner_kernel
def _add_mean(work: Record, residual: F32, fitted: Record, sign: float) -> None:
    size = work.templates[fitted.unit].waves[fitted.wave].size
    add_scaled(residual[fitted.start :], work.shapes[fitted.unit, fitted.wave, fitted.lag % PHASES, :size], sign)


@inner_kernel
def spike_freedom(work: Record, wave: Record) -> tuple[int, float]:
    """How many samples a wave may lie from its place, and the product that the square of that distance costs."""
    reach = min(MAX_SHIFT, int(3 * wave.jitter) + 1) if wave.blocking else 0
    return reach, work.parameters.spike_stiffness * wave.energy / (wave.jitter + LAG_SD) ** 2


@inner_kernel
def _place_spike(work: Record, residual: F32, fitted: Record, lag: int) -> None:
    """Slide a spike around its discharge's lag to where it fits, or leave it out if it is not there."""
    wave, products = work.templates[fitted.unit].waves[fitted.wave], work.products
    if fitted.present:
        _add_mean(work, residual, fitted, 1.0)
    reach, stiffness = spike_freedom(work, wave)
    _set_lag(work, fitted, lag - reach * PHASES)
    loud = work.shapes[fitted.unit, fitted.wave, lag % PHASES, wave.loud_first : wave.loud_first + wave.loud_size]
    dots(
        products[: (2 * reach // AT_ONCE + 1) * AT_ONCE],
        residual[fitted.start + wave.loud_first :],
        work.channels,
        loud,
    )
    best = reach
    for k in range(2 * reach + 1):
        if products[k] - stiffness * (k - reach) ** 2 > products[best] - stiffness * (best - reach) ** 2:
            best = k
    _set_lag(work, fitted, lag + (best - reach) * PHASES)
    fitted.present = products[best] > work.parameters.spike_present * wave.energy
    if fitted.present:
        _add_mean(work, residual, fitted, -1.0)


@inner_kernel
def _move_lag(work: Record, residual: F32, fitted: Record) -> bool:
    """One Gauss-Newton step along a wave's slope. Says whether that called for another phase."""
    wave = work.templates[fitted.unit].waves[fitted.wave]
    slope = work.shapes[fitted.unit, fitted.wave, fitted.lag % PHASES, wave.size : 2 * wave.size]
    step = dot(residual[fitted.start :], slope) / (wave.norms[0] + fitted.noise) * LAG_SD * PHASES
    lag, reach = fitted.lag + math.floor(min(max(step, -PHASES), PHASES) + 0.5), spike_freedom(work, wave)[0]
    lag = min(max(lag, (work.low - reach) * PHASES), (work.high + reach) * PHASES - 1)
    if abs(step) < _WORTH_A_MOVE or lag == fitted.lag:
        return False
    _add_mean(work, residual, fitted, 1.0)
    _set_lag(work, fitted, lag)
    _add_mean(work, residual, fitted, -1.0)
    return True


@inner_kernel
def _fit_weights(work: Record, residual: F32, fitted: Record) -> None:
    """The likeliest weights of one wave's modes, with the others held. They are orthogonal, so each is a ratio."""
    wave, there, products = work.templates[fitted.unit].waves[fitted.wave], residual[fitted.start :], work.products
    size, modes = wave.size, work.shapes[fitted.unit, fitted.wave, fitted.lag % PHASES, wave.size :]
    dots(products[: (wave.modes + AT_ONCE - 1) // AT_ONCE * AT_ONCE], modes, size, there[:size])
    for m in range(wave.modes):
        weight = (products[m] + wave.norms[m] * fitted.weights[m]) / (wave.norms[m] + fitted.noise)
        add_scaled(there, modes[m * size : (m + 1) * size], fitted.weights[m] - weight)
        fitted.weights[m] = weight


@inner_kernel
def _has_converged(work: Record, residual: F32, fitted: Record, may_change: bool) -> bool:
    """Measure a wave's misfit. Under an outlier it is more than was assumed, and the modes must not soak that up."""
    wave = work.templates[fitted.unit].waves[fitted.wave]
    loud = residual[fitted.start + wave.loud_first : fitted.start + wave.loud_first + wave.loud_size]
    fitted.misfit = dot(loud, loud) / (wave.loud_size * work.freedom / (2 * CELL * work.channels))
    if may_change and fitted.misfit > 2 * fitted.noise:
        fitted.noise = fitted.misfit
        return False
    return True


@inner_kernel
def _price(work: Record, guess: Record, i: int) -> None:
    """Sum up a discharge from its waves: its time, its misfit, and the cost of their lags and weights.

    Those are Student's t too, and are integrated out by Laplace's method.
    """
    template, freedom = work.templates[guess.unit[i]], work.parameters.strain_freedom
    strain = misfit = energy = 0.0
    sharpness = moment = square = 0.0  # of the waves' shifts, each weighted by how punctual it is
    modes, spread = 0, 2 * math.pi  # the square of the prior mass, but for the strain
    for w in range(template.count):
        fitted, wave = guess.waves[i, w], template.waves[w]
        if not fitted.present:
            spread *= wave.blocking**2
            continue
        spread *= ((1 - wave.blocking) * LAG_SD / wave.jitter) ** 2
        for m in range(wave.modes):
            strain += fitted.weights[m] ** 2
            spread /= 1 + wave.norms[m] / fitted.noise
        shift = (fitted.lag - guess.lag[i]) / PHASES + min(max(fitted.weights[0] * LAG_SD, -1.0), 1.0)
        weight = 1 / wave.jitter**2
        sharpness, moment, square = sharpness + weight, moment + weight * shift, square + weight * shift**2
        misfit, energy, modes = misfit + wave.energy * fitted.misfit, energy + wave.energy, modes + wave.modes
    if not sharpness:  # none of its spikes is there
        guess.cost[i], guess.misfit[i], guess.strain[i] = -IMPOSSIBLE, 1, 0
        return
    strain += square - moment**2 / sharpness
    guess.cost[i] = ((freedom + modes) * math.log1p(strain / freedom) - math.log(spread / sharpness)) / 2
    guess.misfit[i], guess.strain[i] = misfit / energy / work.level, strain - 2 * modes
    guess.time[i] = guess.lag[i] / PHASES + moment / sharpness
    guess.lag[i] = min(max(math.floor(guess.time[i] * PHASES + 0.5), work.low * PHASES), work.high * PHASES - 1)


@inner_kernel
def fit_shapes(work: Record, guess: Record) -> float:
    """Refine the lags and weights by coordinate descent, and store the residual. Returns the score by shape alone."""
    residual, sweeps = guess.residual, int(work.parameters.sweeps)
    for k in range(work.cells * CELL * work.channels):
        residual[k] = work.signal[k]
    for i in range(guess.count):
        template = work.templates[guess.unit[i]]
        for w in range(template.count):
            fitted, wave = guess.waves[i, w], template.waves[w]
            fitted.unit, fitted.wave, fitted.present = guess.unit[i], w, True
            fitted.noise = wave.misfit * work.level + work.parameters.slack * wave.power
            for m in range(MODES):
                fitted.weights[m] = 0
            _set_lag(work, fitted, guess.lag[i])
            _add_mean(work, residual, fitted, -1.0)
    for sweep in range(sweeps + 1):
        moved = False
        for i in range(guess.count):
            template = work.templates[guess.unit[i]]
            for w in range(template.count):
                if template.count > 1 and sweep < 2:
                    _place_spike(work, residual, guess.waves[i, w], guess.lag[i])
                    moved = True
                moved |= guess.waves[i, w].present and _move_lag(work, residual, guess.waves[i, w])
        if not moved:
            break
    for sweep in range(sweeps):
        converged = guess.count == 1 or sweep > 0
        for step in range(2 * guess.count):  # every wave is fitted before any is measured
            i = step % guess.count
            for w in range(work.templates[guess.unit[i]].count):
                if guess.waves[i, w].present and step < guess.count:
                    _fit_weights(work, residual, guess.waves[i, w])
                elif guess.waves[i, w].present:
                    converged &= _has_converged(work, residual, guess.waves[i, w], sweep < sweeps - 1)
        if converged:
            break
    score = -noise_cost(work, residual)
    for i in range(guess.count):
        _price(work, guess, i)
        score -= guess.cost[i]
    return score


@inner_kernel
def _idi_bin(idi: float, mean_idi: float) -> int:
    return int(min(max((math.log(max(idi, 1.0) / mean_idi) - IDI_LOWEST) / IDI_STEP, 0.0), IDI_BINS - 1.0))


@inner_kernel
def firing_odds(work: Record, unit: int, time: float, nearest: float) -> float:
    """Log odds of a discharge, over a random train of the same mean IDI. The unit has another within `nearest`.

    Between two discharges it divides one IDI in two. With one alone, it is the hazard.
    """
    train, parameters = work.trains[unit], work.parameters
    nearest = min(nearest, abs(time - train.latest), abs(train.soonest - time))
    if nearest < work.refractory:
        return IMPOSSIBLE
    if nearest < min(work.doublet, train.mean_idi / 2):
        return math.log(parameters.doublet_probability * train.mean_idi / work.doublet)
    since, until = abs(time - train.previous), abs(train.following - time)
    if math.isfinite(since + until):
        odds = train.log_density[_idi_bin(since, train.mean_idi)] + train.log_density[_idi_bin(until, train.mean_idi)]
        odds -= train.log_density[_idi_bin(since + until, train.mean_idi)]
    elif math.isfinite(min(since, until)):
        row = _idi_bin(min(since, until), train.mean_idi)
        odds = train.log_density[row] - train.log_tail[row]
    else:
        odds = 0.0
    return min(max(odds, parameters.least_firing_odds), parameters.most_firing_odds)


@inner_kernel
def score_times(work: Record, guess: Record) -> float:
    """Add the prior of each discharge's time to its cost. Returns their sum, as a score."""
    score = 0.0
    for i in range(guess.count):
        unit, nearest = guess.unit[i], math.inf
        for j in range(guess.count):
            if j != i and guess.unit[j] == unit and guess.lag[j] <= guess.lag[i]:
                nearest = min(nearest, (guess.lag[i] - guess.lag[j]) / PHASES)
        guess.firing_odds[i] = firing_odds(work, unit, work.origin + guess.lag[i] / PHASES, nearest)
        log_density = guess.firing_odds[i] - math.log(work.trains[unit].mean_idi)
        guess.cost[i] -= log_density
        score += log_density
    return score
