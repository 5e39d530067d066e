"""Plot the last ten seconds of every train: python live_raster.py [PUB_ENDPOINT [SECONDS]]"""

import sys
import time

import matplotlib.pyplot as plt

from myostream import Subscriber, Trains

endpoint = sys.argv[1] if len(sys.argv) > 1 else "5570"
end = time.monotonic() + float(sys.argv[2] if len(sys.argv) > 2 else "inf")
figure, axes = plt.subplots(subplot_kw={"xlabel": "Time (s)", "ylabel": "Unit"})
(ticks,) = axes.plot([], [], "|")
trains, shown, now_s = Trains(keep_s=10), [], 0.0  # it applies the revisions, which many discharges come as
plt.show(block=False)

with Subscriber(endpoint, topics=Trains.TOPICS) as subscriber:
    while plt.fignum_exists(figure.number) and time.monotonic() < end:
        while message := subscriber.receive(timeout_s=0):
            trains.add(message)
            now_s = max(now_s, message.time_s)
        shown = [(t, unit) for unit, times in trains.times.items() for t in times[times > now_s - 10]]
        ticks.set_data([t for t, _ in shown], [unit for _, unit in shown])
        axes.set(xlim=(now_s - 10, now_s), ylim=(0, max((unit for _, unit in shown), default=0) + 1))
        plt.pause(0.1)

print(f"{len(shown)} discharges on show")
