import asyncio
import re
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from aiohttp import web
from aiohttp.test_utils import TestClient, TestServer
from playwright.sync_api import expect

from myostream import open_capture
from myostream.clients.curation.documents import Impression
from myostream.clients.labels import clock
from myostream.clients.web.access import guard
from support import Running, ask_page, monitor, pdf_pages, until

INK = "id => document.getElementById(id).toDataURL()"
BLANK = """id => {
  const { width, height } = document.getElementById(id);
  return Object.assign(document.createElement("canvas"), { width, height }).toDataURL();
}"""
COLOURED = """id => {
  const canvas = document.getElementById(id);
  const data = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data;
  const saturation = (k) => Math.max(...data.subarray(k, k + 3)) - Math.min(...data.subarray(k, k + 3));
  return data.some((_, k) => k % 4 === 0 && data[k + 3] > 200 && saturation(k) > 60);
}"""


def test_live(page, tmp_path):
    out = tmp_path / "out"
    with Running("sim:needle", out, "--muscle", "frontalis") as daemon, monitor("--pub", daemon.pub) as address:
        page.goto(address)
        expect(page.locator("#cards .card").first).to_contain_text("Hz")
        expect(page.locator("#chips")).to_contain_text("Recording")
        until(lambda: len(page.evaluate(INK, "trace")) > len(page.evaluate(BLANK, "trace")))
        page.keyboard.press("s")
        expect(page.locator("#sound")).to_have_attribute("aria-pressed", "true")
        page.keyboard.press("f")
        expect(page.locator("#scroll-bar")).to_contain_text("Frozen")
        page.evaluate("new Promise((drawn) => requestAnimationFrame(() => requestAnimationFrame(drawn)))")
        frozen, time_s = page.evaluate(INK, "trace"), daemon.status()["time_s"]
        daemon.reach(time_s + 0.5)
        assert page.evaluate(INK, "trace") == frozen
        page.keyboard.press("ArrowLeft")
        until(lambda: page.evaluate(INK, "trace") != frozen)
        frozen = page.evaluate(INK, "trace")
        page.select_option("#high-pass", "500")
        until(lambda: page.evaluate(INK, "trace") != frozen)
        page.keyboard.press("f")
        page.keyboard.press("t")
        expect(page.locator("#trace")).to_have_class("raster")
        page.keyboard.press("t")

        page.fill("#marker-text", "<img src=x>")
        page.keyboard.press("Enter")
        expect(page.locator("#toast")).to_contain_text("<img src=x>")
        page.keyboard.press("j")
        expect(page.locator("#mcd")).to_contain_text("µs")
        until(lambda: page.evaluate(COLOURED, "stacked"))
        expect(page.locator("#study")).to_contain_text("counted")
        page.keyboard.press("r")
        expect(page.locator("#study")).to_contain_text("rejected")
        page.keyboard.press("v")
        expect(page.locator("#units tbody tr").first).to_be_visible()
        page.keyboard.press("n")
        expect(page.locator("#toast")).to_contain_text("site 2")

        daemon.process.kill()
        expect(page.locator("#alarm")).to_contain_text("NO CONNECTION")
        expect(page.locator("body")).to_have_class("is-live stale")
        page.close()
    assert [row.excluded for row in open_capture(out).muscles()[0].study.pairs].count("rejected") == 1


def test_each_potential_on_the_trace_has_its_units_colour(page, tmp_path):
    with Running("sim:needle", tmp_path / "out") as daemon, monitor("--pub", daemon.pub) as address:
        page.goto(address)
        expect(page.locator("#cards .card").first).to_contain_text("Hz")
        page.locator("#sweep").select_option(index=page.locator("#sweep option").count() - 1)
        daemon.stop()  # only then is the analysis sure to be level with the trace, on a host of any pace
        until(lambda: all(page.evaluate(COLOURED, name) for name in ("trace", "raster")))
        page.keyboard.press("t")
        expect(page.locator("#trace")).to_have_class("raster")
        until(lambda: page.evaluate(COLOURED, "trace"))
        page.close()


def test_a_firing_unit_is_not_called_quiet_when_the_analysis_lags(page, tmp_path):
    half_speed = """
import time
from myostream import Engine
from myostream.clients.cli import main
push = Engine.push
Engine.push = lambda engine, block: (time.sleep(len(block) / 12_000), push(engine, block))[1]
main()"""
    with (
        Running("sim:needle", tmp_path / "out", command=[sys.executable, "-c", half_speed]) as daemon,
        monitor("--pub", daemon.pub) as address,
    ):
        page.goto(address)
        expect(page.locator("#alarm")).to_contain_text(re.compile(r"analysis is ([3-9]|\d\d) s behind"))
        expect(page.locator("#cards .card").first).to_contain_text("Hz")
        page.close()


def test_the_gallery_the_examiners_pair_and_grades(page, analysis):
    with monitor(analysis) as address:
        page.goto(address)
        expect(page.locator("#units tbody tr").first).to_contain_text("counted")
        expect(page.locator("#upward")).to_contain_text("clinical machine: negative samples")
        page.keyboard.press("o")
        card = page.locator("#potentials .card").first
        expect(card).to_contain_text("✓ counted")
        unit = int(card.get_attribute("data-unit"))
        page.keyboard.press("i")
        expect(card).to_contain_text("by the examiner")
        end_ms, canvas = open_capture(analysis).measures(unit)["end_ms"], card.locator("canvas").bounding_box()
        page.mouse.move(x := canvas["x"] + canvas["width"] * (end_ms + 18) / 45, y := canvas["y"] + 100)
        page.mouse.down()
        page.mouse.move(x + canvas["width"] / 15, y, steps=3)
        page.mouse.up()
        until(lambda: open_capture(analysis).measures(unit)["end_ms"] == pytest.approx(end_ms + 3, abs=0.3))

        page.keyboard.press("j")
        expect(page.locator("#blocking")).to_contain_text("none shown")
        page.keyboard.press("c")
        width = page.locator("#superimposed").bounding_box()["width"]
        for place_ms in open_capture(analysis).muscle_at().study.pairs[0].pair.fibres_ms:
            page.click("#superimposed", position={"x": width * (place_ms + 6) / 14, "y": 100})
        expect(page.locator("#pair-details")).to_contain_text("You chose these spikes")

        page.keyboard.press("e")
        expect(page.locator("#graded")).to_contain_text("not examined")
        page.get_by_label("Recruitment").select_option("reduced")
        page.get_by_label("Impression").fill("Every key is only a letter here")
        page.keyboard.press("Escape")
        until(lambda: Impression.load(analysis) == Impression("Every key is only a letter here"))
        until(lambda: open_capture(analysis).muscles()[0].grades.get("recruitment") == "reduced")
        page.close()


def test_review(page, analysis):
    def edited(kind):
        last = until(lambda: (edits := open_capture(analysis).log.edits) and edits[-1].kind == kind and edits[-1])
        expect(page.locator("#edits tbody td").first).to_have_text(last.describe(clock))

    with monitor(analysis) as address:
        page.goto(address)
        rows = page.locator("#units tbody tr")
        count = until(rows.count)
        until(lambda: page.evaluate(COLOURED, "timeline"))
        page.click("#timeline", position={"x": 600, "y": 36})
        expect(page.locator("#potential")).to_be_visible()
        until(lambda: page.evaluate(COLOURED, "close-up"))
        page.select_option("#reassign", "0")
        edited("reassign")
        page.fill("#unit-name", "<b>big</b>")
        page.click("#rename")
        expect(rows.first).to_contain_text("<b>big</b>")
        page.click("#template", position={"x": 30, "y": 100})  # a stray tap
        canvas = page.locator("#template").bounding_box()
        end_ms = open_capture(analysis).measures(1)["end_ms"]
        page.mouse.move(x := canvas["x"] + canvas["width"] * (end_ms + 20) / 50, y := canvas["y"] + 100)
        page.mouse.down()
        page.mouse.move(x + 40, y, steps=3)
        page.mouse.up()
        edited("markers")
        page.fill("#period-name", "asleep")
        page.click("#mark-period")
        expect(page.locator("#periods")).to_contain_text("asleep")
        page.select_option("#merge", index=1)
        expect(rows).to_have_count(count - 1)
        page.click("#reject-unit")
        expect(rows).to_have_count(count - 2)
        for kind in ("merge", "period"):
            page.click("#undo")
            edited(kind)
        expect(rows).to_have_count(count)
        page.click("nav [data-view=jitter]")
        expect(page.locator("#interval")).to_contain_text("95% interval")
        until(lambda: page.evaluate(COLOURED, "superimposed"))
        page.keyboard.press("ArrowLeft")
        expect(page.locator("#leave-out")).to_be_enabled()
        page.keyboard.press("x")
        expect(page.locator("#toast")).to_contain_text("left out")

        page.keyboard.press("v")
        edited("sweep")
        shown = page.inner_text("#range")
        page.keyboard.press("ArrowRight")
        expect(page.locator("#range")).not_to_have_text(shown)
        for key, kind in (("Delete", "remove"), ("a", "add"), ("x", "split"), ("z", "add"), ("y", "split")):
            page.keyboard.press(key)
            edited(kind)
        page.close()
    kinds = [edit.kind for edit in open_capture(analysis).log.edits]
    assert kinds == ["reassign", "rename", "markers", "period", "sweep", "remove", "add", "split"]


def test_other_hosts_and_origins_are_refused(analysis):
    def status(method, path, **headers):
        return ask_page(address, method, path, **{k.replace("_", "-"): v for k, v in headers.items()})[0]

    with monitor(analysis) as address:
        assert status("GET", "/api/summary") == status("POST", "/api/undo", Content_Type="application/json") == 200
        assert status("GET", "/api/summary", Host="elsewhere.example") == 403
        assert status("POST", "/api/undo", Origin="http://elsewhere.example", Content_Type="application/json") == 403
        assert status("POST", "/api/undo", Content_Type="text/plain") == 415


def test_nothing_is_served_without_the_token(analysis):
    with monitor(analysis) as address:
        for method, path in (("GET", "/"), ("GET", "/api/download"), ("GET", "/live"), ("POST", "/api/impression")):
            assert ask_page(address, method, path, '{"text": "forged"}', token=False)[0] == 403
        assert ask_page(address, "GET", "/")[0] == 200
    assert not Impression.load(analysis)


@pytest.mark.parametrize("depth", [400, 900, 8000])
def test_deeply_nested_json_is_refused_plainly(depth, analysis):
    nest = "[" * depth + "]" * depth
    with monitor(analysis) as address:
        for path, body in (("edit", nest), ("edit", f'{{"kind": {nest}}}'), ("impression", f'{{"text": {nest}}}')):
            status, text = ask_page(address, "POST", f"/api/{path}", body)
            assert status == 400 or (status == 200 and b"error" in text)


def test_a_token_is_needed_once():
    async def statuses():
        async def hello(_):
            return web.Response()

        app = web.Application(middlewares=[guard("secret", loopback=True)])
        app.router.add_get("/", hello)
        async with TestClient(TestServer(app)) as client:
            return [(await client.get(path)).status for path in ("/", "/?token=wrong", "/?token=secret", "/")]

    with ThreadPoolExecutor(1) as thread:
        assert thread.submit(asyncio.run, statuses()).result() == [403, 403, 200, 200]


def test_a_rigs_force_and_channels_are_reviewed_and_a_maximal_effort_rescales_the_thresholds(page, lab):
    before = open_capture(lab).measures(9)["recruitment"]
    with monitor(str(lab)) as address:
        page.goto(address)
        row = page.locator("#units tr", has_text="9 VL")
        expect(row).to_contain_text(f"{before:.2f}")
        expect(page.locator("#review-force")).to_be_visible()
        expect(page.locator("#review-channels option")).to_have_text(["VL", "VM", "force"])
        page.click("#mark-maximum")
        expect(page.locator("#edits")).to_contain_text("A maximal effort")
        after = open_capture(lab).measures(9)["recruitment"]
        assert after == pytest.approx(before / 0.3, abs=0.2)
        expect(row).to_contain_text(f"{after:.2f}")
        for _ in range(4):
            page.click("#zoom-in")
        for name in ("VM", "force"):
            page.select_option("#review-channels", label=name)
            expect(page.locator("#close-up")).to_be_visible()
        page.keyboard.press("e")
        assert any(f"{after:.2f}" in sheet for sheet in pdf_pages(page, lab.parent))
