"""What the examiner enters holds, through the real page; and page, PDF and CSV files agree."""

import re
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import psutil
from playwright.sync_api import expect

from myostream import open_capture
from myostream.clients.api.simulation import write_record
from myostream.clients.curation.documents import Impression, Laboratory, Patient
from myostream.clients.labels import figure
from myostream.drivers.serial.logger import ZERO
from myostream.drivers.simulator.scene import NEEDLE
from myostream.dsp.clinical.limits import Reference
from myostream.dsp.clinical.twins import first_sightings
from support import Running, bedside, exams, frames, monitor, pdf_pages, rows, succeed, until


def keys(page, *names):
    for name in names:
        page.keyboard.press(name)


def fits_a_phone(page):
    page.set_viewport_size({"width": 390, "height": 800})
    for view in page.locator("nav button:visible").all():
        view.click()
        page.wait_for_timeout(150)
        assert page.evaluate("document.documentElement.scrollWidth") <= 390, view.inner_text()


def recorded_again(capture, unit):
    """The pairs of the same motor unit under a later number."""
    first = first_sightings(capture.units.values())
    return [row for row in capture.muscles()[0].study.pairs if row.unit != unit and first[row.unit] == unit]


def test_a_rejection_and_an_impression_outlast_a_kill_and_a_new_site(page, tmp_path):
    with bedside(tmp_path) as (process, address):
        page.goto(address)
        page.click("#laboratory summary")
        form = page.locator("#limit-form")
        for values in (
            {"muscle": "left deltoid", "each_mcd_us-high": "5"},
            {"muscle": "deltoid", "amplitude-high": "9"},
        ):
            for name, value in ({"source": "Ours"} | values).items():
                form.locator(f"[name='{name}']").fill(value)
            form.locator("[name=enter]").click()
            expect(form.locator("[name=muscle]")).to_have_value("")
        page.locator("#limit-list").get_by_text("Edit").last.click()
        form.locator("[name=amplitude-high]").fill("1")
        form.locator("[name=enter]").click()
        expect(page.locator("#limit-list tbody tr").last).to_contain_text("up to 1.")
        page.fill("#new-exam [name=id]", "wrong")
        page.fill("#new-exam [name=muscle]", "left deltoid")
        page.click("#new-exam button")
        expect(page.locator("#chips")).to_contain_text("Recording")
        keys(page, "2", "j")
        expect(page.locator("#study")).to_contain_text("▲ over the limit")
        keys(page, "r")
        expect(page.locator("#study")).to_contain_text("rejected")
        (folder,) = exams(tmp_path)
        (rejected,) = [row for row in open_capture(folder).muscles()[0].study.pairs if row.excluded == "rejected"]
        keys(page, "o")
        expect(page.locator("#potentials .card").first).to_contain_text("✓ counted")
        keys(page, "i")
        expect(page.locator("#potentials .card").first).to_contain_text("by the examiner")
        taken_out = int(page.locator("#potentials .card").first.get_attribute("data-unit"))

        (daemon,) = psutil.Process(process.pid).children()
        daemon.kill()
        until(lambda: open_capture(folder).meta["runs"] == 2 and open_capture(folder).meta["duration_s"] > 16)
        keys(page, "e")
        page.check("#anonymous")
        keys(page, " ")  # for the tick box
        expect(page.locator("#anonymous")).not_to_be_checked()
        page.fill("#patient [name=id]", "right")
        page.get_by_label("Impression").fill("Still typing")
        until(lambda: Impression.load(folder))
        page.reload()
        expect(page.locator("#source")).to_have_text("right")
        expect(page.locator("#chips")).to_contain_text("Recording")
        keys(page, " ")  # a new site, with the needle where it was
        until(lambda: recorded_again(open_capture(folder), rejected.unit))
        fits_a_phone(page)
        page.click("#finish")
        expect(page.locator("#next-patient")).to_be_visible()
        expect(page.get_by_label("Impression")).to_have_value("Still typing")
        page.close()
    capture = open_capture(folder)
    (muscle,) = capture.muscles()
    (same,) = [row for row in muscle.study.pairs if (row.unit, row.pair.pair) == (rejected.unit, rejected.pair.pair)]
    assert same.excluded == "rejected" and same.pair.whole.n > rejected.pair.whole.n
    assert abs(same.pair.ipi_us - rejected.pair.ipi_us) < 50 and muscle.figures["sites"] == 2
    again = recorded_again(capture, rejected.unit)  # which may pair the same fibres otherwise
    assert again and all(row.excluded for row in again)
    assert [why for why in muscle.left_out.values() if "examiner" in why] == [muscle.left_out[taken_out]] * 2
    assert muscle.flags == {"amplitude": "▲"} and muscle.study.over_limit_pct == 100
    assert capture.patient == Patient("right") and rows(folder / "muscles.csv")[0]["pairs"] == str(muscle.study.counted)


def test_grades_stay_with_their_muscle_and_the_files_follow_the_page(page, tmp_path):
    for seed in (1, 2, 3):
        write_record(replace(NEEDLE, rate_hz=12_000, seed=seed, units=2, distant_units=0), 4, tmp_path / f"site{seed}")
    succeed(
        "analyze", *sorted(tmp_path.glob("*.hea")), "--exam", "--muscle", "deltoid", "--out", out := tmp_path / "out"
    )
    empty, narrow = {"amplitude": (None, None)}, {"each_amplitude": (None, 1.0)}
    Laboratory(
        [Reference("deltoid", "Ours", (None, None), narrow), Reference("deltoid", "Empty", (None, None), empty)]
    ).save(tmp_path)
    with monitor(out) as address:
        page.goto(address)
        expect(page.locator("#range")).to_contain_text(" to ")
        page.fill("#period-name", "early")
        page.click("#mark-period")
        expect(page.locator("#periods")).to_contain_text("early")
        page.click("#reject-unit")
        expect(page.locator("#edits")).to_contain_text("rejected")
        keys(page, "e")
        page.get_by_label("Fibrillations").select_option("1+")
        page.get_by_label("Fibrillations").focus()
        keys(page, "2")
        expect(page.get_by_label("Fibrillations")).to_have_value("1+")
        middle = page.locator("#sites tbody tr").nth(1)
        middle.locator("input").fill("triceps")
        middle.get_by_text("Correct this site").click()
        expect(page.get_by_label("Fibrillations")).to_have_count(2)
        assert [row["fibrillations"] for row in rows(out / "muscles.csv")] == ["1+", ""]
        assert page.inner_text("#muscles tbody tr td:last-child") == "Ours"

        keys(page, "o")
        card = page.locator("#potentials .card").first
        expect(card).to_contain_text("µV ▲")
        keys(page, "z")
        expect(page.locator("#toast")).to_contain_text("nothing here to undo")
        unit, canvas = int(card.get_attribute("data-unit")), card.locator("canvas").bounding_box()
        end_ms = open_capture(out).measures(unit)["end_ms"]
        page.mouse.move(canvas["x"] + canvas["width"] * (end_ms + 18) / 45, y := canvas["y"] + 100)
        page.mouse.down()
        page.mouse.move(canvas["x"] + 2 * canvas["width"], y, steps=3)
        page.mouse.up()
        expect(card).to_contain_text("edited")
        (listed,) = [row for row in rows(out / "units.csv") if row["unit"] == str(unit)]
        assert 26 < float(listed["end_ms"]) < 27 and f"{figure(float(listed['duration_ms']), 1)} " in card.inner_text()

        keys(page, "v")
        page.locator("#edits tr", has_text="rejected").get_by_text("Take back").click()
        expect(page.locator("#toast")).to_contain_text(re.compile(r"Undone: Unit \d+ rejected"))
        assert [edit.kind for edit in open_capture(out).log.edits] == ["period", "grade", "visit", "markers"]
        keys(page, "e")
        with page.expect_download() as download:
            page.click("#export")
        with zipfile.ZipFile(download.value.path()) as archive:
            exported = {
                name.partition("/")[2]: archive.read(name) for name in archive.namelist() if name.endswith("csv")
            }
        assert all(text == (out / name).read_bytes() for name, text in exported.items())
        assert b"early" in exported["periods.csv"]
        on_the_page = page.locator("#muscles tbody tr").first.locator("td").all_inner_texts()[2:6]
        first_page = " ".join(pdf_pages(page, tmp_path)[0].split())
        assert all(text in first_page for text in on_the_page)
        values = [0.5, 2.5, 12.5, 8.25, -0.125, 0.0994, 0.999, 1.005]
        script = "async (values) => values.flatMap((v) => [0, 1, 2].map((places) => figure(v, places)))"
        page.evaluate("import('./static/page.js').then((module) => (window.figure = module.figure))")
        assert page.evaluate(script, values) == [figure(value, places) for value in values for places in range(3)]
        page.close()


def test_the_loggers_page_has_no_needle_keys_and_shows_an_outage(page, line, tmp_path):
    with (
        Running(f"serial:{line.path}", tmp_path / "out") as daemon,
        monitor("--pub", daemon.pub) as address,
    ):
        counts = np.random.default_rng(1).normal(ZERO, 10, (32 * 12_000, 2)).astype(int)
        sending, packets = threading.Event(), iter(frames(counts))

        def send():
            while not sending.wait(0.01):
                line.write(next(packets))

        with ThreadPoolExecutor(1) as sender:
            sender.submit(send)
            try:
                page.goto(address)
                daemon.reach(2)  # the leads are judged a second at a time
                expect(page.locator("#chips")).to_contain_text("Leads good")
                keys(page, " ", "1", "m")
                # Not by its toast, which the analysis's first notices may replace at once.
                until(lambda: any(notice.kind == "marker" for notice in open_capture(tmp_path / "out").notices))
                assert not re.search("potentials|pairs|Next site|Slight|Jitter", page.inner_text("body"))
                fits_a_phone(page)
            finally:
                sending.set()
        line.unplug()
        expect(page.locator("#alarm")).to_contain_text("has gone. Check its cable")
        expect(page.locator("#chips")).to_have_text("No signal")
        page.close()
    assert [notice.text for notice in open_capture(tmp_path / "out").notices if notice.kind == "marker"] == ["marker"]
