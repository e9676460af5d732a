"""What the browser tests do with the page."""

import os
from pathlib import Path
from urllib.parse import quote

from tests.harness import ADMIN_TOKEN

DESKTOP = {"width": 1280, "height": 800}
PHONE = {"width": 360, "height": 740}


def open_page(page, service, campaign_id=None, view=None, token=ADMIN_TOKEN):
    chosen = (f"&view={view}" if view else "") + (f"&campaign={quote(campaign_id)}" if campaign_id else "")
    page.goto(f"{service.url}/dashboard#token={token}{chosen}")


def without_charts(page):
    """The library takes seconds to start, so only the tests of the charts load it."""
    page.route("**/plotly.min.js", lambda route: route.abort())


def fits_its_window(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def look(page, name):
    """The view must fit its window. With `SCREENSHOTS=FOLDER`, its picture is kept there."""
    if folder := os.environ.get("SCREENSHOTS"):
        # Frames of another origin are painted only where they are in the window.
        size = page.viewport_size
        page.set_viewport_size(size | {"height": page.evaluate("document.documentElement.scrollHeight")})
        page.wait_for_timeout(500)
        page.screenshot(path=Path(folder) / f"{name}-{size['width']}.png")
        page.set_viewport_size(size)
    assert fits_its_window(page), name
