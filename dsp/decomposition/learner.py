"""The set of units: how members are born, split, joined, named and dropped."""

import itertools
from dataclasses import dataclass

import numpy as np

from ..arrays import F32, F64
from ..conditioning.whiten import Whitener
from .discover import MIN_MEMBERS, Pool
from .disguise import Lock, find_lock, find_stranger
from .layout import Layout
from .ledger import Ledger
from .passes import Pass
from .restructure import find_split, linked_lag, same_unit, share_holes, share_locked
from .sums import is_sum
from .template import align, delayed, peak_offset, place_part
from .unit import BANK, TRAIN, Form, Unit
from .validity import is_interference

MAX_TEMPLATES = 40
_FAINT_ENERGY = 120.0  # changes among templates this near the noise do not call for a new pass
_MIN_NAMED = 8
_FORM_DISTANCE = 0.15  # of the energy


@dataclass(frozen=True, slots=True)
class Departure:
    unit: Unit
    into: Unit | None = None  # the unit that takes over its discharges
    shift: float = 0.0  # samples to add to their times
    closed: bool = False  # nothing was wrong with it, but it will not be looked for again


class Learner:
    def __init__(self, layout: Layout, first_unit: int) -> None:
        self.layout = layout
        self.units: list[Unit] = []
        self.pool = Pool(layout)
        self.departures: list[Departure] = []
        self.next_id = first_unit
        self._keys = itertools.count()
        self._changed: list[Unit] = []

    def names(self) -> dict[int, int]:
        return {unit.key: unit.id for unit in self.units if unit.id}

    def create(self, times: F64, windows: F32, now: float) -> Unit:
        return Unit(next(self._keys), times, windows, self.layout, now)

    def convert(self, new: Whitener, old: Whitener) -> None:
        self.pool.convert(new, old)
        for unit in self.units:
            unit.windows = new.convert(unit.windows, old)
            unit.forms = [Form(new.convert(form.windows, old), self.layout) for form in unit.forms]
            unit.refit()

    def restructure(self, result: Pass, attempt: int, last: bool) -> bool:
        """One round of changes. Says whether the signal should be decomposed again.

        Later attempts only tidy up, so that a review always ends with a set that has been tried.
        """
        self._changed = []
        self.pool.collect(result)
        refitted = [unit for unit in self.units if unit.refitted]
        self._join(result)
        self._prune(result, refitted)
        if attempt < 2:
            self._split(result.end, refitted)
        if attempt < 1:
            self._discover(result.end, last)
        return any(unit.shape.energy > _FAINT_ENERGY for unit in self._changed)

    def unmask(self, result: Pass, ledger: Ledger) -> bool:
        """Give a unit that passes for known ones its own template. Says whether there was one."""
        for spikes in (ledger.spikes, result.spikes):
            if (lock := find_lock(spikes, self.units, self.layout)) and self._unlock(lock, result):
                return True
        for unit in self.units if self.layout.electrode == "surface" else []:
            seen = find_stranger(unit, result, self.layout) if unit.established else None
            if seen and self._make_room(result.end):
                self._add(stranger := self.create(*seen, result.end))
                ledger.hand_over(unit.key, stranger.key, stranger.train)
                return True
        return False

    def _unlock(self, lock: Lock, result: Pass) -> bool:
        """Give the potential behind a lock its own template. A unit that was only ever a part of it becomes it."""
        sides = sorted((lock, lock.reversed()), key=lambda side: -side.unit.shape.energy)
        seen = [side.windows(result, self.layout) for side in sides]
        times, windows = seen[lead := int(len(seen[1][0]) > 2 * len(seen[0][0]))]
        shares = dict.fromkeys((side.unit for side in sides), 0.0)
        for side in sides:
            side.unit.unlocked_at = result.end
            shares[side.unit] += side.holds(side.unit.bank_times).mean()
        doublets = lock.unit is lock.other and shares[lock.unit] <= 0.5
        if doublets or len(times) < MIN_MEMBERS or not self._make_room(result.end):
            return False
        parts = {  # and how far each comes after the times
            side.unit: 0 if side.unit is sides[lead].unit else sides[lead].lag
            for side in sides
            if side.unit in self.units and shares[side.unit] > 0.5
        }
        if named := [unit for unit in parts if unit.id]:
            whole = min(named, key=lambda unit: unit.id or 0)
            shift = parts.pop(whole)
            whole.regrow((times[-BANK:] + shift, delayed(windows[-BANK:], -shift)))
            whole.forms, whole.generation = [], whole.generation + 1
        else:
            shift = peak_offset(windows)
            self._add(whole := self.create(times + shift, delayed(windows, -shift), result.end))
        for unit, lag in parts.items():
            self._drop(unit, whole, shift - lag)
        return True

    def name_proved_units(self, now: int) -> bool:
        """Templates that only soak up background or interference stay unnamed."""
        first = self.next_id
        for unit in self.units:
            if unit.id is None and len(unit.train) >= _MIN_NAMED and unit.tried and not unit.satellite:
                steady = unit.regular and unit.margin > 3
                hurried = (
                    self.layout.electrode == "needle"
                    and np.mean(np.diff(unit.train) < self.layout.samples(0.03)) > 0.08
                )
                distinct = (
                    unit.margin > 10 and unit.born < now and unit.shadowed < 0.4 and not (unit.crowded or hurried)
                )
                if (steady or distinct) and not is_interference(unit, self.layout):
                    self._name(unit)
        return self.next_id > first

    def _name(self, unit: Unit) -> None:
        unit.id = self.next_id
        self.next_id += 1

    def forget_newcomers(self, position: int) -> None:
        for unit in [unit for unit in self.units if unit.born > position]:
            self._drop(unit)

    def close(self) -> list[Departure]:
        closed = [Departure(unit, closed=True) for unit in self.units]
        self.units, self.pool = [], Pool(self.layout)
        return closed

    def _drop(self, unit: Unit, into: Unit | None = None, shift: float = 0.0, closed: bool = False) -> None:
        self.units.remove(unit)
        self.departures.append(Departure(unit, into, shift, closed))
        self._changed.append(unit)

    def _add(self, unit: Unit) -> None:
        self.units.append(unit)
        self._changed.append(unit)

    def _discover(self, now: int, last: bool) -> None:
        self.pool.forget_before(now - self.layout.samples(self.layout.preset.pool_s))
        for times, windows in self.pool.clusters(now, last):
            unit = self.create(times, windows, now)
            if not is_sum(unit, self.units, self.layout) and self._make_room(now):
                self._add(unit)

    def _make_room(self, now: int) -> bool:
        """At the limit, the template that has explained least for longest gives way."""
        if len(self.units) < MAX_TEMPLATES:
            return True
        settled = [unit for unit in self.units if unit.born < now]
        if settled:
            worth = [u.margin * len(u.train) / (now - u.train.min(initial=now - 1)) for u in settled]
            weakest = min(zip(worth, settled, strict=True), key=lambda item: (item[1].id is not None, item[0]))[1]
            self._drop(weakest, closed=True)
        return bool(settled)

    def _split(self, now: int, units: list[Unit]) -> None:
        for unit in units:
            if unit not in self.units or unit.unexamined < len(unit.windows) / 3 or len(self.units) == MAX_TEMPLATES:
                continue
            unit.unexamined = 0
            side = find_split(unit, self.layout)
            if side is not None:
                self._add(self.create(unit.bank_times[side], unit.windows[side], now))
                unit.forms = []
                unit.keep(~side)
                unit.generation += 1

    def _join(self, result: Pass) -> None:
        """Merge exclusive trains, and fold linked ones into their main potential."""
        touched: set[int] = set()
        ranked = sorted(self.units, key=lambda unit: (unit.id or np.inf, -len(unit.train), unit.key))
        for a, b in itertools.combinations(ranked, 2):
            if not (a.refitted or b.refitted) or not (a.tried and b.tried) or a.key in touched or b.key in touched:
                continue
            if (delay := same_unit(a, b, self.layout)) is not None:
                self._absorb(a, b, delay)
            elif (a.established and b.established) or not self._fold(a, b, result):
                continue
            touched |= {a.key, b.key}
        for unit in self.units:
            unit.refitted = unit.key in touched or not unit.tried

    def _absorb(self, a: Unit, b: Unit, delay: float) -> None:
        unlike = align(a.shape, b.shape)[1] > _FORM_DISTANCE * max(a.shape.energy, b.shape.energy) > _FAINT_ENERGY
        since = max(a.born, b.born)
        count_a, count_b = (int(np.count_nonzero(unit.train > since)) + 3 for unit in (a, b))
        # Of two shapes too unlike to average, the fuller leads, unless it is much the rarer.
        if unlike and not a.established and count_b > count_a * (0.3 if b.bulk > a.bulk else 3.3):
            a, b, delay = b, a, -delay
            if a.id is None and b.id:
                self._name(a)
        if unlike and b.bulk < a.bulk:
            delay = place_part(b.shape, a.windows, self.layout)
        train = np.sort(np.concatenate([a.train, b.train - delay]))[-TRAIN:]
        train = train[np.diff(train, prepend=-np.inf) > self.layout.core]
        self._drop(b, a, -delay)
        if unlike:
            if b.train.max(initial=0) > a.train[-30:].min(initial=0):
                a.add_form(delayed(b.windows, delay))
            a.keep(np.arange(len(a.windows)), train)
            return
        a.bank_times = np.concatenate([a.bank_times, b.bank_times - delay])
        a.windows = np.concatenate([a.windows, delayed(b.windows, delay)])
        a.weights = np.concatenate([a.weights, b.weights])
        a.keep(np.argsort(a.bank_times)[-BANK:], train)

    def _fold(self, a: Unit, b: Unit, result: Pass) -> bool:
        if (lag := linked_lag(a, b, self.layout)) is None:
            return False
        # The part that sometimes blocks, or that several units share, must not be the one that stays.
        main, part = sorted((a, b), key=lambda u: (u.crowded, -len(u.train) * (1.15 if u is a else 1)))
        if self.layout.electrode == "surface" and part.id and main.regular and not part.regular:
            return False  # nothing blocks here, so it is a rare unit whose potential also sets off the other's template
        if abs(lag) > self.layout.half - self.layout.core:
            # Out of the main template's reach: it is still subtracted, but no longer reported.
            if part.satellite:
                return False
            self._drop(part)
            self.units.append(satellite := self.create(part.bank_times, part.windows, part.born))
            satellite.satellite = True
            return True
        if not main.regrow(result.windows_with(main, part, self.layout)):
            return False
        self._drop(part)
        return True

    def _prune(self, result: Pass, refitted: list[Unit]) -> None:
        """Drop templates that explain too little that others would not."""
        trial = self.layout.samples(self.layout.preset.pool_s / 5)
        for unit in sorted(self.units, key=lambda unit: len(unit.train)):
            count, suspect = len(unit.train), unit in refitted and not unit.regular
            if not unit.tried or unit.established:
                continue
            idle = unit.margin * count < 25 or count < (_MIN_NAMED if result.end - unit.born > trial else 4)
            seldom = count < 20 and count < (result.end - unit.born) / self.layout.rate_hz
            patch = unit.shadowed > 0.75 and not unit.regular  # it only covers what larger templates miss
            if (
                idle
                or patch
                or (
                    suspect
                    and (unit.margin < 25 or seldom)
                    and is_sum(unit, self.units, self.layout, 1 if unit.margin < 6 else 2)
                )
            ):
                self._drop(unit)
            elif suspect and unit.shape.energy > _FAINT_ENERGY:
                self._fold_fragment(unit, result)

    def _fold_fragment(self, unit: Unit, result: Pass) -> None:
        """One fibre's spike looks like another's, so a template can come to stand for pieces of several units."""
        others = [other for other in self.units if other is not unit and not other.crowded]
        owners = share_locked(unit, others, self.layout)
        for owner in owners:
            owner.regrow(result.windows_with(owner, unit, self.layout))
        blocking = [] if owners else share_holes(unit, others)
        for owner, held in blocking:
            owner.add_form(delayed(unit.windows[held], place_part(unit.shape, owner.windows, self.layout)))
        if owners or blocking:
            self._drop(unit)
