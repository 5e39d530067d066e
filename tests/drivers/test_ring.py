import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from myostream.drivers.ring import OVERRUN, Ring
from myostream.drivers.source import Gap


@settings(max_examples=300)
@given(st.lists(st.tuples(st.sampled_from(["write", "write", "skip", "read"]), st.integers(1, 80)), max_size=40))
def test_each_sample_is_read_in_place_or_lies_in_a_gap(steps):
    ring = Ring(64, 1, start=5)
    quick, slow = ring.reader(), ring.reader()

    def read(reader, limit):
        start, piece = reader.position, reader.read(limit, 0)
        if isinstance(piece, Gap):
            assert reader.position == start + piece.samples
            assert piece.reason == OVERRUN or set(range(start, reader.position)) <= skipped
        elif piece is not None:
            assert piece[:, 0].tolist() == list(range(start, reader.position))
        return piece is not None

    skipped = set()
    for action, size in steps:
        if action == "write":
            ring.write(np.arange(ring.position, ring.position + size)[:, None])
        elif action == "skip":
            skipped |= set(range(ring.position, ring.position + size))
            ring.skip(Gap(size, "lost"))
        else:
            read(slow, size)
        while read(quick, 1000):
            pass
    ring.close()
    while read(slow, 7):
        pass
    assert quick.position == slow.position == ring.position and slow.finished
    assert quick.overruns == sum(action == "write" and size > 64 for action, size in steps)


def test_an_overrun_costs_only_what_was_overwritten():
    ring = Ring(64, 1)
    reader = ring.reader()
    ring.write(np.arange(100)[:, None])
    assert reader.read(10, 0) == Gap(36, OVERRUN)
    ring.write(np.arange(100, 140)[:, None])  # before the reader has asked for more
    pieces = []
    while (piece := reader.read(10, 0)) is not None:
        pieces.append(piece[:, 0])
    assert np.concatenate(pieces).tolist() == list(range(36, 140))


def test_a_file_waits_only_for_readers_that_pace_it():
    ring = Ring(80, 1)
    reader = ring.reader()
    ring.write(np.zeros((10, 1), np.int32))
    assert not ring.wait_for_room(5, 0)
    reader.paces = False
    assert ring.wait_for_room(5, 0)
