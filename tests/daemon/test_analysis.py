import threading
from dataclasses import replace
from pathlib import Path

import numpy as np

from myostream import Engine, Settings, events
from myostream.daemon.service.analysis import Analysis
from myostream.daemon.service.backlog import Backlog
from myostream.drivers.ring import Ring
from myostream.drivers.simulator.scene import NEEDLE
from myostream.drivers.simulator.truth import simulate
from myostream.drivers.source import Channel, SourceInfo
from support import until


def test_a_declared_site_starts_when_it_was_declared_however_far_the_analysis_lags():
    counts = np.round(simulate(replace(NEEDLE, seed=1), 8).signal_uv).astype(np.int32)
    ring, found = Ring(len(counts), 1), []
    info = SourceInfo("needle", NEEDLE.rate_hz, (Channel("EMG", 1000, calibrated=True),), "needle")
    state = {"next_unit": 1, "next_potential": 1}
    analysis = Analysis(
        info, Settings("needle", jitter=False), Backlog(ring.reader(), Path(), 1, 0), state, found.extend
    )
    ring.write(counts)
    ring.close()
    analysis.command("new-site", 4.2)
    analysis.start()
    analysis.join()
    sites = {event.unit: event.site for event in found if isinstance(event, events.UnitUpdate)}
    assignments = [event.rows for event in found if isinstance(event, events.Potentials | events.Revisions)]
    final = {row["id"]: row for rows in assignments for row in rows}.values()
    kept = [row for row in final if "change" not in row.dtype.names or row["change"] != events.REMOVED]
    times_s = [[row["time_s"] for row in kept if sites.get(row["unit"]) == k] for k in (1, 2)]
    assert 4.0 < max(times_s[0]) < 4.21 and 4.19 < min(times_s[1]) < 4.4


def test_the_assignments_are_the_same_whichever_thread_takes_each_block():
    counts = np.round(simulate(replace(NEEDLE, rate_hz=10_000), 3).signal_uv).astype(np.int32)
    info = SourceInfo("needle", 10_000, (Channel("EMG", 1000, calibrated=True),), "needle")
    ring, found, settings = Ring(len(counts), 1), [], Settings("needle", jitter=False)
    state = {"next_unit": 1, "next_potential": 0}
    backlog = Backlog(ring.reader(), Path(), 1, 0)
    analysis = Analysis(
        info, settings, backlog, state, lambda some: found.extend((threading.current_thread(), e) for e in some)
    )
    analysis.start()
    for k, block in enumerate(np.split(counts, 300)):
        ring.write(block)
        analysis.nudge(ring.position)
        if k % 20 == 0:
            analysis.wake()
            until(lambda: analysis.reader.position == ring.position)
    ring.close()
    analysis.wake()
    analysis.join()
    engine = Engine(10_000, 1, settings)
    alone = engine.push(info.physical(counts)) + engine.finish()
    assert {thread for thread, e in found if isinstance(e, events.Potentials)} == {analysis, threading.current_thread()}
    for kind in (events.Potentials, events.Revisions):
        ours, theirs = ([e.rows for e in some if isinstance(e, kind)] for some in ([e for _, e in found], alone))
        assert np.concatenate(ours).tobytes() == np.concatenate(theirs).tobytes()
