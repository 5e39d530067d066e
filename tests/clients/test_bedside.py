import json

import psutil
import pytest
from playwright.sync_api import expect

from myostream import Subscriber, open_capture
from support import answers_plainly, ask_page, bedside, exams, next_message, pdf_pages, rows, succeed, until

AWKWARD = "=<img src=x>/../Müller"
INKED = """(id) => {
  const canvas = document.getElementById(id);
  return canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data.some(Boolean);
}"""
WATCH_FOR_A_NEW_SITE = """() => new MutationObserver((changes) => {
  window.wanting ||= changes.some(({ target, oldValue }) =>
    ![oldValue, target.className].every((names) => names.includes("enough")));
}).observe(document.getElementById("new-site"), { attributeFilter: ["class"], attributeOldValue: true })"""


def wait_for_potentials(page, muscle):
    expect(page.locator("#counts")).to_contain_text(muscle)
    expect(page.locator("#counts")).not_to_contain_text(": 0 of")


@pytest.mark.long
def test_two_patients_with_two_muscles_each_from_start_to_pdf(page, tmp_path):
    with bedside(tmp_path) as (_, address), Subscriber(f"ipc://{tmp_path}/p", topics=["status", "event"]) as listener:
        page.goto(address)
        page.click("#laboratory summary")
        for name, value in {"muscle": "Biceps", "source": "Our own", "age-high": "60", "amplitude-high": "1"}.items():
            page.fill(f"#limit-form [name={name}]", value)
        page.click("#limit-form [name=enter]")
        expect(page.locator("#limit-list")).to_contain_text("Our own")
        for patient, age, muscles in ((AWKWARD, "40", ("biceps", "deltoid")), ("P2", "70", ("biceps", "frontalis"))):
            for name, value in {"id": patient, "age": age, "notes": "<b>note</b>", "muscle": muscles[0]}.items():
                page.fill(f"#new-exam [name={name}]", value)
            page.select_option("#new-exam [name=side]", "left")
            page.click("#new-exam button")
            expect(page.locator("#source")).to_have_text(patient)
            wait_for_potentials(page, f"{muscles[0]}, left")
            page.fill("#muscle-name", "wrong")
            page.click("#muscle-form button")
            wait_for_potentials(page, "wrong")
            page.reload()
            wait_for_potentials(page, "wrong")
            page.click("nav [data-view=exam]")
            page.click("#finish")
            expect(page.locator("#next-patient")).to_be_visible()
            site = page.locator("#sites tbody tr").last
            site.locator("input").fill(muscles[1])
            site.get_by_label("Side").select_option("right")
            site.get_by_text("its neighbours").click()
            expect(page.locator("#muscles tbody td:first-child")).to_have_text(
                [f"{muscles[0]}, left", f"{muscles[1]}, right"]
            )
            sheets = pdf_pages(page, tmp_path)
            assert (
                all(words in sheets[0] for words in (patient, "<b>note</b>", *map(str.title, muscles)))
                and 4 <= len(sheets) <= 6
            )
            assert all(patient in sheet for sheet in sheets)
            assert (
                ("Our own" in sheets[0])
                == (age == "40")
                == (page.locator("#muscles .outside").count() > 0 and "Our own" in page.inner_text("#muscles"))
            )
            assert ("ller" in "".join(sheets)) == (patient == AWKWARD)
            page.click("#next-patient")
            expect(page.locator("#past")).to_contain_text(patient)
        page.locator("#past tbody tr").last.get_by_text("Open").click()
        expect(page.locator("#muscles")).to_contain_text("deltoid")
        page.check("#anonymous")
        assert "ller" not in "".join(pdf_pages(page, tmp_path))
        page.close()
        heard = [repr(message) for message in iter(lambda: listener.receive(0), None)]
    first = exams(tmp_path)[0]
    assert heard and "ller" not in "".join(heard) + (first / "daemon.log").read_text() + str(first)
    succeed("export", first, "--format", "csv", "--out", tmp_path / "named")
    succeed("export", first, "--format", "csv", "--out", tmp_path / "anonymous", "--anonymous")
    assert rows(tmp_path / "named/patient.csv")[0]["id"] == f"'{AWKWARD}"
    assert not any("ller" in path.read_text() for path in (tmp_path / "anonymous").iterdir())
    assert [(row["muscle"], row["side"]) for row in rows(tmp_path / "named/muscles.csv")] == [
        ("biceps", "left"),
        ("deltoid", "right"),
    ]


def test_one_muscle_with_the_keyboard_alone_through_a_crash(page, tmp_path):
    def keys(*names):
        for name in names:
            page.keyboard.press(name)

    def tab_to(name):
        until(lambda: keys("Tab") or page.evaluate("document.activeElement.id") == name)

    with bedside(tmp_path) as (process, address):
        page.goto(address)
        expect(page.locator("#new-exam [name=id]")).to_be_focused()
        keys("K", "Enter")
        expect(page.locator("#chips")).to_contain_text("Recording")
        keys("u")
        page.keyboard.type("right triceps\n")
        expect(page.locator("#counts")).to_contain_text("triceps, right")
        expect(page.locator("[data-mode][aria-pressed=true]")).to_have_count(0)  # nothing has been asked for
        keys("1", "g")
        expect(page.locator("#grades [aria-pressed=true]")).to_have_text("0")
        keys("g")
        expect(page.locator("#grades [aria-pressed=true]")).to_have_text("1+")
        expect(page.locator("#gain")).to_have_value("50")
        keys("2")
        expect(page.locator("#new-site")).to_contain_class("enough")
        page.evaluate(WATCH_FOR_A_NEW_SITE)  # the next site may have given enough before anyone looks
        keys(" ")
        until(lambda: page.evaluate("window.wanting"), 60)
        (daemon,) = psutil.Process(process.pid).children()
        daemon.kill()
        until(lambda: [child for child in psutil.Process(process.pid).children() if child.pid != daemon.pid])
        keys("3")
        before = page.inner_text("#effort")
        expect(page.locator("#effort")).not_to_have_text(before)
        expect(page.locator("#effort")).to_contain_text("turns a second")
        keys("e")
        tab_to("finish")
        keys("Enter")
        expect(page.locator("#next-patient")).to_be_visible()
        tab_to("report")
        with page.expect_download(timeout=120_000):
            keys("Enter")
        page.close()
    (folder,) = exams(tmp_path)
    muscle = open_capture(folder).muscles()[-1]
    assert (muscle.muscle, muscle.side, muscle.grades["fibrillations"]) == ("triceps", "right", "1+") and muscle.counted


def test_the_new_routes_are_guarded(tmp_path):
    def ask(method, path, body=None, **headers):
        status, answer = ask_page(address, method, path, json.dumps(body or {}), **headers)
        return json.loads(answer).get("error") if status == 200 else status

    (tmp_path / "results.sqlite").touch()
    with bedside(tmp_path) as (_, address):
        for method, path in (
            ("GET", "/api/exams"),
            ("GET", "/api/download"),
            ("POST", "/api/exam"),
            ("POST", "/api/limits"),
        ):
            assert (
                ask(method, path, Host="elsewhere.example")
                == ask(method, path, Origin="http://elsewhere.example")
                == 403
            )
        assert ask("POST", "/api/exam", {"do": "open", "name": ".."}) == "There is no such exam."
        assert "needs an id" in ask("POST", "/api/exam", {"do": "start", "id": " "})
        assert "Another exam" in ask("POST", "/api/edit", {"exam": "yesterday", "kind": "reject", "unit": 1})
        assert "at least 3 exams" in ask("POST", "/api/limits", {"muscle": "biceps", "exams": []})
    assert not exams(tmp_path)


@pytest.mark.parametrize("how", ["terminate", "kill"])
def test_an_exam_is_closed_when_the_bedside_ends(how, tmp_path):
    with bedside(tmp_path) as (process, address), Subscriber(f"ipc://{tmp_path}/p", topics=["raw"]) as listener:
        ask_page(address, "POST", "/api/exam", '{"do": "start", "id": "a"}')
        until(lambda: listener.receive(0.1))
        assert not answers_plainly(f"ipc://{tmp_path}/c")
        getattr(process, how)()
        until(lambda: (exams(tmp_path)[0] / "muscles.csv").exists())
    assert open_capture(exams(tmp_path)[0]).meta["finished"]


@pytest.mark.long
def test_a_stimulated_study_from_start_to_pdf(page, tmp_path):
    with (
        bedside(tmp_path, "sim:stimulated", "--stimulus", "auto") as (_, address),
        Subscriber(f"ipc://{tmp_path}/p", topics=["stimulated"]) as listener,
    ):
        page.goto(address)
        page.fill("#new-exam [name=id]", "P3")
        page.fill("#new-exam [name=muscle]", "frontalis")
        page.click("#new-exam button")
        expect(page.locator("#source")).to_have_text("P3")
        page.keyboard.press("d")
        expect(page.locator("#stimulated-tally")).to_contain_text("2 of 20 fibres")
        assert "limits 21 µs" in page.inner_text("#stimulated-tally")
        assert page.evaluate(INKED, "locked") and page.evaluate(INKED, "latencies")
        page.keyboard.press("z")
        next_message(listener, lambda message: message.sweeps == 0)
        next_message(listener, lambda message: message.sweeps > 60)
        page.click("nav [data-view=exam]")
        page.click("#finish")
        expect(page.locator("#next-patient")).to_be_visible()
        text = " ".join(pdf_pages(page, tmp_path))
    assert "2 fibres" in text.partition("impression")[0]
    assert "Stimulation: Frontalis" in text and "2 of 20" in text
    (muscle,) = rows(exams(tmp_path)[0] / "muscles.csv")
    assert (muscle["pairs"], muscle["stimulated_fibres"], muscle["spontaneous"]) == ("0", "2", "")
    assert float(muscle["stimulated_mcd_us"]) == pytest.approx(20, rel=0.3)
