"""Each record is defined once. These hold the manual, the stored tables and the CSV files to that definition."""

import dataclasses
import re
import sqlite3
from typing import get_args, get_type_hints, is_typeddict

import pytest

from myostream import messages, open_capture
from myostream.daemon.codec import unpack
from myostream.daemon.config import Config
from myostream.daemon.network.protocol import BODIES, COMMANDS
from myostream.daemon.setup import settings_of
from myostream.daemon.storage.store import _TABLES
from myostream.dsp.events import Waveform
from myostream.dsp.measures import Measures
from support import ROOT, Running, rows, succeed

PROTOCOL = (ROOT / "docs/protocol.md").read_text()


def keys_of(hint):
    """Of a record, and of the records within it."""
    if hint in (Measures, Waveform):  # each is described once, elsewhere
        return set()
    if dataclasses.is_dataclass(hint) or is_typeddict(hint):
        hints = get_type_hints(hint)
        return set(hints).union(*map(keys_of, hints.values()))
    return set().union(*map(keys_of, get_args(hint)))


def words_of(hint):
    """The texts that its fields may hold."""
    if isinstance(hint, str):
        return {hint}
    within = get_type_hints(hint).values() if dataclasses.is_dataclass(hint) else get_args(hint)
    return set().union(*map(words_of, within))


def quoted(text):
    return set(re.findall(r"`(\w+)`", text))


def section(topic):
    return PROTOCOL.partition(f"### `{topic}`\n")[2].partition("\n#")[0]


@pytest.mark.parametrize("topic", BODIES)
def test_the_protocol_names_every_key_of_a_topic(topic):
    described = quoted(section(topic)) | {"time_s"}
    borrowed = {"stimulated": quoted(section("jitter"))}.get(topic, set())
    assert keys_of(BODIES[topic]) <= described | borrowed
    tabled = quoted(" ".join(re.findall(r"^\| (`.*?) \|", section(topic), re.MULTILINE)))
    assert tabled <= keys_of(BODIES[topic]) | words_of(BODIES[topic]) | {"time_s"}


def test_the_protocol_has_every_topic_command_and_common_key():
    assert sorted(re.findall(r"^### `(\w+)`", PROTOCOL, re.MULTILINE)) == sorted(BODIES)
    assert all(f"`{command}`" in PROTOCOL.partition("## Control")[2] for command in COMMANDS)
    assert keys_of(messages.Message) - {"topic", "missed"} <= quoted(PROTOCOL.partition("### ")[0])


def test_the_manual_names_every_measure():
    manual = "".join((ROOT / "docs" / name).read_text() for name in ("measures.md", "long-term.md"))
    assert set(get_type_hints(Measures)) <= quoted(manual)


def test_every_measure_that_is_made_is_declared_and_reaches_units_csv(analysis):
    capture, listed = open_capture(analysis), rows(analysis / "units.csv")[0]
    measures = capture.measures(int(listed["unit"]))
    assert {name for name, value in measures.items() if not isinstance(value, list)} <= listed.keys()
    assert float(listed["amplitude"]) == pytest.approx(measures["amplitude"])
    # Reading drops what is not declared, so this looks at what was stored.
    with sqlite3.connect(analysis / "results.sqlite") as database:
        stored = unpack(database.execute("SELECT message FROM units").fetchone()[0])["measures"]
        assert stored.keys() <= get_type_hints(Measures).keys()
        for kind, table in _TABLES.items():
            assert {row[1] for row in database.execute(f"PRAGMA table_info({table})")} == get_type_hints(kind).keys()


def test_every_option_that_shapes_the_results_is_stored():
    groups = ("signal", "analysis", "study", "device")
    shaping = {field.name for field in dataclasses.fields(Config) if field.metadata["group"] in groups}
    assert settings_of("run", Config()).keys() == shaping


def test_no_markers_words_are_a_command(tmp_path):
    with Running("sim:needle", tmp_path / "run", "--rate", 8000, "--speed", 4) as daemon:
        daemon.reach(2)
        for words in ("new needle site", "strong effort"):
            daemon.ask("marker", words)
        with daemon.subscribe(topics=["activity"]) as subscriber:
            assert subscriber.receive(30).fault == ""
        daemon.reach(daemon.status()["time_s"] + 2)
        daemon.stop()
    succeed("analyze", tmp_path / "run", "--out", tmp_path / "again")
    for name in ("run", "again"):
        (muscle,) = rows(tmp_path / name / "muscles.csv")
        assert (muscle["sites"], muscle["strong_s"]) == ("1", "0")
