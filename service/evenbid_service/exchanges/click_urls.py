"""The parameter of a click URL: the landing page, signed; a dot; and the bid's click token.

The page is there for a visitor who clicks after its creative has been removed. The parameter holds no `&`,
so the URL can stand in HTML, XML or JSON as it is.
"""

from base64 import urlsafe_b64decode, urlsafe_b64encode
from functools import lru_cache

from evenbid_service.tokens import Signer

_PURPOSE = b"landing page"
_TAG_BYTES = 12


def click_parameter(signer: Signer, landing_url: str, win_token: str) -> str:
    return f"{_signed_page(signer, landing_url)}.{signer.click_token(win_token)}"


@lru_cache(maxsize=16384)
def _signed_page(signer: Signer, landing_url: str) -> str:
    page = landing_url.encode()
    return urlsafe_b64encode(signer.mac(page, _PURPOSE)[:_TAG_BYTES] + page).decode().rstrip("=")


def read_click_parameter(signer: Signer, parameter: bytes) -> tuple[str | None, bytes]:
    """The landing page, if this service signed it, and the token, which is yet to be checked."""
    signed_page, _, token = parameter.partition(b".")
    try:
        signed = urlsafe_b64decode(signed_page + b"==")
    except ValueError:
        return None, token
    tag, page = signed[:_TAG_BYTES], signed[_TAG_BYTES:]
    return page.decode() if page and signer.verify(page, _PURPOSE, tag) else None, token
