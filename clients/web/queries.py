"""What the review and jitter views ask of a capture."""

import bisect
import itertools
from pathlib import Path

import numpy as np

from ...daemon.codec import fields_of
from ...daemon.network.protocol import group_columns
from ...dsp.arrays import F32
from ...dsp.clinical.at_rest import AT_REST, finding_of
from ...dsp.clinical.limits import sources_of
from ...dsp.clinical.muscles import TARGET_POTENTIALS, Muscle
from ...dsp.clinical.visits import Asked, is_asking, visit_at
from ...dsp.events import Waveform
from ...dsp.metrics.potential import largest_channel, level
from ...dsp.metrics.thresholds import ForceTrace
from ...dsp.settings import MAX_CHANNELS
from ...errors import UserError
from ..curation.capture import Capture
from ..curation.close_ups import stack_discharges, take_apart
from ..curation.documents import Impression
from ..curation.edits import FIRST_OWN
from ..curation.remeasure import conditioned
from ..curation.signal import Columns

View = dict[str, object]  # an answer, laid out for the page alone
# Undo takes back only what was done in the view at hand.
EDITS_OF_VIEW = {
    "gallery": ("markers", "count"),
    "jitter": ("pair", "sweep", "spikes"),
    "review": (
        "merge",
        "reject",
        "split",
        "reassign",
        "remove",
        "add",
        "rename",
        "markers",
        "m_wave",
        "mvc",
        "period",
        "trace",
    ),
}
_COLUMNS = 1500
_TICKS, _TICKS_S = 6000, 120.0  # with more discharges or time in view, ON regions are drawn instead
_SIGNAL_S = 30.0
_PARTS_S = 0.6
_GALLERY_HZ = 10_000
_MAX_NOTICES = 2000


def _force_scale(capture: Capture) -> View | None:
    """A reading is shown as (reading - rest) * gain."""
    if (column := capture.info.force) is None:
        return None
    settings, unit = capture.meta["settings"], capture.info.units[column]
    rest, maximum = settings.get("mvc") or (0, 100)
    scale = {"rest": rest, "gain": 100 / (maximum - rest), "unit": "%MVC" if settings.get("mvc") else unit}
    return scale | {"column": column, "ramp": settings.get("ramp")}


def summary(capture: Capture) -> View:
    needle = capture.meta["electrode"] == "needle"
    counted = {unit for muscle in capture.muscles() for unit in muscle.counted} if needle else ()
    units = [
        {
            "unit": number,
            "valid": unit.valid,
            "reason": unit.reason,
            "accuracy": unit.accuracy,
            "kind": unit.kind,
            "site": unit.site,
            "group": unit.group,
            "edited": number in capture.edited,
            "counted": number in counted,
            "start_s": capture.trains[number][0],
            "end_s": capture.trains[number][-1],
            "template": unit.template,
            "measures": capture.measures(number),
        }
        for number, unit in capture.units.items()
    ]
    periods = [
        {
            "name": p.name,
            "start_s": p.start_s,
            "end_s": p.end_s,
            "units": {u: capture.period_measures(u, p) for u in capture.units},
        }
        for p in capture.periods
    ]
    about: View = {key: capture.meta[key] for key in ("duration_s", "amplitude_unit", "electrode", "finished")}
    about |= {
        "source": Path(capture.meta["source"]).name,
        "channels": [channel.name for channel in capture.info.channels],
        "channel_units": capture.info.units,
        "groups": group_columns(capture.info),
        "force": _force_scale(capture),
    }
    return about | {
        "units": units,
        "periods": periods,
        "edits": [(edit.serial, edit.describe(capture.moment)) for edit in capture.log.edits],
        "can_undo": any(edit.kind in EDITS_OF_VIEW["review"] for edit in capture.log.edits),
        "can_redo": any(edit.kind in EDITS_OF_VIEW["review"] for edit in capture.log.undone),
        "jitter": capture.jitter,
        "clock": np.column_stack([clock.stream_s, clock.wall_s]).tolist() if (clock := capture.wall_clock) else None,
        "gaps": len(capture.gaps()),
        "negative": capture.negative,
    }


def muscles(capture: Capture) -> View:
    """Each muscle's tally, and the sites with the muscle that each is of."""
    found, rows = capture.muscles(), []
    for muscle in found:
        rows.append(
            {
                "figures": muscle.figures,
                "spans": muscle.spans,
                "counted": muscle.counted,
                "left_out": muscle.left_out,
                "studied": muscle.studied,
                "grades": muscle.grades,
                "flags": muscle.flags,
                "outliers": muscle.outliers,
                "source": sources_of(muscle.limits),
                "at_rest": {name: finding_of(muscle, name) for name in AT_REST},
                "cloud": [(s.turns_per_s, s.amplitude_per_turn) for s in muscle.strong if s.amplitude_per_turn][-300:],
            }
        )
    return {
        "muscles": rows,
        "sites": _sites(capture),
        "target": TARGET_POTENTIALS,
        "negative": capture.negative,
        "asked": Asked(capture.notices).at(np.inf),
        "impression": Impression.load(capture.folder) or Impression(),
        "electrode": capture.meta["electrode"],
        "force": _force_scale(capture),
    }


def _sites(capture: Capture) -> list[tuple[float, float, str, str, str, int]]:
    """The start and end of each stretch, its muscle and side, what was asked for, and the number of its site.

    Changes that come together, as a new muscle, its site and its rest do, make one edge.
    """
    edges = [0.0, *(notice.time_s for notice in capture.notices if notice.kind == "muscle")]
    moves = [notice.time_s for notice in capture.notices if notice.kind == "site"]
    for times, apart_s in ((moves, 1), ([notice.time_s for notice in capture.notices if is_asking(notice)], 3)):
        for time_s in times:
            edges += [time_s] * all(abs(time_s - edge) > apart_s for edge in edges)
    edges = sorted({*edges, max([capture.meta["duration_s"], *edges]) + 1e-3})
    stops, asked, rows = capture.visits, Asked(capture.notices), []
    for start, end in itertools.pairwise(edges):
        visit, middle = visit_at(stops, start), (start + end) / 2
        rows.append((start, end, visit.muscle, visit.side, asked.at(middle), 1 + bisect.bisect(moves, middle)))
    return rows


def _for_gallery(capture: Capture, muscle: Muscle, number: int) -> View:
    unit = capture.units[number]
    assert unit.template is not None
    step = max(1, round(unit.template.rate_hz / _GALLERY_HZ))
    wave = level(unit.template.samples[:, largest_channel(unit.template)])[0][::step].astype(np.float32)
    return {
        "unit": number,
        "site": unit.site,
        "left_out": muscle.left_out.get(number, ""),
        "edited": number in capture.edited,
        "template": Waveform(wave[:, None], unit.template.rate_hz / step, unit.template.start_ms),
        "measures": unit.measures,
        "flags": muscle.outliers.get(number, {}),
    }


def gallery(capture: Capture, index: float) -> View:
    """A muscle's potentials: those that count, then the valid ones that do not, then the rest.

    It is the one of that `index` in `muscles`, or else the last to be examined.
    """
    muscle = next((each for k, each in enumerate(capture.muscles()) if k == index), None) or capture.muscle_at()
    units = [capture.units[number] for number in muscle.units]
    shown = [unit for unit in units if unit.kind == "motor_unit" and unit.template and "onset_ms" in unit.measures]
    shown.sort(key=lambda unit: (unit.unit in muscle.left_out, not unit.valid))
    potentials = [_for_gallery(capture, muscle, unit.unit) for unit in shown]
    return {"potentials": potentials, "figures": muscle.figures, "amplitude_unit": capture.meta["amplitude_unit"]}


def study(capture: Capture, unit: float) -> View:
    """Of that unit's muscle, or else of the last to be examined."""
    muscle = next((each for each in capture.muscles() if unit in each.units), None) or capture.muscle_at()
    own = {unit: update for unit, update in capture.jitter.items() if any(p.pair >= FIRST_OWN for p in update.pairs)}
    return fields_of(muscle.study) | {"muscle": f"{muscle.muscle} {muscle.side}".strip(), "own_pairs": own}


def _envelope(signal: F32) -> F32:
    """The least and greatest sample in each column of pixels, in turn."""
    if len(signal) <= 2 * _COLUMNS:
        return signal
    edges = np.arange(_COLUMNS) * len(signal) // _COLUMNS
    return np.stack([np.fmin.reduceat(signal, edges), np.fmax.reduceat(signal, edges)], axis=1).reshape(
        -1, signal.shape[1]
    )


def _force_between(force: ForceTrace, start_s: float, end_s: float) -> View:
    first, last = force.times_s.searchsorted((start_s, end_s)).tolist()
    shown = slice(max(0, first - 1), last + 1, (last - first) // _COLUMNS + 1)
    return {"times_s": force.times_s[shown], "values": force.values[shown].astype(np.float32)}


def stretch(capture: Capture, start_s: float, end_s: float, column: float = 0) -> View:
    """As much detail as the length allows: ON regions, then discharges, then the signal, then its parts.

    The signal is that of the group that starts at `column`, or of the auxiliary channels from there on.
    """
    if not 0 <= start_s < end_s <= capture.meta["duration_s"] + 3600:
        raise UserError("That time is outside the capture.")
    notices = [n for n in capture.notices if n.time_s <= end_s and capture.end_of(n) >= start_s]
    step = len(notices) // _MAX_NOTICES + 1
    shown = [n for k, n in enumerate(notices) if k % step == 0 or n.kind in ("alarm", "marker")]
    view: View = {"start_s": start_s, "end_s": end_s, "notices": shown}
    if force := capture.force:
        view["force"] = _force_between(force, start_s, end_s)
    if end_s - start_s <= _TICKS_S and len(firings := capture.firings_between(start_s, end_s)) <= _TICKS:
        view["firings"] = firings.tolist()
    else:
        pixel_s = (end_s - start_s) / _COLUMNS
        view["regions"] = by_unit = {}
        for unit in capture.trains:
            regions = capture.on_regions(unit)
            regions = regions[(regions[:, 1] > start_s) & (regions[:, 0] < end_s)]
            apart = regions[1:, 0] - regions[:-1, 1] > pixel_s
            ends = (
                (regions[np.append(True, apart), 0], regions[np.append(apart, True), 1]) if len(regions) else ((), ())
            )
            by_unit[unit] = list(zip(*ends, strict=True))
    if end_s - start_s <= _SIGNAL_S:
        start, end = (round(time_s * capture.info.rate_hz) for time_s in (start_s, end_s))
        first = next((k for k in range(len(capture.info.channels)) if k == column), 0)
        group = next((name for name, columns in capture.info.groups.items() if columns.start == first), None)
        source = Columns(
            capture.source, slice(first, first + MAX_CHANNELS) if group is None else capture.info.groups[group]
        )
        try:
            end = max(end, start + 2)
            signal = source.read(start, end) if group is None else conditioned(source, capture.info, start, end)
        except UserError as error:
            return view | {"note": str(error)}
        view["signal"], view["column"] = _envelope(signal), first
        if end_s - start_s <= _PARTS_S and group is not None:
            parts, residual = take_apart(capture, group, signal, start)
            view["residual"] = _envelope(residual)
            view["parts"] = [
                {
                    "id": p.id,
                    "unit": p.unit,
                    "from": p.first / len(signal),
                    "to": (p.first + len(p.samples) - 1) / len(signal),
                    "samples": p.samples[:: 1 + len(signal) // 6000],
                }
                for p in parts
            ]
    return view


def discharges(capture: Capture, unit: int) -> View:
    if unit not in capture.units:
        raise UserError(f"There is no unit {unit}.")
    stack, marks_ms = stack_discharges(capture, unit)
    return {"stack": stack, "marks_ms": marks_ms}


def stimulation(capture: Capture) -> View:
    """Each muscle that was stimulated."""
    muscles = [
        {
            "muscle": muscle.muscle,
            "side": muscle.side,
            "sites": muscle.responses.sites,
            "study": muscle.stimulated,
            "trains": muscle.responses.trains,
            "increments_pct": muscle.responses.increments_pct(),
            "shock_pairs": muscle.responses.shock_pairs(),
            "latest": muscle.responses.stimuli[-1],
            "figures": muscle.figures,
        }
        for muscle in capture.muscles()
        if muscle.responses.stimuli
    ]
    listening = bool(capture.meta["settings"].get("stimulus"))
    about: View = {
        "listening": listening,
        "negative": capture.negative,
        "amplitude_unit": capture.meta["amplitude_unit"],
    }
    return about | {"muscles": muscles}
