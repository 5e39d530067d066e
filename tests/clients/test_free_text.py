"""What people type stays text, and is left out of whatever is anonymous."""

import contextlib
import csv
import shutil

import h5py
import pytest

from myostream import open_capture
from myostream.clients.curation.anonymous import Anonymous
from myostream.clients.curation.documents import Patient
from myostream.clients.export import FORMATS, export
from myostream.clients.report import ReportOptions, render_report
from myostream.daemon.storage.store import Store
from myostream.dsp.clinical.visits import command_marker
from myostream.dsp.events import Notice
from support import Running, succeed

AWKWARD = "a\r=2+2\x1b[2J\x00\udcffz"


@pytest.fixture(scope="module")
def named(needle_record, tmp_path_factory):
    """Smith is in every place where a name could be."""
    folder = tmp_path_factory.mktemp("named")
    shutil.copy(needle_record.with_suffix(".dat"), folder)
    (folder / "Smith.hea").write_text(needle_record.read_text().replace("EMG", "EMG Smith"))
    flags = ["--muscle", "Smith's lump", "--channels", "EMG Smith", "--rate", 24_010]  # the rate draws a warning
    succeed("analyze", folder / "Smith.hea", "--out", folder / "out", *flags)
    with contextlib.closing(Store(folder / "out", durable=False)) as store:
        store.write([Notice("marker", 1.0, text="Smith coughs"), command_marker(2.0, "slight")])
    Patient("Smith").save(folder / "out")
    capture = open_capture(folder / "out")
    stretch = {"start_s": 8, "end_s": 9}
    capture.edit({"kind": "rename", "unit": min(capture.units), "name": "Smith's big one"})
    capture.edit({"kind": "period", "name": "Smith asleep", **stretch})
    capture.edit({"kind": "trace", "name": "Smith's burst", **stretch})
    capture.edit({"kind": "visit", "name": "Smith's arm", "side": "left", **stretch})
    capture.edit(
        {"kind": "grade", "muscle": "Smith's arm", "side": "left", "findings": ["fibrillations"], "value": "3+"}
    )
    capture.edit({"kind": "visit", "name": "deltoid", "side": "left", "start_s": 9, "end_s": 10})
    return capture


def words_in(folder):
    found = b"".join(path.read_bytes() for path in folder.rglob("*") if path.is_file())
    for path in folder.glob("*.nwb"):
        with h5py.File(path) as file:
            found += repr([file["intervals/epochs/tags"][()], file["units/label"][()]]).encode()
    return found.lower()


@pytest.mark.parametrize("kind", ["edf", "wfdb", "nwb", "csv"])
def test_an_anonymous_export_holds_no_typed_word(kind, named, tmp_path):
    for capture, folder in ((named, tmp_path / "named"), (Anonymous(named), tmp_path / "bare")):
        folder.mkdir()
        export(capture, kind, folder / f"export{FORMATS[kind]}")
    assert b"smith" in words_in(tmp_path / "named")
    assert b"smith" not in words_in(tmp_path / "bare") and b"slight effort" in words_in(tmp_path / "bare")


def test_nor_does_an_anonymous_report(named):
    assert "Smith" in render_report(named, ReportOptions(full=True))
    page = render_report(named, ReportOptions(anonymous=True, full=True))
    assert "smith" not in page.lower() and "Deltoid" in page and '"bold">3+' in page


def test_control_codes_reach_no_file_and_no_terminal(tmp_path):
    with Running("sim:surface", tmp_path / "out", "--muscle", AWKWARD.replace("\0", "")) as daemon:
        daemon.reach(0.1)
        daemon.ask("marker", AWKWARD)
        daemon.ask("marker", "\r=2+2")
        daemon.stop()
    capture = open_capture(tmp_path / "out")
    capture.edit({"kind": "period", "name": AWKWARD, "start_s": 0, "end_s": 0.1})
    with open(tmp_path / "out/events.csv", newline="") as file:
        markers = [row["text"] for row in csv.DictReader(file) if row["kind"] == "marker"]
    assert markers == ["a =2+2 [2J ?z", "' =2+2"]
    written = "".join(path.read_bytes().decode() for path in (tmp_path / "out").glob("*.csv"))
    assert not set("\r\x1b\x00") & set(written + render_report(capture))
    assert capture.periods[0].name == "a =2+2 [2J \ufffdz"
