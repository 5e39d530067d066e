"""The small pieces of linear algebra that kernels share. Sizes are multiples of LANES, and rows lie `stride` apart."""

from .arrays import F32, F64
from .kernels import inner_kernel
from .lanes import LANES, Lanes, above, half_totals, load, load_pair, pair_sums, splat, store, totals
from .pointers import Pointer

SLIDE = 2 * LANES
ROWS_AT_ONCE = 4


@inner_kernel
def padded(count: int) -> int:
    return (count + LANES - 1) // LANES * LANES


@inner_kernel
def dots(run: Pointer, rows: Pointer, stride: int, count: int, size: int) -> Lanes:
    """The products of a run with `count` rows, up to eight. It reads ROWS_AT_ONCE."""
    first = second = splat(0)
    row = 0
    while row < min(count, LANES):
        a = b = c = d = splat(0)
        k = 0
        while k < size:
            x, j = load(run, k), row * stride + k
            a, b = a + x * load(rows, j), b + x * load(rows, j + stride)
            c, d = c + x * load(rows, j + 2 * stride), d + x * load(rows, j + 3 * stride)
            k += LANES
        if row:
            second = half_totals(a, b, c, d)
        else:
            first = half_totals(a, b, c, d)
        row += ROWS_AT_ONCE
    return totals(first, second)


@inner_kernel
def distances(run: Pointer, rows: Pointer, stride: int, size: int) -> Lanes:
    """The squared distances of a run from eight rows."""
    first = second = splat(0)
    for row in range(0, LANES, ROWS_AT_ONCE):
        a = b = c = d = splat(0)
        k = 0
        while k < size:
            x, j = load(run, k), row * stride + k
            p, q = x - load(rows, j), x - load(rows, j + stride)
            r, s = x - load(rows, j + 2 * stride), x - load(rows, j + 3 * stride)
            a, b, c, d, k = a + p * p, b + q * q, c + r * r, d + s * s, k + LANES
        first, second = second, half_totals(a, b, c, d)
    return totals(first, second)


@inner_kernel
def energies(run: Pointer) -> Lanes:
    """Of eight vectors in a row."""
    first = second = splat(0)
    for k in range(0, LANES * LANES, 4 * LANES):
        a, b, c, d = load(run, k), load(run, k + LANES), load(run, k + 2 * LANES), load(run, k + 3 * LANES)
        first, second = second, half_totals(a * a, b * b, c * c, d * d)
    return totals(first, second)


@inner_kernel
def add_rows(out: Pointer, rows: Pointer, stride: int, weights: Pointer, count: int, size: int) -> None:
    """Add a weighted sum of rows. With rows that start one sample apart, it is a filter."""
    k = 0
    while k + 4 * LANES <= size:
        a, b, c, d = load(out, k), load(out, k + LANES), load(out, k + 2 * LANES), load(out, k + 3 * LANES)
        for row in range(count):
            w, j = splat(weights[row]), row * stride + k
            a, b = a + w * load(rows, j), b + w * load(rows, j + LANES)
            c, d = c + w * load(rows, j + 2 * LANES), d + w * load(rows, j + 3 * LANES)
        store(out, k, a)
        store(out, k + LANES, b)
        store(out, k + 2 * LANES, c)
        store(out, k + 3 * LANES, d)
        k += 4 * LANES
    while k < size:
        a = load(out, k)
        for row in range(count):
            a += splat(weights[row]) * load(rows, row * stride + k)
        store(out, k, a)
        k += LANES


@inner_kernel
def slide(out: Pointer, signal: Pointer, shape: Pointer, size: int, channels: int) -> None:
    """The products of a shape with the signal, from each of its first SLIDE samples on."""
    a = b = c = d = splat(0)
    k = 0
    if channels == 1:
        while k < size:
            v, w = splat(shape[k]), splat(shape[k + 1])
            a, b = a + v * load(signal, k), b + v * load(signal, k + LANES)
            c, d, k = c + w * load(signal, k + 1), d + w * load(signal, k + 1 + LANES), k + 2
        a, b = a + c, b + d
    else:
        while k < size:
            w = load_pair(shape, k)
            a, b = a + w * load(signal, k), b + w * load(signal, k + LANES)
            c, d, k = c + w * load(signal, k + 2 * LANES), d + w * load(signal, k + 3 * LANES), k + 2
        a, b = pair_sums(a, b), pair_sums(c, d)
    store(out, 0, a)
    store(out, LANES, b)


@inner_kernel
def least_at(values: F32) -> int:
    """The index of the first of the least values."""
    best, least = 0, values[0]
    for first in range(0, len(values), LANES):
        if above(splat(least), load(values, first)):
            for k in range(first, first + LANES):
                best, least = (k, values[k]) if values[k] < least else (best, least)
    return best


@inner_kernel
def peak_shift(before: float, top: float, after: float) -> float:
    """Where a parabola through three evenly spaced values peaks, from the middle one."""
    bend = 2 * top - before - after
    return (after - before) / (2 * bend) if bend > 0 else 0.0


@inner_kernel
def count_before(ordered: F64, low: int, high: int, value: float) -> int:
    """The first index from `low` to `high` whose value is not less. `ordered` may be a pointer."""
    while low < high:
        halfway = (low + high) // 2
        if ordered[halfway] < value:
            low = halfway + 1
        else:
            high = halfway
    return low


@inner_kernel
def ranked(values: F64, count: int, rank: int) -> float:
    """The value of this rank among the first `count`, which are reordered: none before it is larger."""
    low, high = 0, count - 1
    while low < high:
        pivot, i, j = values[rank], low, high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while values[j] > pivot:
                j -= 1
            if i <= j:
                values[i], values[j], i, j = values[j], values[i], i + 1, j - 1
        low, high = i if j < rank else low, j if rank < i else high
    return values[rank]


@inner_kernel
def middle(values: F64, count: int) -> float:
    """The median of the first `count`, which are reordered."""
    return (ranked(values, count, count // 2) + ranked(values, count, (count - 1) // 2)) / 2
