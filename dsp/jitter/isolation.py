"""Isolated potentials by the two-phase minimum-spanning-tree method (He 2007, chapter 4)."""

import numpy as np

from ..arrays import F32, F64, I64, Mask, median


def _grow_tree(distances: F32) -> tuple[I64, F64]:
    """Prim's algorithm from the most central member: the order of joining, and each one's edge."""
    count = len(distances)
    order, edges = np.zeros(count, np.int64), np.zeros(count)
    reach, joined = np.full(count, np.inf), np.zeros(count, np.bool_)
    reach[distances.sum(axis=1).argmin()] = 0
    for k in range(count):
        order[k] = member = np.where(joined, np.inf, reach).argmin()
        edges[k], joined[member] = reach[member], True
        reach = np.minimum(reach, distances[member])
    return order, edges


def find_isolated(rows: F32) -> Mask:
    """Isolated potentials are joined by short edges; a superposition is far from everything."""
    if len(rows) < 8:
        return np.ones(len(rows), bool)
    products = rows @ rows.T
    norms = products.diagonal()
    order, edges = _grow_tree(np.sqrt(np.maximum(norms[:, None] + norms[None] - 2 * products, 0)))
    # Phase 1 cuts the tree where its curve breaks upward. The limit comes from the curve's own first
    # half, and so follows jitter and contraction level as the thesis's adaptive threshold does.
    half = len(rows) // 2
    usual = median(edges[1 : half + 1])
    limit = max(1.5 * usual, usual + 6 * median(np.abs(edges[1 : half + 1] - usual)))
    breaks = np.flatnonzero(edges[half:] > limit)
    core = order[: half + breaks[0]] if len(breaks) else order
    # Phase 2 takes back those that are as close to the core's template as its members are.
    distances = np.linalg.norm(rows - rows[core].mean(axis=0), axis=1)
    isolated = distances <= distances[core].mean() + 2.4 * distances[core].std()
    isolated[core] = True
    return isolated
