import pytest
from playwright.sync_api import expect, sync_playwright

from support import need

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
expect.set_options(timeout=60_000)


@pytest.fixture
def page():
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=need("chromium"), args=QUIET) as browser,
    ):
        page, errors = browser.new_page(viewport={"width": 1366, "height": 768}), []
        page.on("console", lambda message: message.type == "error" and errors.append(message.text))
        page.on("pageerror", lambda error: errors.append(error))
        page.on("request", lambda request: "//127.0.0.1" not in request.url and errors.append(request.url))
        yield page
        assert not errors
