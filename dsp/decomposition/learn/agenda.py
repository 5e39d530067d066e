"""What has been tried at a site, so that work is not spent on it again. It has no say in the score."""

from weakref import WeakKeyDictionary

import numpy as np

from .unit import HISTORY, RECENT, Form

# By task: the new discharges that it waits for, as a share of those so far and at most. Another unit may creep into a
# form at any age, whereas a duplicate or a sum is young, and is tried on its own account.
_PATIENCE = {"split": (0.3, RECENT), "doubts": (0.5, HISTORY)} | dict.fromkeys(("merge", "death", "sums"), (0.5, 1000))
_PATIENCE |= {"urgent split": (0.3, RECENT // 4), "exchange": (0.5, HISTORY)}
_LEAST_NEWS = 4  # discharges


class Agenda:
    def __init__(self, start: int) -> None:
        self.budget = 0  # operations that the classifier may still spend
        self.seeded = np.zeros(0)  # unexplained potentials that a birth has been tried from
        self.faint_after = start  # when one may be tried from a faint potential
        self.locks: dict[tuple[int, int], int] = {}  # by pair of forms: the discharges with which a link last failed
        self.spared: WeakKeyDictionary[Form, int] = WeakKeyDictionary()  # until when, after a death was refused
        self._examined: WeakKeyDictionary[Form, dict[str, int]] = WeakKeyDictionary()  # by task: `seen` at the time

    def is_due(self, form: Form, task: str) -> bool:
        """A task is done for a form again once it has enough new discharges to change the answer."""
        examined, (growth, most) = self._examined.setdefault(form, {}), _PATIENCE[task]
        last = examined.get(task, 0)
        if form.seen < last + min(max(_LEAST_NEWS, growth * last), most):
            return False
        examined[task] = form.seen
        return True

    def reopen(self, *forms: Form) -> None:
        """Make every task due for these forms."""
        for form in forms:
            self._examined.pop(form, None)
            self.spared.pop(form, None)
        keys = {form.key for form in forms}
        self.locks = {pair: count for pair, count in self.locks.items() if keys.isdisjoint(pair)}
