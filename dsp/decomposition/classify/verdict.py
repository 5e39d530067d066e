"""From the best hypothesis to verdicts: each discharge's certainty and fitted wave, and what is left unexplained."""

import math

from ...arrays import F32, Mask, Record, Records
from ...kernels import inner_kernel
from ...lanes import LANES, add_scaled, clear, dot
from ...linear import add_rows, padded
from ...pointers import Pointer, at
from .model import MAX_MODES, NO_UNIT, PHASES
from .rhythm import IMPOSSIBLE, OUT_OF_RHYTHM
from .workspace import OTHER_BACKGROUND, effort_share, locate

# Energies are of two cells, in units of the background's variance.
NOISE_ENERGY = 14.0  # of the background alone, give or take 5
ACTIVE_ENERGY = 36.0
POTENTIAL_ENERGY = 90.0  # what an unexplained peak needs to be reported
MIN_CERTAINTY = 0.1  # below it a potential stays unassigned
_ANCHORING_RHYTHM = -3.0  # log odds
_TEMPERATURE = 1.5  # the noise model is approximate, so its odds are discounted
_MOST_MARGIN = 1e4  # log odds, where there was no rival
_HOPELESS = 20.0  # log odds behind the best; such a hypothesis adds nothing to a posterior
# Fitted on labelled needle records, for `_stranger_chance`:
_SHAPE_TAIL = 3.4  # the power of the shape's log odds with which strangers become rare
_SHAPE_SCALE = 8.0  # log odds, beyond which that holds
_CLEAN_MISFIT = 0.77  # of the most that is expected; a larger misfit discounts the shape's odds in proportion
_RHYTHM_WEIGHT = 0.7
_LEAST_RHYTHM = -5.5  # log odds; a doublet is charged more in the search, but is no likelier to be a stranger
# A discharge is `explained` within these:
_EXPLAINED_CERTAINTY = 0.3
_EXPLAINED_STRAIN = 10.0  # squared SDs
_OVERLAP_RHYTHM = 0.3  # log odds; two templates can cover anything, so in an overlap its rhythm must speak for it
_MOST_MISFIT = 0.05  # of a template's power: one that usually leaves more is no standard
_LEFT_SHARE = 0.3  # of a potential's energy; less than that is the remainder of a fit, and no potential


def is_assigned(spikes: Records) -> Mask:
    """Those that count as their unit's. The others are only subtracted."""
    return spikes["certainty"] >= MIN_CERTAINTY


@inner_kernel
def is_sure(spike: Record) -> bool:
    """Whether a discharge anchors its unit's rhythm: it is assigned, and is no doublet or stray."""
    return spike["certainty"] >= MIN_CERTAINTY and spike["rhythm"] > _ANCHORING_RHYTHM


@inner_kernel
def cell_energy(signal: F32, cell: int) -> float:
    """Energy of the two cells that meet at the start of `cell`."""
    return dot(signal, (cell - 1) * LANES, signal, (cell - 1) * LANES, 2 * LANES)


@inner_kernel
def _stranger_chance(margin: float, rhythm: float, misfit_ratio: float) -> float:
    """That a discharge is of no known unit, and that this template merely covers it.

    No hypothesis stands for such a potential, so the margin overrates the shape. The rhythm is not misled in that way.
    """
    rhythm = max(rhythm, _LEAST_RHYTHM)
    by_shape = max(0.0, margin - rhythm) / max(1.0, misfit_ratio / _CLEAN_MISFIT)
    return 1 / (1 + (1 + by_shape / _SHAPE_SCALE) ** _SHAPE_TAIL * math.exp(_RHYTHM_WEIGHT * rhythm))


@inner_kernel
def _weigh(work: Record, best: int, i: int, spike: Record) -> None:
    """Fill in a discharge's certainty: Stashuk's three factors, from the scored hypotheses."""
    chosen = work["hypotheses"][best]
    template = work["templates"][chosen["template"][i]]
    support = total = 0.0
    rival = IMPOSSIBLE
    for h in range(work["tried"]):
        guess = work["hypotheses"][h]
        agrees = False
        for j in range(guess["count"]):
            other = work["templates"][guess["template"][j]]
            apart = (guess["lag"][j] - chosen["lag"][i]) / PHASES + other["offset"] - template["offset"]
            agrees |= other["owner"] == template["owner"] and abs(apart) <= work["core"] / 2
        if guess["score"] > chosen["score"] - _HOPELESS:
            weight = math.exp((guess["score"] - chosen["score"]) / _TEMPERATURE)
            total += weight
            support += weight * agrees
        if not agrees:
            rival = max(rival, guess["score"])
    misfit, rhythm = chosen["misfit"][i], chosen["rhythm"][i]
    margin, power = min(_MOST_MARGIN, chosen["score"] - rival), template["power"] / work["level"]
    # The rhythm's odds are over a random train of the unit's own rate, but strangers are no rarer beside a slow unit.
    rarity = math.log(max(1.0, work["rhythms"][template["owner"]]["interval"] / work["slow"]))
    stranger = _stranger_chance(margin, rhythm - rarity, misfit / (template["misfit"] + work["slack"] * power))
    # A background far above the one that was whitened may be a spasm, in which any template fits somewhere.
    excused = min(1.0, OTHER_BACKGROUND / work["level"])
    normalised_distance = max(0.0, 1 - math.sqrt(max(0.0, misfit - excused) / power))
    relative_distance = max(0.0, 2 * support / total - 1)
    firing_consistency = max(0.0, 1 - 2 * stranger)
    spike["certainty"] = normalised_distance * relative_distance * firing_consistency
    spike["drowned"] = excused < 1 and rhythm <= 0
    spike["posterior"], spike["margin"] = (1 - stranger) * support / total, margin
    spike["misfit"], spike["cost"], spike["rhythm"] = misfit, chosen["cost"][i], rhythm
    spike["timing"], spike["company"], spike["shadowed"] = chosen["timing"][i], -1, False
    for j in range(chosen["count"]):
        other, ahead = work["templates"][chosen["template"][j]], (chosen["lag"][j] - chosen["lag"][i]) / PHASES
        spike["company"] += abs(ahead) <= work["core"]
        if (
            other["energy"] > template["energy"]
            and -other["after"] - work["core"] < ahead < other["before"] + work["core"]
        ):
            spike["shadowed"] = True
    usual = min(template["misfit"], 1 + _MOST_MISFIT * power) + work["slack"] * power
    spike["explained"] = (
        spike["certainty"] > _EXPLAINED_CERTAINTY
        and misfit < 1 + 2 * usual
        and chosen["strain"][i] < _EXPLAINED_STRAIN
        and rhythm > (_OVERLAP_RHYTHM if spike["company"] else OUT_OF_RHYTHM)
    )


@inner_kernel
def write_verdict(work: Record, best: int, i: int, offset: int, spike: Record, waves: F32, slot: int) -> None:
    """Describe a discharge of a segment that starts at sample `offset`, and put its fitted wave in row `slot`."""
    chosen = work["hypotheses"][best]
    template = work["templates"][chosen["template"][i]]
    spike["anchor"] = offset + chosen["anchor"][i]
    spike["position"], spike["key"], spike["form"] = (
        spike["anchor"] + template["offset"],
        template["key"],
        template["form"],
    )
    spike["energy"], spike["before"], spike["after"] = template["energy"], template["before"], template["after"]
    spike["in_effort"] = effort_share(work) > 0
    _weigh(work, best, i, spike)
    first, last = work["size"], 0
    for w in range(chosen["waves"]):
        if chosen["discharge"][w] == i:
            start = locate(work, chosen["row"][w], chosen["wave_lag"][w])[0]
            first, last = min(first, start), max(last, start + work["templates"][chosen["row"][w]]["size"])
    spike["start"], spike["size"], spike["slot"] = offset * work["channels"] + first, padded(last - first), slot
    fitted = at(waves, slot * waves.shape[1])
    clear(fitted, 0, waves.shape[1])
    for w in range(chosen["waves"]):
        if chosen["discharge"][w] == i:
            wave = work["templates"][chosen["row"][w]]
            start, shape = locate(work, chosen["row"][w], chosen["wave_lag"][w])
            size, weights = wave["size"], at(chosen["weights"], w * MAX_MODES)
            add_scaled(fitted, start - first, work["pool"], shape, size, 1.0)
            modes = at(work["pool"], shape + wave["stride"])
            add_rows(at(fitted, start - first), modes, wave["stride"], weights, wave["modes"], size)
    spike["size_ratio"] = math.sqrt(dot(fitted, 0, fitted, 0, spike["size"]) / template["energy"])


@inner_kernel
def add_wave(signal: Pointer, origin: int, elements: int, spike: Record, waves: F32, sign: float) -> None:
    """Add a fitted discharge to a signal that starts at stream element `origin`, as far as it lies inside."""
    start = spike["start"] - origin
    skipped = max(0, LANES - 1 - start) // LANES * LANES
    size = min(spike["size"], (elements - start) // LANES * LANES) - skipped
    add_scaled(signal, start + skipped, waves, spike["slot"] * waves.shape[1] + skipped, size, sign)


@inner_kernel
def note_unexplained(
    work: Record, signal: F32, whole: F32, origin: int, start: int, end: int, out: Records, first: int, count: int
) -> int:
    """Report peaks of the residual, from cell `start` to `end`, that no discharge accounts for."""
    flat = at(signal, 0)
    for cell in range(start, end):
        energy = cell_energy(signal, cell)
        if energy < max(POTENTIAL_ENERGY * work["level"], _LEFT_SHARE * cell_energy(whole, cell)):
            continue
        peak = (cell - 1) * LANES
        for k in range(peak, peak + 2 * LANES):
            if abs(flat[k]) > abs(flat[peak]):
                peak = k
        time = origin + peak // work["channels"]
        alone = energy >= cell_energy(signal, cell - 1) and energy > cell_energy(signal, cell + 1)
        for k in range(first, count):
            alone &= abs(out[k]["anchor"] - time) > 2 * work["core"]
        if alone:
            spike = out[count]
            spike["position"] = spike["anchor"] = time
            spike["key"] = spike["form"] = NO_UNIT
            spike["certainty"] = spike["posterior"] = spike["margin"] = spike["cost"] = spike["rhythm"] = 0
            spike["timing"] = spike["size"] = spike["slot"] = spike["company"] = 0
            spike["explained"] = spike["shadowed"] = spike["in_effort"] = spike["drowned"] = False
            spike["energy"], spike["before"], spike["after"] = energy, work["core"], work["core"]
            count += 1
    return count
