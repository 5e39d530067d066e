"""From a grid of numbers with headings to a table: which columns are signal, and what gives their rate."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from ...errors import UserError
from ..clocks import find_clock
from ..source import SourceOptions, millivolts
from .choice import role_of
from .clock import find_counter, keeps_count, rate_claim, with_jumps
from .evidence import Rate, agree, settle
from .headings import Heading
from .table import Chunk, Column, Table, voltage


def _starts_within_a_row(values: np.ndarray) -> bool:
    """A terminal that joins a running stream cuts the first row, whose time is then far behind the second's."""
    return len(values) > 20 and values[1] - values[0] > 1000 * np.nanmedian(np.diff(values)) > 0


def tabulate(
    path: Path,
    options: SourceOptions,
    headings: list[Heading],
    sample: np.ndarray,
    read_rows: Callable[[list[int], int], Iterator[Chunk]],
) -> Table:
    """`sample` holds the first rows. `read_rows` gives some columns of all the rows, less a number at the start."""
    filled = [k for k in range(len(headings)) if np.isfinite(sample[:, k]).any()]
    # A counter or a clock is one by its name or, in the first columns of a file without names, by its values.
    keepers = [k for k in filled if headings[k].is_time or (headings[k].may_be_index and k <= filled[0] + 1)]
    clocks = {k: clock for k in keepers if (clock := find_clock(sample[:, k]))}
    signals = [
        k
        for k in filled
        if k not in clocks
        and not headings[k].is_time
        and not (k in keepers and headings[k].name and k == 0 < len(filled) - 1)
    ]
    if not signals:
        raise UserError(f"{path.name} has no column of samples.")
    skip = int(any(_starts_within_a_row(sample[:, k]) for k in clocks))
    notes = (f"The first row of {path.name} is cut short, and is left out.",) * skip
    uneven = not clocks and any(headings[k].is_time for k in filled)
    countable = (k for k in filled if not headings[k].is_time and not millivolts(headings[k].unit))
    counters = {k: counter for k in countable if (counter := find_counter(sample[:, k], headings[k].is_counter))}
    counters = counters if set(signals) - set(counters) else {}  # a lone sawtooth is a test signal
    if uneven and not counters:
        notes += (f"The time column of {path.name} does not rise evenly, so it cannot show missing samples.",)

    def clock_of(k: int) -> int | None:
        """Where each channel has a time column of its own, it is the nearest to the left that has its rate."""

        def rank(c: int) -> tuple[bool | int, ...]:
            rate_hz = rate_claim(clocks[c], headings[c].seconds, "").rate_hz
            fits = any(agree(rate_hz, claim.rate_hz) for claim in headings[k].claims if claim.rate_hz)
            return not headings[c].is_time, not fits, clocks[c].step == 1, c > k, abs(k - c)

        return min(clocks, key=rank, default=None)

    def rate_of(k: int) -> Rate:
        claims, c = list(headings[k].claims), clock_of(k)
        if c is not None and (headings[c].is_time or not (headings[c].name or abs(clocks[c].step - 1) < 1e-9)):
            claims.append(rate_claim(clocks[c], headings[c].seconds, "its time column"))
        rate = settle(claims)
        return Rate(doubt="its time column does not rise evenly") if uneven and not claims else rate

    columns = []
    for number, k in enumerate(signals, 1):
        heading, mv = headings[k], millivolts(headings[k].unit)
        about = role_of(heading.name, bool(mv), sample[:, k])
        about["spare"] |= heading.spare or k in counters or (not mv and keeps_count(sample[:, k]))
        columns.append(Column.at_rate(rate_of(k), heading.name or str(number), **voltage(heading.unit), **about))
    guessed = {c.rate_from for c in columns if c.rate_from.endswith(("as ms", "as µs")) and not options.rate_hz}
    notes += tuple(f"The rate of {path.name} is from {where}. If it is not, use --rate." for where in guessed)

    def read(chosen: list[int]) -> Iterator[Chunk]:
        wanted, c = [signals[k] for k in chosen], clock_of(signals[chosen[0]])
        rate_hz = options.rate_hz or columns[chosen[0]].rate_hz or 1.0
        keepers = [(c, counters.get(c, clocks[c]))] if c is not None else []
        keepers += [(k, counter) for k, counter in counters.items() if k not in wanted and k != c][:1]
        chunks = read_rows([*wanted, *(k for k, _ in keepers)], skip)
        for _, clock in reversed(keepers):  # a counter is exact, and the time shows what is too long for it
            chunks = with_jumps(path, chunks, clock, rate_hz)
        return chunks

    return Table(columns, read, notes=notes)
