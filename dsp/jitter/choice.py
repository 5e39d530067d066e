"""Which of a unit's fibre pairs are shown, and which of them were shown before."""

from collections.abc import Collection, Sequence

from .survey import Pair

Places = tuple[float, float]  # of a pair's two fibres, in grid points


def places_of(pair: Pair) -> Places:
    return pair.first.at, pair.second.at


def are_near(a: Places, b: Places, leeway: float) -> bool:
    return abs(a[0] - b[0]) < leeway and abs(a[1] - b[1]) < leeway


def independent(pairs: Sequence[Pair], familiar: Collection[Places] = ()) -> list[Pair]:
    """Malanda's step 12: of N fibres only N - 1 pairs are independent. Keep the familiar, then the most reliable."""

    def rank(pair: Pair) -> tuple[bool, bool, int, float]:
        return pair.agree is not False, places_of(pair) in familiar, len(pair.methods), pair.reliability

    groups: list[set[float]] = []  # of fibres that the kept pairs connect
    kept = []
    for pair in sorted(pairs, key=rank, reverse=True):
        ends = set(places_of(pair))
        if not any(ends <= group for group in groups):
            touched = [group for group in groups if group & ends]
            groups = [group for group in groups if not group & ends] + [ends.union(*touched)]
            kept.append(pair)
    return sorted(kept, key=places_of)


def find_again(earlier: Sequence[Places], present: Sequence[Places], leeway: float) -> dict[Places, int]:
    """For each present pair that was seen before, its index in `earlier`.

    The unit may now be timed by another peak, which shifts all its fibres alike. An interval alone does not name a
    pair, as three fibres may be evenly spaced. So take the least shift of those that bring the most pairs into place.
    """

    def matches(shift: float) -> dict[Places, int]:
        shifted = [(first + shift, second + shift) for first, second in earlier]
        return {new: k for new in present for k, old in enumerate(shifted) if are_near(new, old, leeway)}

    shifts = sorted((new[0] - old[0] for new in present for old in earlier), key=abs)
    return max(map(matches, shifts), key=len, default={})
