"""The report of a surface capture, and the figures in it."""

import re
import shutil
import time
from datetime import datetime

import numpy as np
import pytest

from myostream import open_capture
from myostream.clients.curation.wall_clock import WallClock
from myostream.clients.report import render_report
from myostream.daemon.storage.store import Store
from myostream.dsp.events import Notice
from myostream.dsp.metrics.activity import activity_measures, epoch_duty_pct
from support import rows, succeed


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    """Eleven minutes from 23:55, with a heart, and lead 2 flat from 23:59 to 00:01."""
    folder = tmp_path_factory.mktemp("night")
    succeed("simulate", "surface", "--units", 2, "--heart", 150, "--duration", 660, "--out", folder / "night")
    counts = np.fromfile(folder / "night.dat", "<i2").reshape(-1, 2)
    counts[240 * 3200 : 360 * 3200, 1] = 0
    counts.tofile(folder / "night.dat")
    first, *rest = (folder / "night.hea").read_text().splitlines()
    (folder / "night.hea").write_text("\n".join([f"{first} 23:55:00 21/03/2026", *rest]))
    succeed("analyze", folder / "night.hea", "--out", folder / "out")
    return folder / "out"


def cells(html):
    return [re.findall(r"<t[dh]>(.*?)</t[dh]>", row) for row in re.findall(r"<tr>(.*?)</tr>", html)]


def test_the_first_page_is_the_recording_by_the_clock(night):
    first_page = render_report(open_capture(night)).partition('class="page"')[0]
    for words in ("Sat 21 Mar 2026, 23:55", ">23:58<", ">22 Mar<", ">Heart<", ">Lead 2 off<", ">Lead 1 off: none<"):
        assert words in first_page
    assert "Thickness" not in first_page and "Phases" not in first_page
    assert cells(first_page)[-1][:2] == ["21 Mar 23:58:59", "22 Mar 00:01:00"]


def test_an_alarm_that_ends_before_the_first_sample_does_not_last_all_night(night):
    capture = open_capture(night)
    assert capture.end_of(Notice("alarm", 0.0, 0.0, "It is sending no samples.")) == 0
    assert capture.end_of(Notice("alarm", 0.0, None, "It is sending no samples.")) == 660


def test_days_and_hours_are_cut_by_the_clock_and_add_up(night):
    capture = open_capture(night)
    units = [unit for unit, update in capture.units.items() if update.kind == "motor_unit"]
    page = render_report(capture)
    for heading, labels in (("By day", ["Sat 21 Mar", "Sun 22 Mar"]), ("By hour", ["21 Mar 23:55", "22 Mar 00:00"])):
        names, *table = cells(page.partition(heading)[2].partition("</table>")[0])
        assert [row[:4] for row in table] == [[labels[0], "5", "0", "1.0"], [labels[1], "6", "0", "1.0"]]
        for unit in units:
            counts = [int(row[names.index(f"Unit {unit}")].replace(",", "")) for row in table]
            assert counts == [
                np.count_nonzero(capture.trains[unit] < 300),
                np.count_nonzero(capture.trains[unit] >= 300),
            ]
    assert len(units) == 2 and "Count against size" in page
    assert {row["start_s"] for row in rows(night / "validity.csv")} == {"0", "180.0", "360.0", "540.0"}


def test_the_stored_trains_are_those_of_the_potentials(night, tmp_path):
    quick = open_capture(night)
    near = quick.firings_between(100, 101)
    store = Store(shutil.copytree(night, tmp_path / "copy"), durable=False)
    end_s = store.meta["duration_s"]
    store.begin_run(store.meta, end_s, end_s, False, [])  # as a resume does, which drops them
    store.close()
    slow = open_capture(tmp_path / "copy")
    np.testing.assert_equal(quick.trains, slow.trains)
    assert all(quick.measures(unit) == slow.measures(unit) for unit in slow.units)
    assert len(near) and near.tobytes() == slow.firings_between(100, 101).tobytes()


def test_the_two_duties():
    train, unseen = np.append(np.arange(0, 90.01, 0.1), 400), np.array([[30, 60], [540, np.inf]])
    assert activity_measures(train, unseen, 0, 900)["duty_pct"] == pytest.approx(100 * 60 / 510)
    assert epoch_duty_pct(train, unseen, 900) == pytest.approx(100 * 2 / 3)


def test_hours_follow_the_wall_through_the_start_of_summer_time(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        began = datetime(2026, 3, 29, 0, 30).timestamp()
        marks = WallClock(np.array([0, 1e6]), began + np.array([0, 1e6])).marks(3600, 3 * 3600)
    time.tzset()
    assert [(time_s, when.hour) for time_s, when in marks] == [(1800, 1), (5400, 3), (9000, 4)]
