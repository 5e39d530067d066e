"""Recursions along trains of discharges."""

import math

import numpy as np

from ..arrays import F32, F64, I64, Mask
from .compiling import kernel
from .vectors import dot


@kernel
def forward(belief: F32, densities: F32, rows: I64, enter: F32, stay: float, wander: float, beliefs: F32) -> float:
    """The forward pass of a hidden Markov chain, whose state may wander to a neighbour or be drawn anew by `enter`.

    Each step has a row of `densities`. Returns their log likelihood, and leaves each step's belief in `beliefs`.
    """
    ones, logs, states = np.ones(len(belief), np.float32), 0.0, len(belief)
    padded, staying, wandering = np.zeros(states + 2, np.float32), np.float32(stay), np.float32(wander)
    for i in range(len(rows)):
        out, density = beliefs[i], densities[rows[i]]
        for s in range(states):
            padded[s + 1] = belief[s]
        for s in range(states):
            out[s] = (staying * padded[s + 1] + wandering * (padded[s] + padded[s + 2]) + enter[s]) * density[s]
        mass = dot(out, ones)
        scale, logs, belief = np.float32(1 / mass), logs + math.log(mass), out
        for s in range(states):
            out[s] *= scale
    return logs


@kernel
def label_chain(odds: F64, clashes: F64) -> Mask:
    """The likeliest of two labels for each discharge (Viterbi).

    `odds` are for the second label, and `clashes` against having that of the discharge before.
    """
    turned, labels = np.zeros((len(odds), 2), np.bool_), np.zeros(len(odds), np.bool_)
    first = second = 0.0  # the best scores that end in each label
    for i in range(len(odds)):
        turned[i, 0], turned[i, 1] = second > first - clashes[i], first > second - clashes[i]
        first, second = max(first - clashes[i], second), max(second - clashes[i], first) + odds[i]
    label = second > first
    for i in range(len(odds) - 1, -1, -1):
        labels[i] = label
        label ^= turned[i, int(label)]
    return labels


@kernel
def pair_up(old_times: F64, old_units: I64, times: F64, units: I64, tolerance: float) -> I64:
    """For each new assignment the old one that it replaces, or -1. One of the same unit is preferred."""
    partner, taken = np.full(len(times), -1), np.zeros(len(old_times), np.bool_)
    for any_unit in (False, True):
        first = 0
        for i in range(len(times)):
            while first < len(old_times) and old_times[first] < times[i] - tolerance:
                first += 1
            j, nearest, best = first, np.inf, partner[i]
            while partner[i] < 0 and j < len(old_times) and old_times[j] <= times[i] + tolerance:
                distance = abs(old_times[j] - times[i])
                if not taken[j] and distance < nearest and (any_unit or old_units[j] == units[i]):
                    best, nearest = j, distance
                j += 1
            if best >= 0:
                partner[i], taken[best] = best, True
    return partner
