"""`/v1/notice/click`: send the visitor on to the landing page, and count the click."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from urllib.parse import quote, urlsplit

from evenbid_service.campaigns.cache import CampaignCache
from evenbid_service.exchanges.click_urls import read_click_parameter
from evenbid_service.http.messages import HTTPError, Reply, Request
from evenbid_service.tokens import KINDS, BidToken, Signer

_CONVERSION = KINDS.index("conversion")
_URL_PUNCTUATION = "!#$%&'()*+,/:;=?@[]{}|~"


class ClickHandler:
    """It redirects only to a page that the operator gave: the creative's now, or the one signed into the URL.

    `url_starts` gives each kind of notice's URL up to its token.
    """

    def __init__(
        self,
        signer: Signer,
        campaigns: CampaignCache,
        count: Callable[[bytes], Awaitable[None]],
        url_starts: Callable[[Request], tuple[str, ...]],
    ) -> None:
        self._signer, self._campaigns, self._count, self._url_starts = signer, campaigns, count, url_starts

    async def answer(self, request: Request) -> Reply:
        signed_page, text = read_click_parameter(self._signer, request.token())
        token = self._signer.check(text, "click")
        # The last resort serves a URL so old that its secret is gone. It is not counted.
        page = self._landing_url(token) or signed_page or self._landing_url(self._signer.peek(text))
        if request.method != "HEAD":  # Link checkers send that.
            await self._count(text)
        if page is None:
            raise HTTPError(404, "this link leads to no ad that the service knows")
        if "${EVENBID_" in page:
            page = self._with_conversion_url(page, token, request)
        return Reply(302, ((b"location", _in_ascii(page)), (b"cache-control", b"no-store")))

    def _landing_url(self, token: BidToken | None) -> str | None:
        if token is None or (live := self._campaigns.by_id.get(token.campaign)) is None:
            return None
        return next(
            (each.landing_url for each in live.definition.creatives if each.id == token.creative), None
        )

    def _with_conversion_url(self, page: str, token: BidToken | None, request: Request) -> str:
        url = ""
        if token is not None:
            with suppress(HTTPError):  # An unusable Host header must not stop the visitor.
                url = self._url_starts(request)[_CONVERSION] + self._signer.sign(token)[_CONVERSION]
        page = page.replace("${EVENBID_CONVERSION_URL_ENC}", quote(url, safe=""))
        return page.replace("${EVENBID_CONVERSION_URL}", url)


def _in_ascii(url: str) -> bytes:
    """As a header needs it: the host in IDNA, and other characters percent-encoded."""
    if not url.isascii():
        with suppress(ValueError):
            host = urlsplit(url).netloc
            url = url.replace(host, host.encode("idna").decode(), 1)
    return quote(url, safe=_URL_PUNCTUATION).encode()
