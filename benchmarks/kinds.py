"""How often each kind of spontaneous activity is named rightly, alone and beside voluntary units. Simulation only."""

import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from typing import get_args

from common import heading, line

from myostream import Settings, decompose
from myostream.clients.api.scoring import count_common
from myostream.daemon.warmup import compile_kernels
from myostream.drivers.simulator.scene import NEEDLE, Spontaneous
from myostream.drivers.simulator.truth import simulate

CASES = int(sys.argv[1]) if len(sys.argv) > 1 else 20
SEED = int(sys.argv[2]) if len(sys.argv) > 2 else 1000
HARMLESS = ("end_plate", "needle_movement")  # these have no kind of their own


def named(case: tuple[Spontaneous, int, int]) -> str:
    kind, units, seed = case
    scene = replace(NEEDLE, seed=seed, rate_hz=16_000, units=units, distant_units=units, spontaneous=(kind,))
    recording = simulate(scene, 10)
    result = decompose(recording.signal_uv, scene.rate_hz, Settings("needle", jitter=False))
    train = recording.trains[units + 1]
    common = {unit: count_common(train, found) for unit, found in result.trains.items()}
    own = [
        result.units[unit]
        for unit in sorted(common, key=lambda u: -common[u])
        if common[unit] > len(result.trains[unit]) / 2
    ]
    if kind in HARMLESS:
        wrong = [u.kind for u in result.units.values() if u.kind != "motor_unit"] + ["valid" for u in own if u.valid]
        return wrong[0] if wrong else kind
    if not own:
        return "interference" if any("interference" in notice.text for notice in result.notices) else "not found"
    # Beside voluntary units a fasciculation cannot be told from a brief effort, and it is right to say so.
    return kind if units and kind == "fasciculation" and "not at rest" in own[0].reason else own[0].kind


def main() -> None:
    compile_kernels()
    heading("Kind", "Alone", "Beside two units", "Else taken for")
    with ProcessPoolExecutor() as pool:
        for kind in get_args(Spontaneous):
            counts = [Counter(pool.map(named, [(kind, units, SEED + k) for k in range(CASES)])) for units in (0, 2)]
            shares = [f"{count.pop(kind, 0)} of {CASES}" for count in counts]
            line(kind, *shares, ", ".join(f"{name} ({n})" for name, n in (counts[0] + counts[1]).items()))


if __name__ == "__main__":
    main()
