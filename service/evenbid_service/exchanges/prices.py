"""The prices that exchanges write into notice URLs: plain, encoded or encrypted, in any unit, or left out."""

import base64
import hmac
import re
from collections.abc import Iterable
from decimal import Context, Decimal
from enum import Enum, auto
from hashlib import blake2b
from typing import NamedTuple
from urllib.parse import unquote

from evenbid_service.exchanges.settings import Exchange, PriceUnit
from evenbid_service.openrtb.request import MULTIPLIERS

_DECIMAL = re.compile(r"\+?(?:[0-9]{1,24}(?:\.[0-9]{0,60})?|\.[0-9]{1,60})(?:[eE][+-]?[0-9]{1,2})?")
_UNFILLED = re.compile(r"\$?\{[\w:.]+\}|%%\w+%%")
_ENCRYPTED = re.compile(r"[A-Za-z0-9_+/ -]{38}")
_BASE64 = re.compile(r"(?:[A-Za-z0-9_+/ -]{4}){0,30}(?:[A-Za-z0-9_+/ -]{2,3})?")
_OPENRTB_MACRO = re.compile(r"\$\{(\w+)(?::([\w.-]*))?\}")
_BASE64_SUFFIXES = ("B64", "BASE64")
_ENCRYPTING_SUFFIX = re.compile(r"CRYPT|ENC$")
_NOT_PRICES = re.compile(r"AUCTION_(\w+_)?(ID|CURRENCY|MBR|LOSS|MULTIPLIER|TS|PCT)")
_POWERS_OF_TEN_TO_CPM: dict[PriceUnit, int] = {
    "cpm": 0,
    "cpm_micros": -6,
    "impression": 3,
    "impression_micros": -3,
}
_EXACT = Context(prec=100)
MAX_PRICE_CPM = 10**12
"""The cost of one impression at this price still fits the ledger's 64 bits."""

Keys = tuple[bytes, bytes]


class Unpriced(Enum):
    """What a notice says in place of a price."""

    UNKNOWN = auto()
    """Empty, `UNKNOWN`, or the macro left unfilled."""
    AUDIT = auto()
    INVALID = auto()
    """Negative, not a number, or not signed with the exchange's key."""


class PriceFormat(NamedTuple):
    """How an exchange wrote prices when a bid was made. It travels in the bid's token, as `code`."""

    power_of_ten: int = 0
    """From the exchange's unit to CPM."""
    price_in_base64: bool = False
    min_in_base64: bool = False
    keys_id: int = 0
    """A digest of the price keys, or 0 where prices are not encrypted."""

    @classmethod
    def of(cls, exchange: Exchange | None) -> "PriceFormat":
        """No exchange means plain CPM."""
        if exchange is None:
            return cls()
        return cls(
            _POWERS_OF_TEN_TO_CPM[exchange.price_unit],
            any(_suffix(macro) in _BASE64_SUFFIXES for macro in exchange.macros_for("price").values()),
            any(_suffix(macro) in _BASE64_SUFFIXES for macro in exchange.macros_for("min_to_win").values()),
            _keys_id(exchange.price_keys) if exchange.price_keys else 0,
        )

    @classmethod
    def from_code(cls, code: int) -> "PriceFormat":
        return cls((code & 31) - 15, bool(code & 32), bool(code & 64), code >> 7)

    @property
    def code(self) -> int:
        return (
            self.keys_id << 7 | self.min_in_base64 << 6 | self.price_in_base64 << 5 | self.power_of_ten + 15
        )


class PriceReader:
    """Reads a price as its bid's format says. It keeps the keys that a reload has replaced."""

    def __init__(self, exchanges: Iterable[Exchange] = ()) -> None:
        self._keys_by_id: dict[int, Keys] = {}
        self.follow(exchanges)

    def follow(self, exchanges: Iterable[Exchange]) -> None:
        self._exchanges = {exchange.id: exchange for exchange in exchanges}
        for exchange in self._exchanges.values():
            if keys := exchange.price_keys:
                self._keys_by_id[_keys_id(keys)] = keys

    def present_format(self, exchange_id: str) -> PriceFormat | None:
        """For a token that names none. None if the exchange has left the configuration."""
        exchange = self._exchanges.get(exchange_id)
        return None if exchange_id and exchange is None else PriceFormat.of(exchange)

    def price(self, text: str, form: PriceFormat, exchange_id: str) -> Decimal | Unpriced:
        """The exact CPM in the bid's currency, from text percent-decoded as Latin-1."""
        text, exchange = text.strip(), self._exchanges.get(exchange_id)
        amount = None if form.keys_id else _unencrypted(text, form.price_in_base64)
        # The exchange may have changed its keys since the bid. Only the right ones give a valid signature.
        for keys in (self._keys_by_id.get(form.keys_id), exchange and exchange.price_keys):
            if amount is None and keys:
                amount = _decrypt(text, *keys)
                if amount is not None and not form.keys_id:  # The bid's unit was that of a plain price.
                    form = PriceFormat.of(exchange)
        if amount is not None:
            price_cpm = amount.scaleb(form.power_of_ten, _EXACT)
            return price_cpm if price_cpm <= MAX_PRICE_CPM else Unpriced.INVALID
        words = {text.upper(), _from_base64(text).upper()} if form.price_in_base64 else {text.upper()}
        if "AUDIT" in words:
            return Unpriced.AUDIT
        macro = exchange.price_macro if exchange else ""
        is_unfilled = text in ("", macro, unquote(macro, "latin-1")) or _UNFILLED.fullmatch(unquote(text))
        return Unpriced.UNKNOWN if is_unfilled or "UNKNOWN" in words else Unpriced.INVALID

    def min_to_win(self, text: str, form: PriceFormat, exchange_id: str) -> float | None:
        """The least CPM that would have won, if told. An exchange that encrypts prices may send it plain."""
        price_cpm = self.price(text, form._replace(price_in_base64=form.min_in_base64), exchange_id)
        if price_cpm is Unpriced.INVALID and form.keys_id:
            price_cpm = self.price(text, PriceFormat(price_in_base64=form.min_in_base64), "")
        return float(price_cpm) if isinstance(price_cpm, Decimal) else None


def read_multiplier(text: str) -> float | None:
    """The impressions that an exchange confirms, if it does."""
    amount = _plain(text.strip())
    return float(amount) if amount and MULTIPLIERS[0] <= float(amount) <= MULTIPLIERS[1] else None


def unreadable_macro(exchange: Exchange) -> str | None:
    """Why one of the exchange's price macros would never give a price, if that can be told."""
    for key, macro in exchange.macros_for("price").items():
        if problem := _macro_problem(macro, exchange):
            return (
                f"exchange {exchange.id!r}: {key} {macro} {problem}, so every win would be charged at its "
                "bid; use ${AUCTION_PRICE} or ${AUCTION_PRICE:B64}, or an encrypted macro with its price keys"
            )
    return None


def _macro_problem(macro: str, exchange: Exchange) -> str | None:
    named, suffix = _OPENRTB_MACRO.fullmatch(macro), _suffix(macro)
    if _plain(macro) is not None or macro.isidentifier() or macro.count("{") != macro.count("}"):
        return "is not a macro"
    if named and _NOT_PRICES.fullmatch(named[1]):
        return "does not give a price"
    if suffix and not (
        suffix in _BASE64_SUFFIXES or exchange.price_keys or _ENCRYPTING_SUFFIX.search(suffix)
    ):
        return f"asks for the encoding {suffix}, which evenbid cannot read"
    return None


def _suffix(macro: str) -> str:
    named = _OPENRTB_MACRO.fullmatch(macro)
    return (named[2] or "").upper() if named else ""


def _keys_id(keys: Keys) -> int:
    return int.from_bytes(blake2b(b"".join(keys), digest_size=3, person=b"price keys").digest()) or 1


def _unencrypted(text: str, in_base64: bool) -> Decimal | None:
    """The plain number may come too: on another URL, or from an exchange that does not know the encoding."""
    decoded = _plain(_from_base64(text)) if in_base64 else None
    return _plain(text) if decoded is None else decoded


def _from_base64(text: str) -> str:
    """Either alphabet, with or without padding; empty if the text is neither."""
    if not _BASE64.fullmatch(text := text.rstrip("=.")):
        return ""
    return base64.urlsafe_b64decode(text.replace(" ", "+") + "==").decode("latin-1").strip()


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
