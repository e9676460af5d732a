"""The prices that exchanges write into notice URLs: plain or encrypted, in any unit, or left out."""

import base64
import hmac
import re
from decimal import Context, Decimal
from enum import Enum, auto
from urllib.parse import unquote

from evenbid_service.exchanges.settings import Exchange, PriceUnit

_DECIMAL = re.compile(r"\+?(?:[0-9]{1,24}(?:\.[0-9]{0,60})?|\.[0-9]{1,60})(?:[eE][+-]?[0-9]{1,2})?")
_UNFILLED = re.compile(r"\$?\{[\w:.]+\}|%%\w+%%")
_ENCRYPTED = re.compile(r"[A-Za-z0-9_+/ -]{38}")
_POWERS_OF_TEN_TO_CPM: dict[PriceUnit, int] = {
    "cpm": 0,
    "cpm_micros": -6,
    "impression": 3,
    "impression_micros": -3,
}
_EXACT = Context(prec=100)
MAX_PRICE_CPM = 10**12
"""The cost of one impression at this price still fits the ledger's 64 bits."""


class Unpriced(Enum):
    """What a notice says in place of a price."""

    UNKNOWN = auto()
    """Empty, `UNKNOWN`, or the macro left unfilled."""
    AUDIT = auto()
    INVALID = auto()
    """Negative, not a number, or not signed with the exchange's key."""


def read_price(text: str | None, exchange: Exchange | None) -> Decimal | Unpriced:
    """The exact CPM in the bid's currency, from text percent-decoded as Latin-1.

    No exchange means plain CPM.
    """
    text = (text or "").strip()
    keys = exchange.price_keys if exchange else None
    amount = _decrypt(text, *keys) if keys else _plain(text)
    if amount is not None:
        price_cpm = amount.scaleb(_POWERS_OF_TEN_TO_CPM[exchange.price_unit if exchange else "cpm"], _EXACT)
        return price_cpm if price_cpm <= MAX_PRICE_CPM else Unpriced.INVALID
    if text.upper() == "AUDIT":
        return Unpriced.AUDIT
    macro = exchange.price_macro if exchange else ""
    if (
        text.upper() in ("", "UNKNOWN")
        or text in (macro, unquote(macro, "latin-1"))
        or _UNFILLED.fullmatch(unquote(text))
    ):
        return Unpriced.UNKNOWN
    return Unpriced.INVALID


def read_min_to_win(text: str | None, exchange: Exchange | None) -> float | None:
    """The least CPM that would have won, if told. An exchange that encrypts prices may send it plain."""
    price_cpm = read_price(text, exchange)
    if price_cpm is Unpriced.INVALID and exchange and exchange.price_keys:
        price_cpm = read_price(text, None)
    return float(price_cpm) if isinstance(price_cpm, Decimal) else None


def _plain(text: str) -> Decimal | None:
    return Decimal(text) if _DECIMAL.fullmatch(text) else None


def _decrypt(text: str, encryption_key: bytes, integrity_key: bytes) -> Decimal | None:
    """Google's scheme: base64 of a 16-byte nonce, the price XOR a pad, and a 4-byte signature."""
    if not _ENCRYPTED.fullmatch(text := text.rstrip("=.")):
        return None
    # A + from the standard alphabet has become a space if the URL was decoded as a form.
    message = base64.urlsafe_b64decode(text.replace(" ", "+") + "==")
    nonce, cipher, signature = message[:16], message[16:24], message[24:]
    amount = int.from_bytes(cipher) ^ int.from_bytes(hmac.digest(encryption_key, nonce, "sha1")[:8])
    expected = hmac.digest(integrity_key, amount.to_bytes(8) + nonce, "sha1")[:4]
    return Decimal(amount) if hmac.compare_digest(signature, expected) else None
