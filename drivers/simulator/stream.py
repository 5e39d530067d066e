"""The simulator proper: a second of signal at a time, in constant memory, with its ground truth."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...dsp._kernels.waveforms import render
from .artefacts import WAVES, heart
from .muscle import MotorUnit, needle_unit, surface_unit
from .scene import Scene
from .schedule import Upcoming, bursts, discharges, episodes, following_force
from .spontaneous import discharges_of, shape_of
from .stimulation import STEP_MS, Stimulator

_Floats = NDArray[np.float64]
_SD_PER_MCD = math.sqrt(math.pi / 8)  # of one fibre, for a pair's MCD
_SPASM_UNITS = 12
_CROWD = 30
_FLOATING_UV = 5000.0  # of hum, on a lead that is off
_TAIL_S = 0.1


@dataclass(slots=True)
class Second:
    counts: NDArray[np.int16]
    lost: bool = False  # the logger dropped this second
    firings: list[tuple[float, int]] = field(default_factory=list)  # time and unit
    rises_us: dict[int, _Floats] = field(default_factory=dict)  # (discharges, near fibres); NaN if blocked
    spasms: list[tuple[float, float]] = field(default_factory=list)  # those that start in it


class Simulator:
    def __init__(self, scene: Scene) -> None:
        self.scene = scene
        self._rng = np.random.default_rng(scene.seed)
        self._length = round(scene.rate_hz)
        self._signal = np.zeros((self._length + round(_TAIL_S * scene.rate_hz), scene.channels))
        self._position = 0
        self._hum_phase = 0.0
        self._jumps = Upcoming(iter([(time_s,) for time_s in scene.jumps_s]))
        rates = {
            "spasm": (scene.spasms_per_hour, (2.0, 8.0)),
            "artifact": (scene.artifacts_per_hour, (0.15, 0.4)),
            "phone": (scene.phone_per_hour, (1.0, 3.0)),
            "gap": (scene.gaps_per_hour, (1.0, 30.0)),
        }
        later = {
            "effort": (scene.efforts_per_hour, (6.0, 40.0)),
            "pop": (scene.pops_per_hour, (0.1, 0.1)),
            "slip": (scene.slips_per_hour, (2.0, 5.0)),
        }
        rates |= {kind: how for kind, how in later.items() if how[0]}  # each draws a seed, which would change the rest
        self._upcoming = {kind: Upcoming(episodes(*how, self._rng.spawn(1)[0])) for kind, how in rates.items()}
        self._current: dict[str, list[tuple[float, float]]] = {kind: [] for kind in rates}
        self._labels = 0
        self._units = self._recruit(0.0)
        self._spastic = [
            surface_unit(scene, self._rng, self._rng.uniform(150, 500))
            for _ in range(_SPASM_UNITS if scene.spasms_per_hour else 0)
        ]
        self._crowd = [
            needle_unit(scene, self._rng, False)
            if scene.electrode == "needle"
            else surface_unit(scene, self._rng, self._rng.uniform(10, 30))
            for _ in range(_CROWD if scene.efforts_s or scene.efforts_per_hour else 0)
        ]
        self._stimulator = Stimulator(scene, self._rng.spawn(1)[0]) if scene.stimulus_hz else None
        self._stimuli = Upcoming(self._stimulator.stimuli() if self._stimulator else iter(()))

    def _recruit(self, now_s: float) -> list[tuple[int, MotorUnit, Upcoming[Any]]]:
        scene, units = self.scene, []
        for k in range(scene.units + scene.distant_units):
            rng, distant = self._rng.spawn(1)[0], k >= scene.units
            if scene.electrode == "needle":
                unit = needle_unit(scene, rng, distant, first=k == 0)
            else:
                unit = surface_unit(scene, rng, 8 if distant else 40 * 5 ** ((k + rng.random()) / scene.units))
            start_s = now_s + (0 if distant else k * scene.recruit_every_s)
            sporadic = scene.units - scene.sporadic_units <= k < scene.units
            self._labels += not distant
            beating = scene.beat_hz and not distant
            train = bursts(scene, rng, start_s) if beating else discharges(scene, rng, start_s, sporadic)
            train = following_force(scene, rng, k / scene.units) if scene.ramp and not distant else train
            units.append((0 if distant else self._labels, unit, Upcoming(train)))
        for kind in scene.spontaneous:
            rng, self._labels = self._rng.spawn(1)[0], self._labels + 1
            units.append((self._labels, shape_of(kind, scene, rng), Upcoming(discharges_of(kind, rng, now_s))))
        return units

    def next_second(self) -> Second:
        scene, rng = self.scene, self._rng
        start_s, end_s = self._position / scene.rate_hz, (self._position + self._length) / scene.rate_hz
        second = Second(np.zeros(0, np.int16))
        for kind, upcoming in self._upcoming.items():
            fresh = upcoming.before(end_s + _TAIL_S)
            self._current[kind] = [episode for episode in self._current[kind] if episode[1] > start_s] + fresh
            second.spasms += fresh if kind == "spasm" else []
        second.lost = any(start <= start_s < end for start, end in self._current["gap"])
        for (jump_s,) in self._jumps.before(end_s):
            self._fire_all(jump_s, second)
            self._units = self._recruit(jump_s)
        self._fire_all(end_s, second)
        self._disturb(start_s, end_s)
        self._stimulate(end_s)

        signal = self._signal[: self._length] + rng.normal(0, scene.noise_uv, (self._length, scene.channels))
        hum_hz = scene.hum_hz + 0.03 * math.sin(start_s / 15)
        phases = self._hum_phase + 2 * math.pi * hum_hz / scene.rate_hz * np.arange(self._length + 1)
        self._hum_phase = phases[-1] % (2 * math.pi)
        signal += scene.hum_uv * (np.sin(phases[:-1]) + 0.3 * np.sin(3 * phases[:-1] + 1))[:, None]
        for channel, start, end in scene.leads_off_s:
            off = slice(*(max(0, round(edge * scene.rate_hz) - self._position) for edge in (start, end)))
            signal[off, channel] = _FLOATING_UV * np.sin(phases[:-1][off])
        limit = 2 ** (scene.bits - 1)
        second.counts = np.clip(np.round(signal * scene.counts_per_mv / 1000), 1 - limit, limit - 1).astype(np.int16)
        self._signal = np.concatenate([self._signal[self._length :], np.zeros_like(signal)])
        self._position += self._length
        second.firings.sort()
        return second

    def _fire_all(self, end_s: float, second: Second) -> None:
        for label, unit, train in self._units:
            fired = np.array(train.before(end_s))  # times, and perhaps sizes
            if not len(fired):
                continue
            rises_us = self._fire(unit, fired[:, 0], fired[:, 1:].prod(axis=1, keepdims=True))
            times = fired[:, 0] + unit.label_ms / 1000
            hidden = np.full(len(times), second.lost or not label)
            for start, end in self._current["spasm"]:
                hidden |= (times >= start) & (times < end)
            second.firings += [(time_s, label) for time_s in times[~hidden].tolist()]
            if rises_us.shape[1] > 1:
                second.rises_us[label] = rises_us[~hidden]

    def _fire(self, unit: MotorUnit, times: _Floats, sizes: _Floats | float = 1.0) -> _Floats:
        scene, rng, near = self.scene, self._rng, len(unit.rises_ms)
        shape = (len(times), len(unit.waves))
        step_s, stepped_us = scene.jitter_step or (math.inf, 0.0)
        delays_us = rng.normal(0, _SD_PER_MCD, shape) * np.where(times < step_s, scene.jitter_us, stepped_us)[:, None]
        delays_us *= len(unit.waves) > 1  # one fibre has nothing to jitter against
        gains = np.ones(shape)
        if scene.jiggle:
            gains += rng.normal(0, scene.jiggle, shape)
        if near > 1:
            gains[:, near - 1] *= rng.random(len(times)) >= scene.blocking
        starts = (times[:, None] + delays_us / 1e6) * scene.rate_hz - self._position
        stride = 1000 / scene.rate_hz / unit.step_ms
        drifted = (1 - math.cos(2 * math.pi * times[0] / scene.drift_period_s)) / 2 if scene.drift else 0.0
        if scene.nudges_s:
            drifted = float(np.searchsorted(scene.nudges_s, times[0]) % 2)
        for waves, share in ((unit.waves, 1 - drifted), (unit.drifted, drifted)):
            if share:
                render(self._signal, waves, starts, gains * sizes * share, stride)
        return np.where(gains[:, :near] > 0, 1000 * unit.rises_ms + delays_us[:, :near], np.nan)

    def _stimulate(self, end_s: float) -> None:
        if self._stimulator and (due := self._stimuli.before(end_s)):
            (times, places), rate_hz = np.array(due).T, self.scene.rate_hz
            delays_s, sizes = self._stimulator.answers(places)
            starts = (times[:, None] + delays_s) * rate_hz - self._position
            render(self._signal, self._stimulator.waves, starts, sizes, 1000 / rate_hz / STEP_MS)

    def _disturb(self, start_s: float, end_s: float) -> None:
        times = start_s + np.arange(self._length) / self.scene.rate_hz
        for start, end in self._current["spasm"]:
            for k, unit in enumerate(self._spastic):
                late = 0.25 * (end - start) * k / _SPASM_UNITS  # large units join later and leave sooner
                low, high = max(start + late, start_s), min(end - late, end_s)
                if high > low and (count := self._rng.poisson(25 * (high - low))):
                    self._fire(unit, self._rng.uniform(low, high, count))
        for start, end in (*self.scene.efforts_s, *self._current.get("effort", ())):
            low, high = max(start, start_s), min(end, end_s)
            for unit in self._crowd if high > low else []:
                if count := self._rng.poisson(20 * (high - low)):
                    self._fire(unit, self._rng.uniform(low, high, count))
        for kind, wave in WAVES.items():
            for start, end in self._current.get(kind, ()):
                self._signal[: self._length] += wave(times, start, end)
        if self.scene.heart_uv:
            beats = heart(times, self.scene.heart_uv, self.scene.heart_hz)
            self._signal[: self._length] += beats[:, : self.scene.channels]
