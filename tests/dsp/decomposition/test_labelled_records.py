"""Labelled records on which the learner has been caught in a poor explanation, and must find its way out."""

import pytest
import wfdb

from myostream import Settings, decompose
from myostream.clients.api.scoring import mean_accuracy
from myostream.clients.api.trains import read_trains
from support import shared

pytestmark = pytest.mark.long


@pytest.mark.parametrize(
    ("name", "least"),
    [("jitter_100us_blocking", 0.97), ("jitter_60us_3200hz", 0.98), ("needle_dense", 0.92)],
    ids=["a fibre shared out among satellites", "a potential in pieces", "four units in one train"],
)
def test_trains_come_out_whole(name, least):
    record = wfdb.rdrecord(shared(f"records/{name}.hea").with_suffix(""))
    found = decompose(1000 * record.p_signal, record.fs, Settings("needle", jitter=False)).trains
    assert mean_accuracy(read_trains(shared(f"records/{name}.firings.csv")), found) > least
