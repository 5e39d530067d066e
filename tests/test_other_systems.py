"""What differs on other systems and in other languages, as far as it can be tried here."""

from pathlib import PurePosixPath, PureWindowsPath

from myostream.daemon.storage.store import uri_of
from myostream.drivers.sound_server import Input, Watch

ITALIAN_PACTL = """#!/bin/sh
if [ "$LC_ALL" = C ]; then echo "Event 'remove' on source #7"; else echo "Evento 'rimuovi' su sorgente #7"; fi
"""


def test_a_network_share_has_a_uri_that_sqlite_takes():
    assert uri_of(PureWindowsPath(r"\\lab\emg\a b")) == "file:////lab/emg/a%20b"
    assert uri_of(PureWindowsPath(r"C:\emg")) == "file:///C:/emg"
    assert uri_of(PurePosixPath("/emg")) == "file:///emg"


def test_a_removed_input_is_noticed_in_any_language(tmp_path, monkeypatch):
    (tmp_path / "pactl").write_text(ITALIAN_PACTL)
    (tmp_path / "pactl").chmod(0o700)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("LC_ALL", "it_IT.UTF-8")
    watch = Watch(Input("emg", 7, 2, 48_000))
    assert watch.gone.wait(30)
    watch.close()
