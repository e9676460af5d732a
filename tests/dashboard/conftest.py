from concurrent.futures import ThreadPoolExecutor

import pytest

from evenbid_service.dashboard import side_process
from tests.harness import needs

TIMEOUT_MS = 120_000
QUIET = (
    *("--disable-gpu", "--disable-quic", "--no-first-run"),
    *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
)


@pytest.fixture
def no_side_process(monkeypatch):
    """Questions are answered in this process, as a process takes seconds to start on a busy machine."""

    async def ask(_, setup, function, *arguments):
        with ThreadPoolExecutor(1) as thread:  # `explain` runs an event loop of its own.
            return thread.submit(function, setup, *arguments).result()

    monkeypatch.setattr(side_process.SideProcess, "ask", ask)


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import expect, sync_playwright

    chromium = needs("chromium", "apt-get install chromium")
    expect.set_options(timeout=TIMEOUT_MS)
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=chromium, args=QUIET) as browser,
    ):
        yield browser


@pytest.fixture
def page(browser, monkeypatch):
    """Fails the test on a script error, a breach of the content policy, or a request to another host."""
    faults = []
    monkeypatch.setattr(side_process, "_NICENESS", 0)  # Or the other tests starve the form's questions.

    def on_request(request):
        if not request.url.startswith(("http://127.0.0.1:", "data:", "blob:")):
            faults.append(request.url)

    def on_console(message):
        # Refused tokens and lost connections are logged too, and the tests bring those about.
        if message.type == "error" and not message.text.startswith("Failed to load resource"):
            faults.append(message.text)

    with browser.new_context(viewport={"width": 1280, "height": 800}, locale="en-US") as context:
        context.set_default_timeout(TIMEOUT_MS)
        page = context.new_page()
        page.on("request", on_request)
        page.on("console", on_console)
        page.on("pageerror", lambda error: faults.append(error.stack))
        yield page
    assert faults == []
