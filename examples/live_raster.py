"""Plot the last ten seconds of every train: python live_raster.py [PUB_ENDPOINT [SECONDS]]"""

import sys
import time

import matplotlib.pyplot as plt

from myostream import Subscriber, messages

endpoint = sys.argv[1] if len(sys.argv) > 1 else "5570"
end = time.monotonic() + float(sys.argv[2] if len(sys.argv) > 2 else "inf")
figure, axes = plt.subplots(subplot_kw={"xlabel": "Time (s)", "ylabel": "Unit"})
(ticks,) = axes.plot([], [], "|")
firings: dict[int, tuple[float, int | None]] = {}  # by id, so that a revision replaces the first verdict
now_s = 0.0
plt.show(block=False)

with Subscriber(endpoint, topics=["potential", "revision", "unit"]) as subscriber:
    while plt.fignum_exists(figure.number) and time.monotonic() < end:
        while message := subscriber.receive(timeout_s=0):
            now_s = max(now_s, message.time_s)
            if isinstance(message, messages.Potential | messages.Revision):
                firings[message.id] = (message.time_s, message.unit)
            elif isinstance(message, messages.Unit) and message.merged_into:
                moved = {
                    k: (t + message.shift_s, message.merged_into) for k, (t, u) in firings.items() if u == message.unit
                }
                firings |= moved
        firings = {k: (t, unit) for k, (t, unit) in firings.items() if unit and t > now_s - 10}
        units = [unit or 0 for _, unit in firings.values()]
        ticks.set_data([t for t, _ in firings.values()], units)
        axes.set(xlim=(now_s - 10, now_s), ylim=(0, max(units, default=0) + 1))
        plt.pause(0.1)

print(f"{len(firings)} discharges on show")
