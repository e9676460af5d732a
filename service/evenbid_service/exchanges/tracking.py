"""What some exchanges need added to a creative's markup: a billing pixel, and their own click macro."""

import re

from evenbid_service.exchanges.settings import Exchange
from evenbid_service.openrtb.markup import BILLING_URL, CLICK_URL
from evenbid_service.openrtb.vast import with_impression_tracker

CLICK_PATH = "/v1/notice/click"
_ENCODED_CLICK_URL = "${EVENBID_CLICK_URL_ENC}"
_PIXEL = f'<img src="{BILLING_URL}" width="1" height="1" alt="" style="display:none">'
_CLICK_SCRIPT = (
    "<script>(function(p){if(/^https?%%3A/i.test(p))"
    f"document.querySelectorAll('a[href*=\"{CLICK_PATH}?\"]').forEach(function(a)"
    '{a.href=decodeURIComponent(p)+encodeURIComponent(a.href)})})("%s")</script>'
)


def with_billing_url(text: str, format_: str) -> str:
    return text + _PIXEL if format_ == "banner" else with_impression_tracker(text, BILLING_URL)


def has_click_macro(html: str, exchange: Exchange) -> bool:
    """Whether the markup holds the exchange's macro already, in any encoding, as `%%CLICK_URL_ESC%%` does."""
    stem = re.match(r"\W*[A-Za-z]*_?[A-Za-z]*", exchange.click_macro)
    return bool(stem and stem[0] and stem[0] in html)


def click_tracker(content: str, exchange: Exchange) -> str:
    """The macro to add to a native or VAST ad as a tracker, or "". An encoded one is no URL to call.

    It is not put in front of the link, where a visitor would be lost if the exchange left it unfilled.
    """
    is_wanted = CLICK_URL in content and not has_click_macro(content, exchange)
    return exchange.click_macro if is_wanted and not exchange.click_macro_is_encoded else ""


def with_click_macro(html: str, exchange: Exchange) -> tuple[str, str]:
    """The banner with its clicks led through the exchange's counter, and a script to add where one may run.

    An encoded macro is meant to be handed to the buyer's redirect, which would then lead wherever its caller
    said. So the page decodes it, and puts it in front of each click URL.
    """
    if not exchange.click_macro or CLICK_URL not in html or has_click_macro(html, exchange):
        return html, ""
    if exchange.click_macro_is_encoded:
        return html, _CLICK_SCRIPT % exchange.click_macro
    return html.replace(CLICK_URL, exchange.click_macro + _ENCODED_CLICK_URL), ""
