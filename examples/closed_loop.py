"""Act on each sure discharge of one valid unit: python closed_loop.py [PUB_ENDPOINT [COUNT]]"""

import sys

from myostream import Subscriber, messages

endpoint = sys.argv[1] if len(sys.argv) > 1 else "5570"
remaining = float(sys.argv[2] if len(sys.argv) > 2 else "inf")
target: int | None = None


def trigger(potential: messages.Potential) -> None:
    """Put your own output here."""
    print(f"unit {potential.unit} at {potential.time_s:.4f} s, {1000 * potential.age_s:.0f} ms ago", flush=True)


# A late trigger is worse than none, so this takes first assignments alone, and skips any that is over 0.1 s old.
# To count or plot discharges, use `Trains`, as live_raster.py does.
with Subscriber(endpoint, topics=["potential", "unit"], max_age_s=0.1) as subscriber:
    for message in subscriber:
        if isinstance(message, messages.Unit):
            usable = message.valid and message.state in ("appeared", "changed")
            if target is None and usable:
                target = message.unit
            elif message.unit == target and not usable:
                target = None
        elif isinstance(message, messages.Potential) and target and message.unit == target and message.certainty > 0.5:
            trigger(message)
            remaining -= 1
            if remaining <= 0:
                break
